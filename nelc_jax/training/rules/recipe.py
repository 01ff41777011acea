"""The record that tells a run all it needs of a gradient rule."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from jaxtyping import Array, PyTree

from nelc_jax.models.params import Params
from nelc_jax.training.batches import TrainingRows
from nelc_jax.training.rules.common import Rule
from nelc_jax.training.settings import MAX_HIDDEN, Settings
from nelc_jax.training.sizing import DataSize
from nelc_jax.training.step import fresh_chains

FLOAT_BYTES = 4
Values = dict[str, Any]  # Of settings, by name.


class Moment(NamedTuple):
    """Where a run stands in its schedule."""

    step: Array
    chain_length: int
    rate_fraction: Array  # the learning rate over its largest value
    power: Array  # of p(x | z), for rules that temper their inference


class Memory(NamedTuple):
    kept: int  # bytes of a member's state
    states: int  # chain states that a step compares with its batch


def chain_memory(settings: Settings, units: int, states_each: int = 1) -> Memory:
    """Of persistent chains, each step of which gives so many states."""
    length = max(settings.chain_length, settings.final_chain_length)
    return Memory(FLOAT_BYTES * settings.chains * units, states_each * settings.chains * length)


def _persistent_chains(key: Array, params: Params, settings: Settings) -> PyTree:
    return fresh_chains(key, params, settings.chains)


class Recipe(NamedTuple):
    """One gradient rule. What it leaves out is as for a rule that keeps only persistent chains."""

    step: Callable[[Settings, Moment], Rule]
    # The starting parameters, from the usual ones.
    prepare: Callable[[Params, TrainingRows], Params] = lambda params, data: params
    # The state that the rule keeps between steps.
    start: Callable[[Array, Params, Settings], PyTree] = _persistent_chains
    # Each array of that state under its name in a checkpoint. Released names cannot change.
    names: Callable[[PyTree], dict[str, Array]] = lambda chains: {"chains": chains}
    # From the settings and the number of visible units.
    memory: Callable[[Settings, int], Memory] = chain_memory
    # Values in place of the preset's: from the given settings and the preset's own values,
    defaults: Callable[[Values, Values], Values] = lambda given, preset: {}
    # and once the data are known, from the given settings and the data's size, for `best`.
    sized: Callable[[Values, DataSize], Values] = lambda given, size: {}
    # The mean of z on which the optimiser centres the decoder, if the state has one.
    occupancy: Callable[[PyTree], Array | None] = lambda state: None
    # Settings that mean nothing to it: the value that each must keep, and the reason.
    unused: Mapping[str, tuple[Any, str]] = {}
    sparse_encoder: bool = False  # Whether the penalty on it is the decoder's lasso, or a ridge.
    most_hidden: int = MAX_HIDDEN
    fewest_chains: int = 1


def named_fields(group: str, record: Any) -> dict[str, Array]:
    return {f"{group}.{name}": array for name, array in record._asdict().items()}
