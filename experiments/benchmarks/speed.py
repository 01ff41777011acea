"""Speed and memory, as ratios within one run. Use a quiet machine.

python -m experiments.benchmarks.speed [--only PART ...] [--quick]
"""

import argparse
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import nelc_jax as nelc
from experiments.common import isolated, markdown, set_up, timed, timed_commands, timed_training


def training_seconds(data: object, settings: nelc.Settings) -> tuple[float, float]:
    """The time of a run whose code is compiled already, and its last batch log-likelihood."""
    settings, data = settings.replace(monitor_every=0), nelc.load_data(data)
    nelc.train(data, settings.replace(epochs=1, schedule_epochs=settings.schedule_epochs))
    seconds, run = timed(lambda: nelc.train(data, settings))
    return seconds, float(np.median(run.history["batch_log_likelihood"][:, -1]))


def _ours(settings: nelc.Settings) -> tuple[float, float]:
    set_up()
    return training_seconds("mnist-012", settings)


def textbook_seconds(settings: nelc.Settings) -> tuple[float, float]:
    from experiments.benchmarks.baselines import textbook_jax

    seconds, scores = timed(textbook_jax(nelc.load_data().bits, settings.models, settings.epochs))
    return seconds, float(np.median(scores))


def _numpy(settings: nelc.Settings) -> tuple[float, float]:
    from experiments.benchmarks.baselines import plain_numpy

    bits = nelc.load_data().bits
    seconds, score = timed(lambda: plain_numpy(bits, settings.epochs))
    return settings.models * seconds, score


def _cold_and_warm(settings: nelc.Settings) -> tuple[list[float], float]:
    return timed_training("--models", settings.models, "--epochs", settings.epochs, repeats=2)


def training(settings: nelc.Settings) -> str:
    results = {
        "textbook JAX, compilation left out": isolated(textbook_seconds, settings),
        "nelc_jax, compilation left out": isolated(_ours, settings),
        f"NumPy loop, one model timed, times {settings.models}": isolated(_numpy, settings),
    }
    baseline = next(iter(results.values()))[0]
    rows = [
        (name, f"{seconds:.1f}", f"{seconds / baseline:.3f}", f"{score:.1f}")
        for name, (seconds, score) in results.items()
    ]
    times, peak = isolated(_cold_and_warm, settings)
    for cache, seconds in zip(("cold", "warm"), times, strict=True):
        name = f"all of `nelc train`, {cache} cache"
        rows.append((name, f"{seconds:.1f}", f"{seconds / baseline:.3f}", ""))
    headings = "the paper's ensemble", "seconds", "over textbook", "last batches' log-lik."
    return markdown(headings, rows) + f"\nPeak memory of `nelc train`: {peak:.2f} GB.\n"


def _epoch_seconds(bits: np.ndarray, settings: nelc.Settings) -> float:
    """From the difference between two lengths, which leaves the set-up out."""
    data = nelc.load_data(bits, transpose=False)
    longer = settings.replace(epochs=3 * settings.epochs)
    extra = [training_seconds(data, longer)[0] - training_seconds(data, settings)[0] for _ in "abc"]
    return float(np.median(extra)) / (2 * settings.epochs)


def _scaling(settings: nelc.Settings) -> str:
    set_up()
    bits, base = nelc.load_data().bits, settings.replace(epochs=max(settings.epochs // 12, 1))
    short = base.replace(epochs=max(base.epochs // 5, 1))
    cases = {
        "members": (bits, short.replace(models=10 * base.models)),
        "chain length, T": (bits, short.replace(chain_length=400, final_chain_length=400)),
        "rows": (np.tile(bits, (10, 1)), base),
    }
    usual = _epoch_seconds(bits, base)
    rows = [(name, f"{_epoch_seconds(*case) / usual:.1f}") for name, case in cases.items()]
    return markdown(("ten times the", "time of an epoch, over the paper's size"), rows)


def scaling(settings: nelc.Settings) -> str:
    return isolated(_scaling, settings)


def _columns(settings: nelc.Settings) -> str:
    set_up()
    bits, rows, costs = nelc.load_data().bits[::10], [], []
    for copies in (1, 2, 4, 10, 30, 100):
        wide = np.tile(bits, (1, copies))
        short = settings.replace(models=2, epochs=max(settings.epochs // copies, 1))
        costs.append(_epoch_seconds(wide, short) / copies)
        # The batch, the fantasies, and each state's logits and means.
        floats = short.final_batch_size + short.chain_length + 2 * 2**short.hidden
        megabytes = 4 * floats * wide.shape[1] / 1e6
        rows.append((f"{wide.shape[1]:,}", f"{megabytes:.2g}", f"{costs[-1] / costs[0]:.2f}"))
    return markdown(("columns", "a step's arrays, MB", "time for each column"), rows)


def columns(settings: nelc.Settings) -> str:
    return isolated(_columns, settings)


def memory(settings: nelc.Settings) -> str:
    epochs = "--epochs", max(settings.epochs // 12, 1)
    cases = [
        ("--models", 10 * settings.models, *epochs),
        ("mnist", "--models", settings.models, *epochs),
    ]
    rows = [
        (f"`nelc train {' '.join(map(str, case))}`", f"{isolated(timed_training, *case)[1]:.2f}")
        for case in cases
    ]
    return markdown(("command, with its report", "peak GB"), rows)


def _scikit_learn(models: int, passes: int, batch: int) -> float:
    from sklearn.neural_network import BernoulliRBM

    rows = nelc.load_data().bits.astype(np.float32)
    fits = (
        BernoulliRBM(5, batch_size=batch, n_iter=passes, random_state=seed)
        for seed in range(models)
    )
    return timed(lambda: [fit.fit(rows) for fit in fits])[0]


def rbm(settings: nelc.Settings) -> str:
    batch, passes = 50, max(settings.epochs // 2, 1)
    steps_per_pass = nelc.load_data().rows // batch
    persistent = nelc.Settings(
        model="rbm",
        gradient="pcd",
        models=settings.models,
        batch_size=batch,
        epochs=passes,
        steps_per_epoch=steps_per_pass,
    )
    theirs, ours = (
        isolated(_scikit_learn, settings.models, passes, batch),
        isolated(_ours, persistent)[0],
    )
    rows = [
        ("scikit-learn's BernoulliRBM, float32", f"{theirs:.1f}", "1.00"),
        ("nelc_jax, compilation left out", f"{ours:.1f}", f"{theirs / ours:.2f}"),
    ]
    title = f"{settings.models} RBMs, PCD-1, {passes * steps_per_pass:,} batches of {batch}"
    flags = ["mnist-5k", "--preset", "paper-large", "--no-report"]
    flags += [] if settings == nelc.Settings() else ["--epochs", "2"]
    cold = isolated(timed_training, *flags)[0][0]
    large = f"\n`nelc train {' '.join(flags)}`, cold cache: {cold:.0f} s.\n"
    return markdown((title, "seconds", "speed"), rows) + large


def _checkpoints(settings: nelc.Settings) -> str:
    set_up()
    rows = []
    for models in (settings.models, 10 * settings.models):
        run = nelc.train(
            "mnist-012", settings.replace(models=models, steps_per_epoch=1, monitor_every=0)
        )
        with tempfile.TemporaryDirectory() as folder:
            times = [timed(partial(run.save, Path(folder, str(copy))))[0] for copy in range(5)]
        rows.append((models, f"{np.median(times):.3f}", f"{np.median(times) / 8:.1%}"))
    return markdown(("members", "seconds to write a whole run folder", "share of 8 seconds"), rows)


def checkpoints(settings: nelc.Settings) -> str:
    return isolated(_checkpoints, settings)


def sweep(settings: nelc.Settings) -> str:
    """Twelve small cells, as one command and as twelve that share a cache."""
    rates, lengths = ("0.01", "0.03", "0.1"), ("10", "20", "40", "80")
    small = f"--models {min(settings.models, 4)} --epochs {min(settings.epochs, 10)}"
    over = f"--over learning_rate={','.join(rates)} --over chain_length={','.join(lengths)}"
    each = [
        f"--learning-rate {rate} --chain-length {length}" for rate in rates for length in lengths
    ]
    together = timed_commands([f"sweep {over} {small}".split()])[0]
    apart = sum(timed_commands([f"train {own} {small}".split() for own in each]))
    rows = [
        (name, f"{seconds:.0f}", f"{seconds / apart:.2f}")
        for name, seconds in (("twelve commands", apart), ("one sweep", together))
    ]
    return markdown((f"twelve cells with {small}", "seconds", "ratio"), rows)


def main() -> None:
    sections = {
        each.__name__: each
        for each in (training, scaling, columns, memory, rbm, checkpoints, sweep)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    parser.add_argument("--quick", action="store_true", help="tiny sizes; the times mean nothing")
    arguments = parser.parse_args()
    settings = nelc.Settings(models=2, epochs=2) if arguments.quick else nelc.Settings()
    for name in arguments.only:
        print(sections[name](settings), flush=True)


if __name__ == "__main__":
    main()
