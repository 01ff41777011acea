"""What a cycle is good for, which settings make one, when it is born, and what counting sees."""

from itertools import compress
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

import nelc_jax as nelc
from experiments.common import finished_run, markdown, remembered, save_small
from experiments.intervals import Interval, Summary, column, median, share, spearman
from experiments.paper.claims import FAILS, HOLDS, OPEN, Claim, correlation_verdict

PSEUDOCOUNTS = 0.0, 1e-6, 1e-3, 0.1, 1.0, 10.0
COUNTED_STEPS = 10_000
GRID: dict[str, list[float]] = {
    "learning_rate": [0.01, 0.03, 0.1, 0.3],
    "chain_length": [5, 10, 20, 40, 80],
}
STEPS = *(2**power for power in range(12)), 3600
_BURN_IN = 1000


def summary_of(report: nelc.Report) -> Summary:
    """Add each member's gain without its currents, and its sigma as counted in one chain."""
    summary, run = report.to_dict(), report.run
    assert run.data is not None
    for entry, member in zip(summary["members"], report.members, strict=True):
        if member.log_transition_matrix is None or member.class_map_nearest is None:
            continue
        still = nelc.markov.reversibilized(member.log_transition_matrix, log=True)
        gain = nelc.markov.sampling_gain(still, member.class_map_nearest, log=True)
        entry |= {"reversible_gain": gain}
        key, params = jax.random.key(member.member), run.member(member.member)
        z = nelc.kernels.run_chain(key, params, run.data.bits[0], _BURN_IN + COUNTED_STEPS)[1].z
        states = np.asarray(z[_BURN_IN:], int) @ 2 ** np.arange(z.shape[1])
        for count in PSEUDOCOUNTS:
            entry[f"counted {count}"] = nelc.markov.counted_entropy_production(states, count).value
    return summary


def above(interval: Interval, limit: float) -> str:
    return HOLDS if interval.low > limit else FAILS if interval.high < limit else OPEN


def gain_claim(paper: Summary) -> Claim:
    own, still = column(paper, "sampling_gain"), column(paper, "reversible_gain")
    ratio = median(own / still)
    ours = (
        f"median gain {median(own).text()}, and {median(still).text()} without currents, where "
        f"{(still > 2).sum()} of {len(still)} pass 2; median ratio {ratio.text()}"
    )
    return Claim("currents at least double the sampling gain", "argued", ours, above(ratio, 2))


def pseudocounts(paper: Summary) -> str:
    rows = []
    for count in PSEUDOCOUNTS:
        name = f"counted {count}"
        tau, kl = (spearman(paper, name, other) for other in ("decorrelation_time", "kl"))
        size = median(column(paper, name) / column(paper, "entropy_production"))
        verdicts = correlation_verdict(tau, 1), correlation_verdict(kl, -1)
        cells = (
            f"{rho.text('.2f')}, {said}" for rho, said in zip((tau, kl), verdicts, strict=True)
        )
        rows.append((f"{count:g}", size.text(".2f"), *cells))
    headings = "pseudocount", "counted over true sigma", "tau rises with it", "KL falls with it"
    return markdown(headings, rows)


def _as_summary(members: Any) -> Summary:
    return {"members": list(map(vars, members))}


def grid_claims(grid: nelc.Sweep) -> list[Claim]:
    cells = [_as_summary(cell.members) for cell in grid.cells]
    # The members of a cell are alike, so the cells are what is resampled.
    names = "entropy_production", "kl"
    medians = [{name: np.median(column(cell, name)) for name in names} for cell in cells]
    is_long = [cell.settings["chain_length"] >= 10 for cell in grid.cells]
    rho, among_long = (
        spearman({"members": [own | {"diverged": False} for own in some]}, *names)
        for some in (medians, compress(medians, is_long))
    )
    short, long = (
        share(
            np.concatenate(
                [
                    column(own, "cycles_regularly")
                    for own, cell in zip(cells, grid.cells, strict=True)
                    if cell.settings["chain_length"] in lengths
                ]
            )
        )
        for lengths in ((10, 20), (80,))
    )
    return [
        Claim(
            "a short chain makes more regular cycles",
            "not studied",
            f"share {short.text('.2f')} at T = 10 and 20, and {long.text('.2f')} at T = 80",
            HOLDS if short.low > long.high else FAILS if short.high < long.low else OPEN,
        ),
        Claim(
            "KL falls with sigma across settings",
            "not studied",
            f"rho = {rho.text('.2f')} over the medians of {len(cells)} cells, and "
            f"{among_long.text('.2f')} from T = 10 on",
            correlation_verdict(rho, -1),
        ),
    ]


def birth_claim(snapshots: nelc.Sweep) -> Claim:
    def first_step(name: str, level: float) -> np.ndarray:
        """From which snapshot on each member stays above a level."""
        values = np.array([column(_as_summary(cell.members), name) for cell in snapshots.cells])
        stays = np.logical_and.accumulate(values[::-1] > level)[::-1]
        return np.where(stays.any(0), np.array(snapshots.over["step"])[stays.argmax(0)], np.inf)

    sigma, tau = first_step("entropy_production", 1), first_step("decorrelation_time", 10)
    earlier = share(sigma < tau)
    ours = (
        f"sigma is over 1 from step {median(sigma).text('.0f')}, and tau over 10 from step "
        f"{median(tau).text('.0f')}; sigma is first in {earlier.text('.2f')}"
    )
    return Claim(
        "irreversibility comes before the rhythm", "not studied", ours, above(earlier, 0.5)
    )


def _save(figure: Figure, path: Path) -> None:
    figure.savefig(path, dpi=150)
    save_small(path, path)


def study(paper: Summary, out: Path, quick: bool) -> str:
    """Train the grid and the snapshots, draw them into `out`, and return the tables."""
    sizes: dict[str, Any] = {"models": 3, "epochs": 2} if quick else {}
    settings = nelc.Settings(models=20, seed=2, monitor_every=0).replace(**sizes)
    over = {name: values[1::3] if quick else values for name, values in GRID.items()}
    grid = nelc.sweep("mnist-012", settings, over=over, out=out / "grid")
    figure = Figure(figsize=(8.6, 6.4), layout="constrained")
    fields = "cycles_regularly", "kl", "entropy_production", "log_likelihood"
    for axes, field in zip(figure.subplots(2, 2).flat, fields, strict=True):
        nelc.plots.sweep(grid, field, ax=axes)
    _save(figure, out / "phase-diagram.png")

    def measure_birth() -> Claim:
        steps = STEPS[:2] if quick else STEPS
        settings = nelc.Settings(**sizes, seed=3, monitor_every=0, snapshots=steps)
        report = nelc.analyze(finished_run(out / "birth", "mnist-012", settings))
        _save(nelc.plots.birth(report), out / "birth.png")
        assert report.snapshots is not None
        return birth_claim(report.snapshots)

    birth = remembered(out / "birth" / "study.json", measure_birth)
    claims = [gain_claim(paper), *grid_claims(grid), birth]
    return "\n".join([markdown(Claim._fields, claims), pseudocounts(paper), f"{grid!r}\n"])
