"""The value of every setting under each preset."""

from typing import Any

# Up to here the exact gradient's 2^L x 2^L solve is cheaper than sampling posteriors.
_EXACT_BY_DEFAULT_UP_TO = 8

# Sharing so many weightings among more imputations loses under 5% of their variance.
BOOTSTRAP_MEMBERS = 20

# Stored runs that lack a setting were trained with this value of it.
LATER_SETTINGS: dict[str, Any] = {
    "sweeps": 1,
    "hidden_bias": 0.0,
    "warmup": 0.0,
    "echo": 0.0,
    "sparsity": 0.0,
    "memory": 12.0,
    "bootstrap": False,
    "balance": False,
    "lag": 1,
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


def default_gradient(given: dict[str, Any]) -> str:
    is_rbm = given["model"] == "rbm"
    if given["preset"] != "best":
        return "cd" if is_rbm else "two-step"
    if given.get("hidden", PRESETS["best"]["hidden"]) <= _EXACT_BY_DEFAULT_UP_TO:
        return "exact"
    return "pcd" if is_rbm else "guided"


def fill_from_preset(preset: str, overrides: dict[str, Any]) -> dict[str, Any]:
    """These settings, with the preset's values for the rest."""
    values = dict(PRESETS[preset])
    # A size given without its final value is meant to stay constant.
    for name in ("batch_size", "chain_length"):
        if name in overrides or f"final_{name}" not in values:
            values[f"final_{name}"] = overrides.get(name, values[name])
    values |= overrides
    values.setdefault("schedule_epochs", values["epochs"])
    return values
