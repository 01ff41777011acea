"""Recordings: known entropy production, false alarms, a known cycle, gaps, and the retina.

python -m experiments.benchmarks.recording [--data FOLDER] [--only PART ...] [--quick]

The retina's hidden Markov model needs Dynamax: pip install dynamax
"""

import argparse
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import expit

import nelc_jax as nelc
from experiments.common import (
    isolated,
    markdown,
    one_job_a_core,
    remembered,
    set_up,
    timed_training,
)

PARTS = "spins", "alarms", "digits", "missing", "retina", "ising", "hmm", "time"
RETINA, SHUFFLED = "bint_fishmovie32_100.mat", ("example50.mat", "data_C_elegans.mat")
SPINS = (10, 0.55), (10, 1.2), (30, 0.1), (30, 0.385), (30, 1.0), (100, 0.1), (100, 0.28)
TRIALS, TRIAL_ROWS, REPEATS = 50, 3000, 297
QUICK: dict[str, Any] = {"hidden": 3, "epochs": 4}


def kinetic_ising(
    spins: int, strength: float, steps: int, seed: int, symmetric: bool = False
) -> tuple[np.ndarray, float]:
    """Spins that are updated in parallel, and their entropy production in a run thrice as long."""
    rng = np.random.default_rng(seed)
    couplings, fields = (
        rng.normal(0, strength / spins**0.5, (spins, spins)),
        rng.normal(0, 0.3, spins),
    )
    couplings = (couplings + couplings.T) / 2**0.5 if symmetric else couplings
    path, noise = np.ones((2, 3 * steps + 200, spins))
    noise[:] = rng.logistic(size=noise.shape)
    for time in range(1, len(path)):
        path[time] = np.sign(2 * (fields + couplings @ path[time - 1]) - noise[time])
    lagged = path[201:].T @ path[200:-1] / len(path[201:])
    return path[-steps:], float(((couplings - couplings.T) * lagged).sum())


def fitted(rows: Any, **given: Any) -> nelc.Run:
    settings = nelc.Settings(models=1, monitor_every=0, **given)
    return nelc.train(nelc.load_data(rows, ordered=True), settings, holdout=0.2)


def with_error(member: Any, name: str) -> str:
    return f"{getattr(member, name):.3f} ± {getattr(member, f'{name}_stderr'):.3f}"


def spin_row(case: tuple[int, float, int], **given: Any) -> list[Any]:
    rows, sigma = kinetic_ising(*case, seed=0)
    run = fitted(rows, **given)
    member = nelc.score(run, run.test).members[0]
    shares = (
        f"{of / sigma:.0%}"
        for of in (member.arrow_of_time or 0, member.entropy_production_bound or 0)
    )
    names = "arrow_of_time", "entropy_production_bound"
    cells = (
        f"{with_error(member, name)} ({share})" for name, share in zip(names, shares, strict=True)
    )
    return [case[0], f"{case[2]:,}", f"{sigma:.3f}", *cells]


def reversible(kind: str, seed: int, folder: Path | None) -> np.ndarray:
    rng = np.random.default_rng(seed)
    if kind in SHUFFLED and folder:
        return rng.permutation(nelc.load_data(folder / kind, transpose=True).bits)[:TRIAL_ROWS]
    if kind == "slow hidden states":  # Any jump is as likely as its reverse.
        states = rng.integers(4, size=TRIAL_ROWS)[np.cumsum(rng.random(TRIAL_ROWS) < 0.01)]
        return rng.random((TRIAL_ROWS, 10)) < expit(rng.normal(0, 2, (4, 10)))[states]
    if kind == "slow flips":
        return np.cumsum(rng.random((TRIAL_ROWS, 10)) < 0.005, 0) % 2
    rows = kinetic_ising(10, 0.8, TRIAL_ROWS, seed, symmetric=True)[0]
    if kind == "symmetric spins":
        return rows
    # Short sequences that lose ever more of their entries.
    stack = rows.reshape(-1, 20, 10)
    return np.where(rng.random(stack.shape) < np.linspace(0, 0.5, 20)[:, None], np.nan, stack)


def alarms(trial: tuple[str, int], folder: Path | None, **given: Any) -> list[bool]:
    """Whether the report has an arrow, a bound above its error, a cycle, a lead and a drift."""
    report: Any = nelc.analyze(fitted(reversible(*trial, folder), **{"hidden": 6} | given))
    member, found = report.members[0], report.to_dict()["recording"]
    is_above = member.entropy_production_bound > 2 * member.entropy_production_bound_stderr
    claims = report.summary[0].startswith("The recording is irreversible")
    return [claims, bool(is_above), *(bool(found[name]) for name in ("cycles", "leads", "drifts"))]


def digit_rows(**given: Any) -> list[list[Any]]:
    """The first of the paper's members that cycles through three digits makes the recording."""
    digits = nelc.load_data("mnist-012")
    paper = nelc.analyze(nelc.train(digits, nelc.Settings(monitor_every=0)))
    source, route = next(
        (of.member, of.cycles[0].classes)
        for of in paper.members
        if of.cycles and sorted(of.cycles[0].classes or ()) == list("012")
    )
    rows = nelc.sample(paper.run, 3000, member=source, independent=False)
    means = np.array([digits.bits[digits.labels == digit].mean(0) for digit in range(3)])
    table: list[list[Any]] = [[f"the paper's member {source}", " → ".join(route or ()), "", ""]]
    for name, order in (("its chain", rows), ("its chain reversed", rows[::-1])):
        found = nelc.analyze(fitted(order, **given)).to_dict()
        recording, member = found["recording"], found["members"][0]
        nearest = ((np.array(recording["phase_means"])[:, None] - means) ** 2).sum(2).argmin(1)
        digit = dict(zip(recording["phase_names"], map(str, nearest), strict=True))
        for whose, cycle in ((name, recording["cycles"][0]), ("its model", member["cycles"][0])):
            flux = f"{cycle['flux']:.3f} ± {cycle['flux_stderr']:.3f}"
            table.append(
                [whose, " → ".join(map(digit.__getitem__, cycle["classes"])), flux, len(digit)]
            )
    return table


def hole_row(name: str, folder: Path | None, **given: Any) -> list[Any]:
    """The gain over independent columns, and the cost of missing entries."""
    if folder and name in SHUFFLED:
        rows = nelc.load_data(folder / name, transpose=True).bits
    else:
        rows = kinetic_ising(30, 0.385, 2000 if given else 20_000, 0)[0] > 0
    rng, run = np.random.default_rng(0), fitted(rows, **given)
    assert run.test is not None
    later = np.flatnonzero(np.isfinite(nelc.score(run, run.test).rows[0]))
    pairs = np.stack([run.test.bits[later - 1], run.test.bits[later]], 1).astype(float)

    def scored(run: nelc.Run, share: float = 0) -> float:
        steps = pairs.copy()
        steps[:, 0][rng.random(steps[:, 0].shape) < share] = np.nan
        return float(nelc.score(run, steps).values("log_likelihood")[0])

    whole, baselines = scored(run), nelc.score(run, pairs).to_dict()
    holed = fitted(np.where(rng.random(rows.shape) < 0.1, np.nan, rows), **given)
    losses = whole - np.array([scored(run, 0.1), scored(run, 0.3), scored(holed)])
    return [
        name,
        *(f"{of:.2f}" for of in (whole - baselines["independent_log_likelihood"], *losses)),
    ]


def retina_parts(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """(repeats, time, cells), with every fifth repeat held out."""
    stack = nelc.load_data(folder / RETINA, column_axis=1).bits.reshape(REPEATS, -1, 160)
    held = np.arange(REPEATS) % 5 == 4
    return stack[~held], stack[held]


def retina_rows(folder: Path) -> list[list[Any]]:
    train, test = (nelc.load_data(part, ordered=True) for part in retina_parts(folder))
    found = nelc.score(nelc.train(train, nelc.Settings(monitor_every=0)), test)
    entries = found.to_dict()
    return [
        ["independent cells", f"{entries['independent_log_likelihood']:.2f}", "", ""],
        ["each cell's own Markov chain", f"{entries['markov_log_likelihood']:.2f}", "", ""],
        *(
            [
                f"`best`, member {of.member}",
                f"≥ {of.log_likelihood:.2f}",
                *(with_error(of, name) for name in ("arrow_of_time", "entropy_production_bound")),
            ]
            for of in found.members
        ),
    ]


def ising_row(folder: Path) -> list[Any]:
    """A logistic regression of each cell on the row before, with the ridge of best validation."""
    from sklearn.linear_model import LogisticRegression

    def steps(stack: np.ndarray) -> tuple[Any, np.ndarray]:
        before, after = (of.reshape(-1, stack.shape[2]) for of in (stack[:, :-1], stack[:, 1:]))
        return sparse.csr_array(before).astype(float), after

    def score(train: np.ndarray, test: np.ndarray, ridges: list[float]) -> np.ndarray:
        (before, after), (given, wanted) = steps(train), steps(test)
        totals = np.zeros(len(ridges))
        for cell in range(after.shape[1]):
            model = LogisticRegression(solver="newton-cholesky", warm_start=True)
            for at, ridge in enumerate(ridges):
                logits = (
                    model.set_params(C=1 / ridge)
                    .fit(before, after[:, cell])
                    .decision_function(given)
                )
                totals[at] -= np.logaddexp(0, (1 - 2.0 * wanted[:, cell]) * logits).mean()
        return totals

    (train, test), ridges = retina_parts(folder), [100.0, 10.0, 3.0, 1.0, 0.1]
    is_valid = np.arange(len(train)) % 5 == 2
    ridge = ridges[score(train[~is_valid], train[is_valid], ridges).argmax()]
    return [f"kinetic Ising, ridge {ridge:g}", f"{score(train, test, [ridge])[0]:.2f}", "", ""]


def hmm_rows(folder: Path, states: int = 100) -> list[list[Any]]:
    """Dynamax's Bernoulli model, given the row before and given all the past."""
    import jax
    from dynamax.hidden_markov_model import BernoulliHMM

    train, test = retina_parts(folder)
    model, key = BernoulliHMM(states, train.shape[2]), jax.random.key(0)
    rows = np.random.default_rng(0).choice(train.reshape(-1, train.shape[2]), states)
    params, properties = model.initialize(key, emission_probs=0.3 * rows + 0.7 * train.mean((0, 1)))
    statistics = jax.jit(lambda params: jax.lax.map(partial(model.e_step, params), train)[0])
    state = model.initialize_m_step_state(params, properties)
    for _ in range(30):
        params, state = model.m_step(params, properties, statistics(params), state)
    matrix, means = (
        np.float64(of) for of in (params.transitions.transition_matrix, params.emissions.probs)
    )
    stationary = nelc.markov.stationary_distribution(matrix / matrix.sum(1, keepdims=True))
    fits = np.exp(test @ np.log(means / (1 - means)).T + np.log1p(-means).sum(1))
    one_step = np.log(
        (((stationary * fits[:, :-1]) @ matrix) * fits[:, 1:]).sum(2) / (fits[:, :-1] @ stationary)
    )
    whole = np.array(jax.lax.map(partial(model.marginal_log_prob, params), test), float)
    first = np.log(fits[:, 0] @ np.float64(params.initial.probs))
    name = f"hidden Markov model of {states} states"
    return [
        [f"{name}, given the row before", f"{one_step.mean():.2f}", "", ""],
        [f"{name}, given all the past", f"{(whole - first).sum() / one_step.size:.2f}", "", ""],
    ]


def time_rows(folder: Path) -> list[list[Any]]:
    stack, table = np.concatenate(retina_parts(folder)), []
    with tempfile.TemporaryDirectory() as scratch:
        for copies in (0.25, 1, 2):
            path = Path(scratch, "part.npy")
            # Reversed, the second copy is no repeat of the first.
            np.save(path, np.concatenate([stack, stack[:, ::-1]])[: int(copies * REPEATS)])
            source = (folder.resolve() / RETINA, "--column-axis", 1) if copies == 1 else (path,)
            (seconds,), peak = isolated(timed_training, *source, "--ordered", "--holdout", 0.2)
            table.append(
                [f"{int(copies * REPEATS) * stack.shape[1]:,}", f"{seconds:.0f}", f"{peak:.2f}"]
            )
    return table


def in_parallel(function: Callable[[Any], Any], cases: list) -> list:
    with one_job_a_core() as pool:
        return list(pool.map(function, cases))


def alarm_rows(
    folder: Path | None, trials: int, run_all: Callable, **given: Any
) -> list[list[Any]]:
    kinds = ["symmetric spins", "slow flips", "slow hidden states", "growing gaps"]
    kinds = kinds[:1] if given else [*kinds, *SHUFFLED[: 2 * bool(folder)]]
    cases = [(kind, seed) for kind in kinds for seed in range(trials)]
    found = np.reshape(
        run_all(partial(alarms, folder=folder, **given), cases), (len(kinds), trials, -1)
    )
    names = [f"{kind}, shuffled" if kind in SHUFFLED else kind for kind in kinds]
    return [[name, trials, *own.sum(0).tolist()] for name, own in zip(names, found, strict=True)]


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--out", type=Path, default=Path("results/recording"))
    parser.add_argument("--quick", action="store_true", help="one small case of two parts")
    arguments = parser.parse_args(words)
    set_up()
    folder, out, parts = (
        arguments.data and arguments.data / "neurons",
        arguments.out,
        arguments.only,
    )
    cases, trials, given = (
        [(*of, 100_000) for of in SPINS] + [(30, 1.0, 2000), (100, 0.6, 5000)],
        TRIALS,
        {},
    )
    run_all: Callable = in_parallel
    if arguments.quick:
        out, parts, cases, trials, given = (
            out / "quick",
            ["spins", "alarms"],
            [(10, 1.0, TRIAL_ROWS)],
            1,
            QUICK,
        )
        run_all = lambda *job: list(map(*job))  # noqa: E731
    retina = ["retina", "log-likelihood", "arrow", "bound"]
    tables: dict[str, tuple[list[str], Callable[[], list]]] = {
        "spins": (
            ["spins", "steps", "sigma", "arrow", "bound"],
            lambda: run_all(partial(spin_row, **given), cases),
        ),
        "alarms": (
            ["reversible recording", "trials", "arrow", "bound", "cycle", "lead", "drift"],
            partial(alarm_rows, folder, trials, run_all, **given),
        ),
        "digits": (["recording", "main cycle", "flux", "phases"], digit_rows),
        "missing": (
            ["recording", "gain", "10% missing", "30% missing", "trained with 10% missing"],
            lambda: run_all(
                partial(hole_row, folder=folder), ["30 spins", *SHUFFLED[: 2 * bool(folder)]]
            ),
        ),
    }
    if folder:
        tables["retina"] = retina, partial(retina_rows, folder)
        tables["ising"] = retina, lambda: [ising_row(folder)]
        tables["hmm"] = retina, partial(hmm_rows, folder)
        tables["time"] = ["rows", "seconds", "peak GB"], partial(time_rows, folder)
    for part in (part for part in parts if part in tables):
        print(
            markdown(tables[part][0], remembered(out / f"{part}.json", tables[part][1])), flush=True
        )


if __name__ == "__main__":
    main()
