"""Every training setting, declared once. The command line is derived from this class."""

import math
import numbers
from collections.abc import Iterable
from dataclasses import InitVar, asdict, dataclass, fields
from itertools import islice
from typing import Any, Literal, get_args, get_origin

import numpy as np

from nelc_jax import migrations
from nelc_jax.data.folds import FOLDS
from nelc_jax.errors import NelcError, option
from nelc_jax.migrations import LATER_SETTINGS
from nelc_jax.training.presets import (
    GRADIENTS,
    MOST_HIDDEN_FOR_EXACT,
    UNUSED_BY_ORDERED,
    default_gradient,
    fill_from_preset,
)


class _FromPreset:
    def __repr__(self) -> str:
        return "from the preset"


class _Unnamed(str):
    """A default that shows as its value, and can be told from the same value given."""


_FROM_PRESET: Any = _FromPreset()
_PAPER_BY_DEFAULT: Any = _Unnamed("paper")

MAX_HIDDEN = 1024
MAX_PAST = 256
_MAX_STEPS = 2**31 - 1
_MOST_SNAPSHOTS = 200
_OF_RECORDINGS = "lag", "past", "folds"

# Inclusive bounds. An integer setting that is not listed may be 1 to a million.
_RANGES: dict[str, tuple[float, float]] = {
    "models": (1, 10_000),
    "hidden": (1, MAX_HIDDEN),
    "seed": (0, 2**32 - 1),
    "monitor_every": (0, 10**6),
    "learning_rate": (1e-12, math.inf),
    "final_rate_fraction": (0, 1),
    "rms_decay": (0, 0.999999),
    "rms_eps": (1e-30, math.inf),
    "init_scale": (0, math.inf),
    "encoder_rate_fraction": (0, math.inf),
    "hidden_offset": (0, 1),
    "penalty": (0, math.inf),
    "initial_power": (0.001, 1),
    "sweeps": (1, 1000),
    "hidden_bias": (-30, 30),
    "warmup": (0, 1),
    "echo": (0, 0.9),
    "sparsity": (0, 30),
    "memory": (1, math.inf),
    "past": (1, MAX_PAST),
    "folds": (0, FOLDS),
}


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How to train. Whatever is left out comes from the preset, also after `replace`.

    Parameters
    ----------
    preset
        The paper's main run, its run with 24 hidden units, or our best recipe for any data.
        A recording gets best unless one is named.
    model
        The nonequilibrium model, or a restricted Boltzmann machine.
    gradient
        two-step (the paper's), exact, posterior or guided for nelc; cd, pcd or exact for an RBM.
        A recording gets ordered.
    models
        Number of independent members in the ensemble.
    hidden
        Number of hidden units, L.
    epochs
        Number of epochs.
    seed
        With a member's index, fixes all its random numbers.
    steps_per_epoch
        Gradient steps in an epoch.
    batch_size
        Rows in a batch. Constant unless final_batch_size is given too.
    final_batch_size
        The batch grows linearly to this size.
    chain_length
        Double steps of each chain per gradient step: T, or the k of CD-k.
    final_chain_length
        The chain length from halfway on.
    chains
        Persistent chains of each member; for nelc's exact gradient, draws for each state.
    learning_rate
        RMSprop's rate at the start.
    final_rate_fraction
        The rate falls along a cosine to this fraction of itself; 1 keeps it constant.
    encoder_rate_fraction
        The encoder's rate as a fraction of the decoder's.
    hidden_offset
        The optimiser sees the decoder as a function of z minus this; guided adds z's mean.
    penalty
        Strength of the guard against overfitting, scaled to the rows; 0 is none.
    initial_power
        For posterior and guided: the first power of p(x|z); nearer 1 below 20,000 rows.
    rms_decay
        Decay of RMSprop's mean square.
    rms_eps
        Added to RMSprop's mean square, inside the root.
    init_scale
        The decoder's weights start with a standard deviation of this over sqrt(D + L).
    bias_from_data
        Start the visible biases at the data's log-odds instead of zero.
    monitor_every
        Epochs between measurements of log-likelihood and entropy production; 0 for none.
    schedule_epochs
        Epochs over which batch, chain and rate change; they are constant after. Default: epochs.
    sweeps
        For posterior, guided and ordered: Gibbs sweeps over each row's hidden state in a step.
    hidden_bias
        The hidden biases start here. Far below zero, the model learns a sparse code.
    warmup
        The share of the schedule over which the rate first rises from zero.
    echo
        For guided: the largest share of parents that are decoded from the row's own state.
    sparsity
        For guided: nats that inference pays for each unit on, if rows turn on over twenty.
    memory
        For guided: the chains are made to travel once they remember for more steps than this.
    bootstrap
        Each member weighs the rows at random, so that their spread includes the data's error.
        There are then at least 20 members, unless their number is given.
    balance
        Finally adjust the encoder, so that each cluster of rows is drawn as often as in the data.
    lag
        For a recording: a step goes from a row to the one so many rows later.
    past
        For a recording: the rows that the model remembers. 1 is the paper's model, and best
        chooses it from the data.
    folds
        For a recording: more models, which each leave out a quarter of the steps to judge their
        arrow of time. Default: 4 without test rows, or 1 if the recording is very long.
    snapshots
        Keep the parameters after these numbers of gradient steps, such as 0,1,2,4,8.

    Examples
    --------
    >>> nelc.Settings(preset="paper-large", models=4).hidden
    24
    """

    # Becomes the names of the settings that were given. Only `dataclasses.replace` passes it in.
    _names: InitVar[tuple[str, ...] | None] = None
    preset: Literal["paper", "paper-large", "best"] = _PAPER_BY_DEFAULT
    model: Literal["nelc", "rbm"] = "nelc"
    gradient: Literal["two-step", "exact", "posterior", "guided", "cd", "pcd", "ordered"] = (
        _FROM_PRESET
    )
    models: int = _FROM_PRESET
    hidden: int = _FROM_PRESET
    epochs: int = _FROM_PRESET
    seed: int = 0
    steps_per_epoch: int = _FROM_PRESET
    batch_size: int = _FROM_PRESET
    final_batch_size: int = _FROM_PRESET
    chain_length: int = _FROM_PRESET
    final_chain_length: int = _FROM_PRESET
    chains: int = _FROM_PRESET
    learning_rate: float = _FROM_PRESET
    final_rate_fraction: float = _FROM_PRESET
    encoder_rate_fraction: float = _FROM_PRESET
    hidden_offset: float = _FROM_PRESET
    penalty: float = _FROM_PRESET
    initial_power: float = _FROM_PRESET
    rms_decay: float = _FROM_PRESET
    rms_eps: float = _FROM_PRESET
    init_scale: float = _FROM_PRESET
    bias_from_data: bool = _FROM_PRESET
    monitor_every: int = _FROM_PRESET
    schedule_epochs: int = _FROM_PRESET
    sweeps: int = _FROM_PRESET
    hidden_bias: float = _FROM_PRESET
    warmup: float = _FROM_PRESET
    echo: float = _FROM_PRESET
    sparsity: float = _FROM_PRESET
    memory: float = _FROM_PRESET
    bootstrap: bool = _FROM_PRESET
    balance: bool = _FROM_PRESET
    lag: int = _FROM_PRESET
    past: int = _FROM_PRESET
    folds: int = _FROM_PRESET
    snapshots: tuple[int, ...] = _FROM_PRESET

    def __post_init__(self, _names: tuple[str, ...] | None) -> None:
        if _names is not None:
            raise NelcError(
                "dataclasses.replace would keep the values that were derived from the old "
                "settings. Use settings.replace(...), which derives them afresh."
            )
        given = {
            field.name: checked_setting(field.name, field.type, getattr(self, field.name))
            for field in fields(self)
            if not isinstance(getattr(self, field.name), _FromPreset)
        }
        unnamed = {"preset"} if isinstance(self.preset, _Unnamed) else set()
        object.__setattr__(self, "gradient", given.get("gradient") or default_gradient(given))
        for name, value in fill_from_preset(self.gradient, given).items():
            object.__setattr__(self, name, value)
        # An RBM's encoder is its decoder, and cannot be moved alone.
        object.__setattr__(self, "balance", self.balance and self.model != "rbm")
        object.__setattr__(self, "_names", tuple(name for name in given if name not in unnamed))
        self._check_combination()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(migrations.upgrade_settings(state))

    def replace(self, **changes: Any) -> "Settings":
        """Change some of the settings that were named, and derive the others afresh.

        >>> nelc.Settings(preset="best").replace(hidden=4).gradient
        'exact'
        """
        return Settings(**named_values(self) | changes)

    def _check_combination(self) -> None:
        if self.gradient not in GRADIENTS[self.model]:
            raise NelcError(
                f"The gradient {self.gradient} does not apply to the model {self.model}. "
                f"Choose one of: {', '.join(GRADIENTS[self.model])}."
            )
        if self.gradient == "exact" and self.hidden > (most := MOST_HIDDEN_FOR_EXACT[self.model]):
            raise NelcError(
                f"The exact gradient is limited to hidden <= {most}, not {self.hidden}. Choose "
                "another gradient."
            )
        if (self.model, self.gradient) == ("nelc", "exact") and self.chains < 2:
            raise NelcError("The exact gradient needs at least 2 draws for each state (chains).")
        for name, (value, reason) in UNUSED_BY_ORDERED.items():
            if self.gradient == "ordered" and getattr(self, name) != value:
                setting = option(name, getattr(self, name))
                raise NelcError(f"{setting} does not apply to a recording: {reason}. Leave it out.")
        if max(self.epochs, self.schedule_epochs) * self.steps_per_epoch > _MAX_STEPS:
            raise NelcError(f"epochs times steps_per_epoch must be at most {_MAX_STEPS:,}.")


def all_models(settings: Settings) -> int:
    """Count the members, and after them the models that each leave out a fold."""
    return settings.models + settings.folds


def named_settings(settings: Settings) -> tuple[str, ...]:
    """Return the names of the settings that were given, and not derived."""
    return vars(settings)["_names"]


def named_values(settings: Settings) -> dict[str, Any]:
    return {name: getattr(settings, name) for name in named_settings(settings)}


def stored_settings(values: dict[str, Any], named: Iterable[str]) -> Settings:
    """Build settings of exactly these values, whatever the preset would derive today."""
    settings = Settings(**LATER_SETTINGS | values)
    object.__setattr__(settings, "_names", tuple(name for name in values if name in set(named)))
    return settings


def for_order(settings: Settings, is_ordered: bool) -> Settings:
    """Give a recording its own gradient and by default `best`, or refuse what does not fit."""
    given = named_values(settings)
    if not is_ordered:
        unused = [
            name for name in _OF_RECORDINGS if getattr(settings, name) != LATER_SETTINGS[name]
        ]
        if settings.gradient == "ordered" or unused:
            setting = option(unused[0], given.get(unused[0])) if unused else "The ordered gradient"
            raise NelcError(f"{setting} needs rows in time order. Read them with `ordered=True`.")
        return settings
    if settings.model == "rbm":
        raise NelcError(
            "An RBM cannot fit a recording's order: its chain is reversible, so it has no arrow of "
            "time. Use the model nelc, or read the rows without an order."
        )
    if given.get("gradient", "ordered") != "ordered":
        raise NelcError(
            f"The {settings.gradient} gradient takes rows as independent. Leave it out: a "
            "recording has its own, ordered, which is exact up to 8 hidden units."
        )
    return settings.replace(preset=given.get("preset", "best"), gradient="ordered")


def with_epochs(settings: Settings, epochs: int) -> Settings:
    """Follow the same schedule for another number of epochs."""
    named = *named_settings(settings), "epochs", "schedule_epochs"
    return stored_settings(asdict(settings) | {"epochs": epochs}, named)


def checked_setting(name: str, kind: Any, value: Any) -> Any:
    """Return the value as a plain Python object, or say what the setting takes."""
    if get_origin(kind) is Literal or kind is bool:
        choices = get_args(kind) or (False, True)
        if value not in choices:
            raise NelcError(f"{name} must be one of {', '.join(map(str, choices))}, not {value!r}.")
        return choices[choices.index(value)]
    if get_origin(kind) is tuple:
        if isinstance(value, str | bytes) or not np.iterable(value):
            raise NelcError(f"{name} must be a list of steps, such as [1, 2, 4], not {value!r}.")
        if len(steps := list(islice(value, _MOST_SNAPSHOTS + 1))) > _MOST_SNAPSHOTS:
            raise NelcError(f"{name} takes at most {_MOST_SNAPSHOTS} steps.")
        each = f"Each step of {name}"
        return tuple(sorted({checked_number(each, step, int, 0, _MAX_STEPS) for step in steps}))
    return checked_number(name, value, kind, *_RANGES.get(name, (1, 10**6)))


def checked_number(name: str, value: Any, kind: type, low: float, high: float) -> Any:
    """Return `value` as an int or a finite float, or refuse it if it is out of bounds."""
    value = value.item() if getattr(value, "shape", None) == () else value  # NumPy's or JAX's
    family = numbers.Integral if kind is int else numbers.Real
    valid = isinstance(value, family) and not isinstance(value, bool)
    if not (valid and low <= value <= high and math.isfinite(value)):
        noun = "a whole number" if kind is int else "a finite number"
        bounds = f"of at least {low:,}" if math.isinf(high) else f"from {low:,} to {high:,}"
        raise NelcError(f"{name} must be {noun} {bounds}, not {value!r}.")
    return kind(value)
