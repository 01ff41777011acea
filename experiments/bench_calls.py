"""Calls to the device and sequential steps, as a CPU runs the work and as an accelerator would.

python -m experiments.bench_calls [--quick]

Both plans run on this machine's one device. A step is one turn of any compiled loop.
"""

import argparse
import threading
import warnings
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest.mock import patch

import jax
import numpy as np

import nelc_jax as nelc
from experiments.common import isolated, markdown

TASKS = "training", "monitoring", "analysis", "scoring"
_PLANS = {"CPU": "cpu", "accelerator": "gpu"}


class Counts:
    """Wraps JAX's `jit` and loops. It must be installed before the kernels are imported."""

    def __init__(self) -> None:
        self.calls: Counter[str] = Counter()
        self.steps: Counter[str] = Counter()
        self.task, self.counts_steps, self._own = "", False, threading.local()
        self._wrap(jax, "jit", self._jit)
        self._wrap(jax.lax, "fori_loop", self._loop(lambda low, high, *_, **__: high - low))
        self._wrap(jax.lax, "scan", self._loop(lambda _, __, xs, **___: _length(xs)))
        self._wrap(jax.lax, "map", self._loop(lambda _, xs, **__: _length(xs)))
        self._wrap(jax.lax, "while_loop", self._while)

    @staticmethod
    def _wrap(module: Any, name: str, wrapper: Callable[..., Any]) -> None:
        setattr(module, name, partial(wrapper, getattr(module, name)))

    def _jit(self, jit: Callable[..., Any], function: Any, **options: Any) -> Any:
        compiled = jit(function, **options)
        is_training = getattr(function, "__name__", "") == "advance_shard"

        def call(*arguments: Any, **keywords: Any) -> Any:
            given = jax.tree.leaves((arguments, keywords))
            if not any(isinstance(leaf, jax.core.Tracer) for leaf in given):
                self.calls["training" if is_training else self.task] += 1
            outer = getattr(self._own, "is_training", False)
            self._own.is_training = outer or is_training
            try:
                return compiled(*arguments, **keywords)
            finally:
                self._own.is_training = outer

        vars(call).update(
            eval_shape=compiled.eval_shape, trace=compiled.trace, lower=compiled.lower
        )
        return call

    def _add_steps(self, turns: Any) -> None:
        is_training = getattr(self._own, "is_training", False)

        def add(turns: Any) -> None:
            self.steps["training" if is_training else self.task] += int(turns)

        if self.counts_steps:
            jax.debug.callback(add, turns)

    def _loop(self, turns: Callable[..., Any]) -> Callable[..., Any]:
        def counted(loop: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
            self._add_steps(turns(*arguments, **keywords))
            return loop(*arguments, **keywords)

        return counted

    def _while(self, loop: Callable[..., Any], goes_on: Any, body: Any, start: Any) -> Any:
        def counted(carry: Any) -> Any:
            self._add_steps(1)
            return body(carry)

        return loop(goes_on, counted, start)


def _length(arrays: Any) -> int:
    return len(jax.tree.leaves(arrays)[0])


def count(backend: str, paper: dict[str, Any], wide: Any, rows: int) -> list[str]:
    warnings.simplefilter("ignore", nelc.NelcWarning)
    counts = Counts()
    with patch("jax.default_backend", return_value=backend):
        # Training fits its calls to the clock, which counting the steps would disturb.
        nelc.train("mnist-012", nelc.Settings(**paper))
        training_calls = counts.calls["training"]
        jax.clear_caches()
        counts.task, counts.counts_steps = "monitoring", True
        run = nelc.train("mnist-012", nelc.Settings(**paper))
        counts.task = "analysis"
        nelc.analyze(run)
        counts.task = "scoring"
        nelc.score(nelc.Params(*wide), nelc.load_data("mnist-test").bits[:rows])
    counts.calls["training"] = training_calls
    return [f"{counts.calls[task]:,} / {counts.steps[task]:,}" for task in TASKS]


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes")
    parser.add_argument("--only", nargs="+", choices=_PLANS, default=list(_PLANS))
    arguments = parser.parse_args(words)
    paper, rows = ({"models": 2, "epochs": 1}, 100) if arguments.quick else ({}, 10_000)
    # The counts depend on a wide model's size, and hardly on how long it was trained.
    size: dict[str, Any] = {"hidden": 3, "epochs": 1} if arguments.quick else {"epochs": 20}
    run = nelc.train("mnist", nelc.Settings(preset="best", models=1, monitor_every=0, **size))
    wide = tuple(map(np.asarray, run.params))
    columns = [isolated(count, _PLANS[name], paper, wide, rows) for name in arguments.only]
    print(markdown(("calls / steps", *arguments.only), zip(TASKS, *columns, strict=True)))


if __name__ == "__main__":
    main()
