"""The decorrelation time without a matrix, and phases without labels, on the paper's models.

python -m experiments.benchmarks.dynamics [--seed 2] [--quick]

Each model is measured with its matrix and the digits' labels, then without the labels, and then
padded with idle units so that it has no matrix either.
"""

import argparse
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

import nelc_jax as nelc
from experiments.common import markdown, set_up
from experiments.enumeration import all_rows
from experiments.intervals import cycles_regularly

_PADDED, _RECOVERED = 16, 0.95


def padded(params: nelc.Params) -> nelc.Params:
    """The extra units are fair coins without effect."""
    extra = (0, _PADDED - params.a_bar.shape[1])
    fields: dict[str, Any] = {
        "w": np.pad(params.w, ((0, 0), (0, 0), extra)),
        "w_bar": np.pad(params.w_bar, ((0, 0), extra, (0, 0))),
        "a_bar": np.pad(params.a_bar, ((0, 0), extra)),
    }
    return params._replace(**fields)


def agreement(params: nelc.Params, found: Any, truth: Any) -> float:
    """The share of the steps that are at their phase's commonest digit."""
    states = all_rows(len(params.a_bar))
    decoded = 1 / (1 + np.exp(-(states @ np.float64(params.w).T + params.a)))
    phases = ((decoded[:, None] - found.phase_means) ** 2).sum(2).argmin(1)
    digits, law = truth.class_map_nearest, truth.stationary
    return float(sum(np.bincount(digits, law * (phases == of)).max() for of in set(phases)))


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=2)
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args(arguments)
    set_up()
    sizes: dict[str, Any] = {"models": 1, "epochs": 20} if options.quick else {}
    run = nelc.train("mnist-012", nelc.Settings(seed=options.seed, monitor_every=0, **sizes))
    with warnings.catch_warnings(action="ignore", category=nelc.NelcWarning):
        known, small = nelc.analyze(run), nelc.analyze(run.params)
        wide = nelc.analyze(padded(run.params))

    times = known.values("decorrelation_time")
    ratios = wide.values("decorrelation_time") / times
    rows = []
    for low, high in ((0, 10), (10, 100), (100, 1000), (1000, np.inf)):
        if (inside := (times >= low) & (times < high)).any():
            found = ratios[inside & np.isfinite(ratios)]
            span = f"{found.min():.2f} to {found.max():.2f}" if len(found) else "-"
            rows.append([f"{low} to {high}", inside.sum(), len(found), span])
    print(markdown(("the matrix's tau", "models", "resolved", "the chains' tau over it"), rows))

    rows = []
    regular = cycles_regularly(known.to_dict())
    for name, report in (("matrix", small), ("chains", wide)):
        recovered = np.array(
            [
                member.phase_means is not None
                and len(member.phase_means) == len(known.class_names)
                and agreement(run.member(at), member, truth) > _RECOVERED
                for at, (member, truth) in enumerate(
                    zip(report.members, known.members, strict=True)
                )
            ]
        )
        counts = (f"{recovered[part].sum()} of {part.sum()}" for part in (regular, ~regular))
        rows.append([name, *counts])
    print(markdown(("phases from", "regular cycles", "other models"), rows))


if __name__ == "__main__":
    main()
