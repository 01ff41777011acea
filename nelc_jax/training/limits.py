"""Refusing a run that cannot work, before anything is allocated or compiled."""

import os

from nelc_jax.data import Dataset
from nelc_jax.errors import NelcError
from nelc_jax.training.settings import Settings

_GIB = 2**30
_ASSUMED_MEMORY = 64 * _GIB


def _machine_memory() -> int:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return _ASSUMED_MEMORY


def check_run(settings: Settings, data: Dataset) -> None:
    if not isinstance(settings, Settings):
        raise NelcError(f"settings must be a nelc_jax.Settings, not {type(settings).__name__}.")
    _check_fits(settings, data.columns)


def _check_fits(settings: Settings, columns: int) -> None:
    """Raise if a rough count of the run's arrays exceeds the machine's memory."""
    batch = max(settings.batch_size, settings.final_batch_size)
    chains = batch if settings.gradient == "cd" else settings.chains
    states = chains * max(settings.chain_length, settings.final_chain_length)
    if settings.gradient == "exact":
        states *= 2**settings.hidden
    # Parameters and mean squares, in four copies while a checkpoint is written.
    members = 4 * settings.models * columns * (4 * settings.hidden + 4 + settings.chains)
    workspace = 4 * ((batch + states) * columns + batch * states)
    history = 16 * settings.models * settings.epochs
    needed, available = 4 * (members + workspace + history), _machine_memory()
    if needed > available:
        raise NelcError(
            f"This run needs about {needed / _GIB:,.0f} GiB of memory and the limit is the "
            f"machine's {available / _GIB:,.0f} GiB ({settings.models:,} models, "
            f"{settings.hidden:,} hidden units, {columns:,} columns, batches of {batch:,}, "
            f"{states:,} chain states a step, {settings.epochs:,} epochs). Reduce one of these."
        )
