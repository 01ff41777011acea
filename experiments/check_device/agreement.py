"""The device against the CPU, on the same parameters."""

import math
from pathlib import Path
from typing import Any

import jax
import numpy as np

import nelc_jax as nelc
from experiments.check_device import inputs
from experiments.check_device.processes import Context, Outcome
from nelc_jax import kernels
from nelc_jax.models.noise import as_key
from nelc_jax.models.past import Given
from nelc_jax.models.posterior import sweep_states
from nelc_jax.reports.tables import plain
from nelc_jax.training.rules.two_step import two_step_estimate

# As shares of an array's largest entry. Products in TF32 or bfloat16 would exceed the first. A
# gradient also has the rounding of log-probabilities of some hundred nats, in its weights.
# Rounding can tip a draw, so for draws it is the share of chains or rows that may differ.
TOLERANCES = {"probabilities": 1e-5, "gradients": 1e-3, "draws": 0.05}
_MOST_ERRORS = 4
_REPORTED = "log_likelihood", "entropy_production", "decorrelation_time"
_ROWS, _CHAIN_LENGTH, _SWEPT_UNITS = 128, 40, 64

Arrays = dict[str, dict[str, np.ndarray]]  # by kind and name
Estimates = dict[str, tuple[float | None, float | None]]  # each with its standard error


def _random_params(data: nelc.Dataset, hidden: int, rng: np.random.Generator) -> nelc.Params:
    """Drawn by NumPy, so that every device gets the same bits."""
    like = kernels.init_params(jax.random.key(0), data, hidden)
    scales = {"w": 2 / hidden, "a": 1.0, "w_bar": 2 / like.a.size**0.5, "a_bar": 1.0}
    fields: dict[str, Any] = {
        name: rng.normal(0, scale, getattr(like, name).shape).astype(np.float32)
        for name, scale in scales.items()
    }
    return like._replace(**fields)


def _compute_on(data: nelc.Dataset, whole: nelc.Dataset) -> Arrays:
    """`whole` has the same columns as `data`, and no missing entries."""
    rng, recording = np.random.default_rng(0), nelc.load_data(data, ordered=True)
    narrow, wide = _random_params(whole, 5, rng), _random_params(whole, _SWEPT_UNITS, rng)
    states = (rng.random((_ROWS, _SWEPT_UNITS)) < 0.2).astype(np.float32)

    def compute(words: jax.Array, narrow: nelc.Params, wide: nelc.Params, z: jax.Array) -> Any:
        key = as_key(words)
        batch, steps = (kernels.draw_batch(key, rows, _ROWS) for rows in (data, recording))
        rows = kernels.draw_batch(jax.random.fold_in(key, 1), whole, _ROWS)
        path = kernels.Trajectory(rows.x, z[:, :5], kernels.encoder_logits(narrow, rows.x))
        estimates = {
            "two-step": two_step_estimate(narrow, path, batch),
            "ordered": kernels.ordered_rule(key, narrow, None, steps)[1],
            "RBM": kernels.rbm_exact_rule(key, kernels.tie_weights(narrow), rows.x, rows)[1],
        }
        prior = kernels.encoder_logits(wide, rows.x)
        chains = jax.vmap(lambda key, x: kernels.run_chain(key, narrow, x, _CHAIN_LENGTH)[1].z)
        return {
            "probabilities": {
                "encoder": prior,
                "decoder": kernels.decoder_log_probs(wide, z, batch.x, batch.seen),
                **{rule: estimate.log_likelihood for rule, estimate in estimates.items()},
            },
            "gradients": {
                f"{rule}, {name}": getattr(estimate.gradient, name)
                for rule, estimate in estimates.items()
                for name in ("w", "a", "w_bar", "a_bar")
            },
            "draws": {
                "chain": chains(jax.random.split(key, _ROWS), rows.x),
                "sweep": sweep_states(key, wide, z, Given(prior, None), batch.x, batch.seen)[0],
            },
        }

    return jax.device_get(jax.jit(compute)(np.zeros(2, np.uint32), narrow, wide, states))


def compute_on_fixed_states() -> dict[str, Arrays]:
    digits = nelc.load_data("mnist-012")
    whole = nelc.load_data(inputs.categories(1000, missing=0), categorical=True)
    incomplete = nelc.Dataset(
        np.where(np.isnan(inputs.categories(1000)), np.uint8(255), whole.bits),
        categories=whole.categories,
    )
    return {"bits": _compute_on(digits, digits), "categories": _compute_on(incomplete, whole)}


def _difference(kind: str, found: np.ndarray, expected: np.ndarray) -> float:
    if kind == "draws":
        return float((found != expected).reshape(len(found), -1).any(1).mean())
    share = float(np.abs(found - expected).max() / np.abs(expected).max())
    return math.inf if math.isnan(share) else share


def compare_arrays(found: dict[str, Arrays], expected: dict[str, Arrays]) -> Outcome:
    differences = {
        kind: {
            f"{columns}, {name}": _difference(kind, found[columns][kind][name], array)
            for columns in expected
            for name, array in expected[columns][kind].items()
        }
        for kind in TOLERANCES
    }
    worst = {kind: max(differences[kind].values()) for kind in TOLERANCES}
    return Outcome(
        "apart by " + ", ".join(f"{worst[kind]:.1g} in {kind}" for kind in worst),
        {"differences": differences, "tolerances": TOLERANCES},
        all(worst[kind] <= TOLERANCES[kind] for kind in worst),
    )


def fixed_states(context: Context) -> Outcome:
    targets = context.device, context.reference
    return compare_arrays(*(context.call(target, compute_on_fixed_states) for target in targets))


def _estimates(run: str, members: list[dict[str, Any]]) -> Estimates:
    return {
        f"{run}, member {member['member']}, {name}": (member[name], member[f"{name}_stderr"])
        for member in members
        for name in _REPORTED
    }


def analyze_on_the_device(runs: list[Path]) -> Estimates:
    """Measure these runs on this process's first device, even if they are small."""
    found: Estimates = {}
    for path in runs:
        run = nelc.open_run(path)
        with jax.default_device(jax.local_devices()[0].platform):
            # Without its folder, it can reuse nothing that was measured before.
            report = nelc.analyze(nelc.Run(run.params, run.settings, run.data, run.test))
        found |= _estimates(path.name, plain([vars(member) for member in report.members]))
    return found


def _errors_apart(one: tuple[Any, Any], other: tuple[Any, Any]) -> float:
    """A value that could not be had agrees only with another such."""
    if one[0] is None or other[0] is None:
        return 0 if one[0] == other[0] else math.inf
    rounding = TOLERANCES["probabilities"] * max(abs(other[0]), 1)
    return abs(one[0] - other[0]) / math.hypot(one[1] or 0, other[1] or 0, rounding)


def compare_estimates(found: Estimates, expected: Estimates) -> Outcome:
    apart = {name: _errors_apart(found[name], expected[name]) for name in expected}
    worst = max(apart, key=apart.__getitem__)
    return Outcome(
        f"{len(apart)} values, at most {apart[worst]:.2f} errors apart",
        {"furthest": worst, "device": found, "reference": expected},
        apart[worst] <= _MOST_ERRORS,
    )


def reports(context: Context) -> Outcome:
    """`best` is left out, since a CPU would take minutes over it."""
    runs = [context.folder / name for name in ("default", "recording", "categories")]
    if context.reference.forced:  # And so it would over annealing with the accelerator's plan.
        runs = runs[:1]
    finished = [run for run in runs if (run / "summary.json").is_file()]
    targets = context.device, context.reference
    return compare_estimates(
        *(context.call(target, analyze_on_the_device, finished) for target in targets)
    )
