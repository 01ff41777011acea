"""The annealed log-likelihood against the truth, on small models side by side and on RBMs.

python -m experiments.benchmarks.scoring [--quick]
"""

import argparse
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.linalg import block_diag

import nelc_jax as nelc
from experiments.common import markdown, set_up, timed
from experiments.enumeration import all_rows, log_conditionals, log_matrix, visible_distribution

_VISIBLE, _HIDDEN, _ROWS = 10, 2, 256
_LARGEST_SECOND_EIGENVALUE = 0.9


def small_models(scale: float) -> Iterator[tuple[nelc.Params, np.ndarray, np.ndarray]]:
    """Random models whose chains mix, each with rows of its own and their exact scores."""
    rng = np.random.default_rng(0)
    while True:
        w, encoder = scale * rng.normal(size=(2, _VISIBLE, _HIDDEN))
        a, center = rng.normal(size=_VISIBLE) - w.sum(1) / 2, np.full(_VISIBLE, 0.5)
        a_bar = rng.normal(size=_HIDDEN)
        fields: tuple[Any, ...] = w, a, encoder.T, a_bar, center
        model = nelc.Params(*fields)
        matrix = np.exp(log_matrix(*log_conditionals(model)))
        if np.sort(np.abs(np.linalg.eigvals(matrix)))[-2] < _LARGEST_SECOND_EIGENVALUE:
            probabilities = visible_distribution(model)
            drawn = rng.choice(len(probabilities), _ROWS, p=probabilities)
            yield model, all_rows(_VISIBLE)[drawn], np.log(probabilities[drawn])


def side_by_side(parts: list[nelc.Params]) -> nelc.Params:
    fields = zip(*parts, strict=True)
    joined: Iterator[Any] = (
        block_diag(*each) if each[0].ndim == 2 else np.concatenate(each) for each in fields
    )
    return nelc.Params(*(field.astype(np.float32) for field in joined))


def model_row(hidden: int, scale: float, effort: int) -> list[object]:
    chosen = itertools.islice(small_models(scale), hidden // _HIDDEN)
    parts, rows, truths = zip(*chosen, strict=True)
    return _row(
        f"weights of {scale:g}",
        side_by_side(list(parts)),
        np.hstack(rows),
        np.sum(truths, 0),
        effort,
    )


def rbm_row(copies: int) -> list[object]:
    """Copies of a trained RBM of 16 units, whose own partition function is summed exactly."""
    settings = nelc.Settings(
        preset="best", model="rbm", hidden=16, models=1, epochs=100, monitor_every=0
    )
    data = nelc.load_data("mnist-012")
    run, rows = nelc.train(data, settings), data.bits[::30]
    truths = copies * nelc.score(run, rows).rows[0]
    return _row(
        "RBMs of digits", side_by_side([run.member(0)] * copies), np.tile(rows, copies), truths, 1
    )


def _row(
    name: str, model: nelc.Params, rows: np.ndarray, truths: np.ndarray, effort: int
) -> list[object]:
    seconds, scores = timed(lambda: nelc.score(model, rows, effort=effort))
    (member,) = scores.members
    short = f"{truths.mean() - scores.rows.mean():.2f} ± {member.log_likelihood_stderr:.2f}"
    gap = "trapped" if member.log_likelihood_gap is None else f"{member.log_likelihood_gap:.2f}"
    return [name, model.a_bar.size, effort, f"{truths.mean():.1f}", short, gap, f"{seconds:.0f}"]


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one easy model")
    arguments = parser.parse_args(words)
    set_up()
    if arguments.quick:
        rows = [model_row(18, 1, 1)]
    else:
        cases = (48, 2, 1), (48, 5, 1), (48, 5, 4), (128, 2, 1), (256, 2, 1), (256, 2, 4)
        rows = [*itertools.starmap(model_row, cases), rbm_row(2)]
    print(markdown(("model", "L", "effort", "truth", "truth less value", "gap", "seconds"), rows))


if __name__ == "__main__":
    main()
