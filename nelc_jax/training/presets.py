"""The value of every setting under each preset."""

import math
from typing import Any, NamedTuple

# Up to here the exact gradient's 2^L x 2^L solve is cheaper than sampling posteriors.
_EXACT_BY_DEFAULT_UP_TO = 8

# Stored runs that lack a setting were trained with this value of it.
LATER_SETTINGS: dict[str, Any] = {
    "sweeps": 1,
    "hidden_bias": 0.0,
    "warmup": 0.0,
    "echo": 0.0,
    "sparsity": 0.0,
    "memory": 12.0,
}

_PAPER: dict[str, Any] = LATER_SETTINGS | {
    "models": 30,
    "hidden": 5,
    "epochs": 120,
    "steps_per_epoch": 30,
    "batch_size": 10,
    "final_batch_size": 50,
    "chain_length": 40,
    "chains": 1,
    "learning_rate": 0.1,
    "final_rate_fraction": 1.0,
    "encoder_rate_fraction": 1.0,
    "hidden_offset": 0.0,
    "penalty": 0.0,
    "initial_power": 1.0,
    "rms_decay": 0.9,
    "rms_eps": 1e-4,
    "init_scale": 2.0,
    "bias_from_data": False,
    "monitor_every": 10,
}

PRESETS: dict[str, dict[str, Any]] = {
    "paper": _PAPER,
    "paper-large": _PAPER
    | {
        "models": 1,
        "hidden": 24,
        "epochs": 400,
        "batch_size": 40,
        "final_batch_size": 240,
        "chain_length": 50,
        "final_chain_length": 100,
        "learning_rate": 0.02,
        "monitor_every": 40,
    },
    "best": _PAPER
    | {
        "models": 4,
        "hidden": 32,
        "epochs": 500,
        "batch_size": 64,
        "final_batch_size": 64,
        "chain_length": 256,
        "learning_rate": 0.05,
        "final_rate_fraction": 0.01,
        "encoder_rate_fraction": 0.3,
        "hidden_offset": 0.5,
        "penalty": 1.0,
        "initial_power": 0.3,
        "init_scale": 0.3,
        "bias_from_data": True,
        "monitor_every": 50,
    },
}

# What `best` changes for the guided gradient, before `sized_for_data` has its say.
_BEST_GUIDED: dict[str, Any] = {
    "models": 2,
    "hidden": 128,
    "epochs": 250,
    "learning_rate": 0.035,
    "encoder_rate_fraction": 0.2,
    "hidden_offset": 0.0,
    "penalty": 0.75,
    "initial_power": 1.0,
    "rms_decay": 0.99,
    "rms_eps": 1e-6,
    "monitor_every": 25,
    "hidden_bias": -3.0,
    "warmup": 0.03,
    "echo": 0.1,
}
# Where a row holds little information, hundredths of a nat count, and need a finer run. Many rows
# repay a longer run, and can bear what would overfit or starve a few.
_FEW_COLUMNS, _FEW_BITS, _MANY_ROWS = 32, 64, 20_000
_BY_SIZE = "epochs", "learning_rate", "sweeps", "echo", "sparsity", "memory"
_FOR_SMALL_ROWS: dict[str, Any] = {"epochs": 600, "learning_rate": 0.02, "sweeps": 3, "echo": 0.03}
_FOR_MANY_ROWS: dict[str, Any] = {
    "epochs": 300,
    "sweeps": 2,
    "echo": 0.5,
    "sparsity": 1.0,
    "memory": 16.0,
}
_WIDEST, _MOST_WEIGHTS = 256, 2**20


class DataSize(NamedTuple):
    rows: float  # allowing for their weights
    columns: int  # the visible units, of which a categorical column has several
    bits: float  # the summed entropy of the columns, which is far below their number if sparse


def sized_for_data(given: dict[str, Any], size: DataSize) -> dict[str, Any]:
    """The values that the preset takes from the data's size, for settings that were not given."""
    if (given["preset"], given["gradient"]) != ("best", "guided"):
        return {}
    rows, columns, bits = size
    useful = min(2 * columns, 3 * bits, 2.5 * math.sqrt(rows))
    affordable = min(max(_MOST_WEIGHTS / columns, 64), _WIDEST)
    hidden = given.get("hidden", 32 * max(math.ceil(min(useful, affordable) / 32), 1))
    # A unit that sees many columns soon finds a use, even from a start where it is rarely on.
    rarity = min(1.6 * math.log(columns / 16), math.log(2 * hidden))
    values = {"hidden": hidden, "hidden_bias": -round(max(rarity, 1.0), 1)}
    recipe = LATER_SETTINGS | _BEST_GUIDED
    if columns <= _FEW_COLUMNS or (rows >= _MANY_ROWS and bits <= _FEW_BITS):
        recipe |= _FOR_SMALL_ROWS
    elif rows >= _MANY_ROWS:
        recipe |= _FOR_MANY_ROWS
    values |= {name: recipe[name] for name in _BY_SIZE}
    values["schedule_epochs"] = (values | given)["epochs"]
    return {name: value for name, value in values.items() if name not in given}


def _default_gradient(preset: str, model: str, hidden: int) -> str:
    if preset != "best":
        return "cd" if model == "rbm" else "two-step"
    if hidden <= _EXACT_BY_DEFAULT_UP_TO:
        return "exact"
    return "pcd" if model == "rbm" else "guided"


def fill_from_preset(given: dict[str, Any]) -> dict[str, Any]:
    """The given settings, with the preset's values for the rest."""
    values = dict(PRESETS[given["preset"]])
    hidden = given.get("hidden", values["hidden"])
    gradient = given.get("gradient") or _default_gradient(given["preset"], given["model"], hidden)
    overrides = _rule_defaults(gradient, given, values) | given
    # A size given without its final value is meant to stay constant.
    for name in ("batch_size", "chain_length"):
        if name in overrides or f"final_{name}" not in values:
            values[f"final_{name}"] = overrides.get(name, values[name])
    values |= overrides | {"gradient": gradient}
    values.setdefault("schedule_epochs", values["epochs"])
    return values


def _rule_defaults(gradient: str, given: dict[str, Any], preset: dict[str, Any]) -> dict[str, Any]:
    """The sizes whose meaning depends on the gradient rule."""
    if gradient == "exact":
        return {"chain_length": 1, "chains": 2}
    if gradient == "posterior":
        return {"chain_length": 1, "chains": 256}
    if gradient == "guided":
        best = _BEST_GUIDED if given["preset"] == "best" else {}
        return {"chain_length": 1, "chains": 64} | best
    if gradient == "cd":
        return {"chain_length": 10}
    if gradient == "pcd":
        batch = given.get("final_batch_size", given.get("batch_size", preset["final_batch_size"]))
        best = {"chain_length": 5, "learning_rate": 0.01} if given["preset"] == "best" else {}
        return {"chain_length": 1, "chains": batch} | best
    return {}
