"""The value of every setting under each preset."""

from typing import Any

from nelc_jax.migrations import LATER_SETTINGS

# Up to here the exact gradient's 2^L x 2^L solve is cheaper than sampling posteriors.
_EXACT_BY_DEFAULT_UP_TO = 8

# Sharing so many weightings among more imputations loses under 5% of their variance.
BOOTSTRAP_MEMBERS = 20

# The rules of each model, and the most hidden units of those that sum over all states.
GRADIENTS = {
    "nelc": ("two-step", "exact", "posterior", "guided", "ordered"),
    "rbm": ("cd", "pcd", "exact"),
}
MOST_HIDDEN_FOR_EXACT = {"nelc": 10, "rbm": 16}

# Settings that mean nothing for a recording: the value that each must keep, and the reason.
_NO_CHAIN = "a row's parent is the recorded row before it, so training runs no chain"
UNUSED_BY_ORDERED: dict[str, tuple[Any, str]] = {
    "chain_length": (1, _NO_CHAIN),
    "final_chain_length": (1, _NO_CHAIN),
    "chains": (1, _NO_CHAIN),
    "echo": (0.0, _NO_CHAIN),
    "memory": (12.0, _NO_CHAIN),
    "sparsity": (0.0, "it belongs to the guided gradient"),
    "initial_power": (1.0, "it belongs to the posterior and guided gradients"),
    "balance": (False, "it would move the encoder away from the recorded steps"),
}

# The settings that came after the paper's take the values that keep its behaviour.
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
        "balance": True,
    },
}

# What `best` changes for two of the rules, before the data's size has its say.
_SPARSE_CODE: dict[str, Any] = {
    "models": 2,
    "hidden_offset": 0.0,
    "penalty": 0.75,
    "rms_decay": 0.99,
    "rms_eps": 1e-6,
    "monitor_every": 25,
    "hidden_bias": -3.0,
    "warmup": 0.03,
}
GUIDED_BEST = _SPARSE_CODE | {
    "hidden": 128,
    "epochs": 250,
    "learning_rate": 0.035,
    "encoder_rate_fraction": 0.2,
    "initial_power": 1.0,
    "echo": 0.1,
}
ORDERED_BEST = _SPARSE_CODE | {
    "hidden": 64,
    "epochs": 200,
    "batch_size": 128,
    "final_batch_size": 128,
    "learning_rate": 0.03,
    "encoder_rate_fraction": 0.5,
}


# What each rule changes under any preset, and then under `best`.
_FOR_RULE: dict[str, dict[str, Any]] = {
    "exact": {"chain_length": 1, "chains": 2},
    "posterior": {"chain_length": 1, "chains": 256},
    "guided": {"chain_length": 1, "chains": 64},
    "ordered": {name: value for name, (value, _) in UNUSED_BY_ORDERED.items()} | {"sweeps": 2},
    "cd": {"chain_length": 10},
    "pcd": {"chain_length": 1},
}
_BEST_FOR_RULE = {
    "guided": GUIDED_BEST,
    "ordered": ORDERED_BEST,
    "pcd": {"chain_length": 5, "learning_rate": 0.01},
}


def default_gradient(given: dict[str, Any]) -> str:
    is_rbm = given["model"] == "rbm"
    if given["preset"] != "best":
        return "cd" if is_rbm else "two-step"
    if given.get("hidden", PRESETS["best"]["hidden"]) <= _EXACT_BY_DEFAULT_UP_TO:
        return "exact"
    return "pcd" if is_rbm else "guided"


def fill_from_preset(gradient: str, given: dict[str, Any]) -> dict[str, Any]:
    """Complete the given settings, with the rule's defaults and then with the preset's."""
    values = dict(PRESETS[given["preset"]])
    best = _BEST_FOR_RULE.get(gradient, {}) if given["preset"] == "best" else {}
    overrides = _FOR_RULE.get(gradient, {}) | best | given
    # A size given without its final value is meant to stay constant.
    for name in ("batch_size", "chain_length"):
        if name in overrides or f"final_{name}" not in values:
            values[f"final_{name}"] = overrides.get(name, values[name])
    values |= overrides
    values.setdefault("schedule_epochs", values["epochs"])
    if gradient == "pcd" and "chains" not in given:
        values["chains"] = values["final_batch_size"]
    if values["bootstrap"] and "models" not in given:
        values["models"] = max(values["models"], BOOTSTRAP_MEMBERS)
    return values
