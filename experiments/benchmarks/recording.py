"""Recordings: known entropy production, false alarms, known cycles, gaps, and the retina.

python -m experiments.benchmarks.recording [--data FOLDER] [--only PART ...] [--quick]

The retina's hidden Markov model needs Dynamax: pip install dynamax
"""

import argparse
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax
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

PARTS = "spins", "hidden", "rings", "alarms", "digits", "missing", "retina", "glm", "hmm", "time"
RETINA, SHUFFLED = "bint_fishmovie32_100.mat", ("example50.mat", "data_C_elegans.mat")
SPINS = (10, 0.55), (10, 1.2), (30, 0.1), (30, 0.385), (30, 1.0), (100, 0.1), (100, 0.28)
# The bit that each state shows, the chances to go on and back, and the number of such rings.
HIDDEN_RINGS = (
    ("110100", 0.85, 0.05, 6),
    ("110100", 0.85, 0.05, 1),
    ("110100", 0.7, 0.1, 6),
    ("1110100", 0.85, 0.05, 6),
    ("11101000", 0.85, 0.05, 4),
)
RINGS = [
    (states, cells) for cells in (0, 100, 40) for states in (4, 8, 30)
]  # 0: the states themselves
RING_ROWS = 20_000
TRIALS = 50
TRIAL_ROWS = 3000
REPEATS = 297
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


def ring_walks(
    states: int, ahead: float, back: float, shape: tuple[int, int], rng: np.random.Generator
) -> np.ndarray:
    """Independent walks on a ring, one in each column."""
    moves = rng.choice([1, -1, 0], shape, p=[ahead, back, 1 - ahead - back])
    return (rng.integers(states, size=shape[1]) + moves.cumsum(0)) % states


def fitted(rows: Any, holdout: float | None = 0.2, **given: Any) -> nelc.Run:
    settings = nelc.Settings(models=1, monitor_every=0, **given)
    return nelc.train(nelc.load_data(rows, ordered=True), settings, holdout=holdout)


def with_error(member: Any, name: str) -> str:
    return f"{getattr(member, name):.3f} ± {getattr(member, f'{name}_stderr'):.3f}"


def beside_truth(run: nelc.Run, truth: float) -> list[str]:
    """The true rate, and the arrow and the bound with their shares of it."""
    member = nelc.score(run, run.test or run.data).members[0]
    cells = [
        f"{with_error(member, name)} ({getattr(member, name) / truth:.0%})"
        for name in ("arrow_of_time", "entropy_production_bound")
    ]
    return [f"{truth:.3f}", *cells]


def spin_row(case: tuple[int, float, int], **given: Any) -> list[Any]:
    rows, sigma = kinetic_ising(*case, seed=0)
    return [case[0], f"{case[2]:,}", *beside_truth(fitted(rows, **given), sigma)]


def hidden_ring_row(case: tuple[str, float, float, int]) -> list[Any]:
    """The true rate is that of the bits, by the forward algorithm on a million steps."""
    (word, ahead, back, rings), rng = case, np.random.default_rng(0)
    shown = np.array(list(word), int)

    def log_likelihood(bits: np.ndarray) -> float:
        beliefs, total = np.full((bits.shape[1], len(shown)), 1 / len(shown)), 0.0
        for row in bits:
            moved = ahead * np.roll(beliefs, 1, 1) + back * np.roll(beliefs, -1, 1)
            beliefs = (moved + (1 - ahead - back) * beliefs) * (shown == row[:, None])
            total += np.log(chances := beliefs.sum(1, keepdims=True)).mean()
            beliefs /= chances
        return total / len(bits)

    rows, long = (
        shown[ring_walks(len(shown), ahead, back, shape, rng)]
        for shape in ((RING_ROWS, rings), (5000, 200))
    )
    truth = rings * (log_likelihood(long) - log_likelihood(long[::-1]))
    return [word, f"{ahead}, {back}", rings, *beside_truth(fitted(rows, None), truth)]


def ring_row(case: tuple[int, int]) -> list[Any]:
    """A walk on a ring, as its states or through noisy neurons that are tuned to them."""
    (states, cells), rng = case, np.random.default_rng(case)
    path = ring_walks(states, 0.3, 0.1, (RING_ROWS, 1), rng)
    tuning = np.cos(2 * np.pi * (path / states - rng.random(cells)))
    spikes = rng.random(tuning.shape) < 0.02 + 0.5 * np.exp(3 * (tuning - 1))
    data = nelc.load_data(spikes if cells else path, ordered=True, categorical=not cells)
    # Cycles are counted in the rows, so any model will do.
    cycles = nelc.analyze(fitted(data, **QUICK, past=1)).to_dict()["recording"]["cycles"]
    turns = f"{sum(own['flux'] for own in cycles):.4f} ± {cycles[0]['flux_stderr']:.4f}"
    return [states, f"{cells} neurons" if cells else "its states", f"{0.2 / states:.4f}", turns]


def reversible(kind: str, seed: int, folder: Path | None) -> np.ndarray:
    rng = np.random.default_rng(seed)
    if kind in SHUFFLED and folder:
        return rng.permutation(nelc.load_data(folder / kind, transpose=True).bits)[:TRIAL_ROWS]
    if kind == "slow hidden states":  # Any jump is as likely as its reverse.
        states = rng.integers(4, size=TRIAL_ROWS)[np.cumsum(rng.random(TRIAL_ROWS) < 0.01)]
        return rng.random((TRIAL_ROWS, 10)) < expit(rng.normal(0, 2, (4, 10)))[states]
    if kind == "hidden rings":
        return np.array([1, 1, 0, 1, 0, 0])[ring_walks(6, 0.4, 0.4, (TRIAL_ROWS, 10), rng)]
    if kind == "slow flips":
        return np.cumsum(rng.random((TRIAL_ROWS, 10)) < 0.005, 0) % 2
    rows = kinetic_ising(10, 0.8, TRIAL_ROWS, seed, symmetric=True)[0]
    if kind == "symmetric spins":
        return rows
    # Short sequences that lose ever more of their entries.
    stack = rows.reshape(-1, 20, 10)
    return np.where(rng.random(stack.shape) < np.linspace(0, 0.5, 20)[:, None], np.nan, stack)


def alarms(trial: tuple[str, int], folder: Path | None, **given: Any) -> list[bool]:
    """Whether the report has an arrow, a bound above its error, a cycle, a lead and a drift.

    One trial in five has test rows, and the others are cross-validated.
    """
    holdout = None if (trial[1] + 1) % 5 else 0.2
    report: Any = nelc.analyze(fitted(reversible(*trial, folder), holdout, **{"hidden": 6} | given))
    found = report.to_dict()["recording"]
    bound, error = (found[f"entropy_production_bound{end}"] or 0 for end in ("", "_stderr"))
    claims = report.summary[0].startswith("The recording is irreversible")
    return [
        claims,
        bound > 2 * error,
        *(bool(found[name]) for name in ("cycles", "leads", "drifts")),
    ]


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
    given |= {"past": 1}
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
    table: list[list[Any]] = []
    for given in ({"past": 1}, {}):
        settings = nelc.Settings(models=1, monitor_every=0, folds=0, **given)  # type: ignore[arg-type]
        found = nelc.score(run := nelc.train(train, settings), test)
        member, entries = found.members[0], found.to_dict()
        cells = (with_error(member, name) for name in ("arrow_of_time", "entropy_production_bound"))
        table.append([f"`best`, past {run.params.past}", f"≥ {member.log_likelihood:.2f}", *cells])
    return [
        ["independent cells", f"{entries['independent_log_likelihood']:.2f}", "", ""],
        ["each cell's own Markov chain", f"{entries['markov_log_likelihood']:.2f}", "", ""],
        *table,
    ]


def glm_row(edges: tuple[int, ...], folder: Path) -> list[Any]:
    """A logistic regression of each cell on the means of all cells between these lags.

    Its ridge is the best on validation repeats.
    """
    train, test = retina_parts(folder)
    means, steps = train.mean((0, 1), np.float32), 6000

    def examples(stack: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sums = np.pad(stack - means, ((0, 0), (edges[-1], 0), (0, 0))).cumsum(1)
        upto = [sums[:, edges[-1] - lag :][:, : stack.shape[1] - 1] for lag in edges]
        widths = np.diff(edges).astype(np.float32)
        blocks = np.moveaxis(-np.diff(upto, axis=0), 0, 2) / widths[:, None]
        return blocks.reshape(-1, blocks[0, 0].size), np.concatenate(stack[:, 1:])

    def fit(weights: Any, inputs: Any, rows: Any) -> Any:
        logits = inputs @ weights[0] + weights[1]
        return -optax.sigmoid_binary_cross_entropy(logits, rows).sum(1).mean()

    @jax.jit
    def trained(ridge: float, inputs: Any, rows: Any) -> Any:
        adam = optax.adam(optax.cosine_decay_schedule(0.02, steps))

        def loss(weights: Any, at: Any) -> Any:
            return ridge * (weights[0] ** 2).sum() / (2 * len(rows)) - fit(
                weights, inputs[at], rows[at]
            )

        def step(carry: Any, key: Any) -> Any:
            at = jax.random.randint(key, (512,), 0, len(rows))
            change, state = adam.update(jax.grad(loss)(carry[0], at), carry[1])
            return (optax.apply_updates(carry[0], change), state), None

        start = np.zeros((inputs.shape[1], len(means)), np.float32), np.log(means / (1 - means))
        keys = jax.random.split(jax.random.key(0), steps)
        return jax.lax.scan(step, (start, adam.init(start)), keys)[0][0]

    is_valid = np.arange(len(train)) % 5 == 2
    some, valid = examples(train[~is_valid]), examples(train[is_valid])
    ridge = max([0.3, 1, 3, 10, 30.0], key=lambda ridge: fit(trained(float(ridge), *some), *valid))
    value = fit(trained(float(ridge), *examples(train)), *examples(test))
    return [f"GLM with a past of {edges[-1]}, ridge {ridge:g}", f"{value:.2f}", "", ""]


def hmm_rows(folder: Path, states: int = 100) -> list[list[Any]]:
    """Dynamax's Bernoulli model, given the row before and given all the past."""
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
            (seconds,), peak = isolated(timed_training, *source, "--ordered")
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
    kinds = ["symmetric spins", "slow flips", "slow hidden states", "hidden rings", "growing gaps"]
    kinds = kinds[:1] if given else [*kinds, *SHUFFLED[: bool(folder)]]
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
        "hidden": (
            ["bits", "on, back", "rings", "true rate", "arrow", "bound"],
            lambda: run_all(hidden_ring_row, HIDDEN_RINGS),
        ),
        "rings": (["states", "seen as", "true turns", "counted"], lambda: run_all(ring_row, RINGS)),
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
        pasts = [(0, 1), (0, 1, 2, 3, 4, 8, 16, 32)]
        tables["glm"] = retina, lambda: run_all(partial(glm_row, folder=folder), pasts)
        tables["hmm"] = retina, partial(hmm_rows, folder)
        tables["time"] = ["rows", "seconds", "peak GB"], partial(time_rows, folder)
    for part in (part for part in parts if part in tables):
        print(
            markdown(tables[part][0], remembered(out / f"{part}.json", tables[part][1])), flush=True
        )


if __name__ == "__main__":
    main()
