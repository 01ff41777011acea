"""Calls to the device and sequential steps, as a CPU runs the work and as an accelerator would.

python -m experiments.benchmarks.calls [--quick]

Both plans run on this machine's one device. A step is one turn of any compiled loop.
Annealing repeats itself every four temperatures, so only four are run, and their count is scaled.
"""

import argparse
import threading
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any
from unittest.mock import patch

import jax
import numpy as np

import nelc_jax as nelc
from experiments.common import isolated, markdown

TASKS = "training", "monitoring", "analysis", "scoring"
_PERIOD = 4
_PLANS = {"CPU": "cpu", "accelerator": "gpu"}


class _Place(threading.local):
    """Where a thread's tracing has got to."""

    is_training = False
    weight: Any = 1
    # Steps so far in the body of the loop around. Adding them up here saves most callbacks.
    inner: list[int] | None = None

    @contextmanager
    def changed(self, **values: Any) -> Iterator[None]:
        before = {name: getattr(self, name) for name in values}
        vars(self).update(values)
        try:
            yield
        finally:
            vars(self).update(before)


class Counts:
    """Wraps JAX's `jit` and loops. It must be installed before the kernels are imported."""

    def __init__(self) -> None:
        self.calls: Counter[str] = Counter()
        self.steps: Counter[str] = Counter()
        self.task, self._place = "", _Place()
        jax.jit = partial(self._jit, jax.jit)  # type: ignore[assignment]
        for name in ("fori_loop", "scan", "map", "while_loop", "cond"):
            setattr(jax.lax, name, partial(getattr(self, f"_{name}"), getattr(jax.lax, name)))

    def _jit(self, jit: Callable[..., Any], function: Any, **options: Any) -> Any:
        compiled = jit(function, **options)
        is_training = getattr(function, "__name__", "") == "advance_member_of_all"

        def call(*arguments: Any, **keywords: Any) -> Any:
            given = jax.tree.leaves((arguments, keywords))
            if not any(isinstance(leaf, jax.core.Tracer) for leaf in given):
                self.calls["training" if is_training else self.task] += 1
            with self._place.changed(inner=None, is_training=is_training):
                return compiled(*arguments, **keywords)

        vars(call).update({of: getattr(compiled, of) for of in ("eval_shape", "trace", "lower")})
        return call

    def _count(self, steps: Any) -> None:
        place, is_training = self._place, self._place.is_training

        def add(steps: Any) -> None:
            self.steps["training" if is_training else self.task] += round(float(steps))

        if isinstance(steps, int) and place.inner is not None:
            place.inner.append(steps)
        else:
            jax.debug.callback(add, steps * place.weight)

    def _loop(self, run: Callable[[Any], Any], body: Any, turns: Any, weight: Any = 1) -> Any:
        inner: list[int] = []

        def counted(*arguments: Any) -> Any:
            inner.clear()
            with self._place.changed(inner=inner, weight=self._place.weight * weight):
                return body(*arguments)

        result = run(counted)
        self._count(turns * (1 + sum(inner)))
        return result

    def _fori_loop(self, loop: Any, low: Any, high: Any, body: Any, start: Any) -> Any:
        if body.__qualname__ == "anneal_block.<locals>.step":
            return self._loop(lambda of: loop(0, _PERIOD, of, start), body, high, high / _PERIOD)
        return self._loop(lambda of: loop(low, high, of, start), body, high - low)

    def _scan(self, scan: Any, body: Any, start: Any, inputs: Any) -> Any:
        turns = len(jax.tree.leaves(inputs)[0])
        return self._loop(lambda of: scan(of, start, inputs), body, turns)

    def _map(self, each: Any, body: Any, inputs: Any, **options: Any) -> Any:
        turns = len(jax.tree.leaves(inputs)[0])
        return self._loop(lambda of: each(of, inputs, **options), body, turns)

    def _while_loop(self, loop: Any, goes_on: Any, body: Any, start: Any) -> Any:
        with self._place.changed(inner=None):
            return loop(goes_on, lambda carry: self._loop(lambda of: of(carry), body, 1), start)

    def _cond(self, cond: Any, *arguments: Any) -> Any:
        with self._place.changed(inner=None):
            return cond(*arguments)


def count(backend: str, paper: dict[str, Any], wide: Any, rows: int) -> list[str]:
    warnings.simplefilter("ignore", nelc.NelcWarning)
    counts = Counts()
    with patch("jax.default_backend", return_value=backend):
        counts.task = "monitoring"
        run = nelc.train("mnist-012", nelc.Settings(**paper))
        counts.task = "analysis"
        nelc.analyze(run)
        counts.task = "scoring"
        nelc.score(nelc.Params(*wide), nelc.load_data("mnist-test").bits[:rows])
    return [f"{counts.calls[task]:,} / {counts.steps[task]:,}" for task in TASKS]


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes")
    parser.add_argument("--only", nargs="+", choices=_PLANS, default=list(_PLANS))
    arguments = parser.parse_args(words)
    paper, rows = ({"models": 2, "epochs": 1}, 100) if arguments.quick else ({}, 10_000)
    # The counts depend on a wide model's size, and hardly on how long it was trained.
    size: dict[str, Any] = {"hidden": 3, "epochs": 1} if arguments.quick else {"epochs": 5}
    run = nelc.train("mnist", nelc.Settings(preset="best", models=1, monitor_every=0, **size))
    wide = tuple(map(np.asarray, run.params))
    columns = [isolated(count, _PLANS[name], paper, wide, rows) for name in arguments.only]
    print(markdown(("calls / steps", *arguments.only), zip(TASKS, *columns, strict=True)))


if __name__ == "__main__":
    main()
