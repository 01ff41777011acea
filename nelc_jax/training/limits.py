"""Refusing a run that cannot work, before anything is allocated or compiled."""

import math
from typing import NamedTuple

from nelc_jax.data import Dataset
from nelc_jax.data.folds import folds_for
from nelc_jax.data.steps import checked_steps
from nelc_jax.errors import NelcError
from nelc_jax.models.chain import worth_mapping
from nelc_jax.models.past import past_blocks
from nelc_jax.parallel import devices
from nelc_jax.parallel.devices import allowed_memory
from nelc_jax.training.balance.newton import walk_bytes
from nelc_jax.training.rules.guided import KEPT_STEPS
from nelc_jax.training.rules.ordered import SUMMED_UP_TO
from nelc_jax.training.settings import Settings, all_models, for_order
from nelc_jax.training.sizing import DataSize, for_data, size_of

_GIB = 2**30
_FLOAT_BYTES = 4
_TPU_LANES = 128
_MOST_RUNS_AT_ONCE = 200  # Each holds a lock, and a process may have as few as 256 files open.
_MOST_MODELS_AT_ONCE = 10_000


def plan_run(
    settings: Settings,
    data: Dataset,
    test: Dataset | None = None,
    processes: int = 1,
    size: DataSize | None = None,
) -> Settings:
    """Return the settings of a new run on these data, or refuse one that cannot work."""
    settings, size = for_order(settings, data.sequences is not None), size or size_of(data)
    needs_folds = data.sequences is not None and test is None
    settings = for_data(settings, size, folds_for(checked_steps(data)) if needs_folds else 0)
    if data.sequences is not None and test is not None:
        checked_steps(test, f"The held-out part of {test.source}")
    if data.missing == data.bits.size:
        raise NelcError(f"Every entry of {data.source} is missing, so there is nothing to learn.")
    if settings.model == "rbm":
        for rows in filter(None, (data, test)):
            refuse_missing_for_rbm(rows)
    check_run(settings, data, processes)
    return settings


def refuse_missing_for_rbm(data: Dataset) -> None:
    if count := data.missing:
        name = "the data have" if data.source == "memory" else f"{data.source} has"
        raise NelcError(
            f"An RBM takes no missing entries, and {name} {count:,}. Its encoder needs whole "
            "rows; the model nelc sums over what is missing."
        )


class _RuleSize(NamedTuple):
    kept: int  # bytes of the rule's state
    states: int  # chain states that a step compares with its batch


def _rule_size(settings: Settings, units: int) -> _RuleSize:
    chains, hidden = settings.chains, settings.hidden
    length = max(settings.chain_length, settings.final_chain_length)
    kept = _FLOAT_BYTES * chains * units
    match settings.gradient:
        case "exact":
            return _RuleSize(kept, 2**hidden * chains * length)
        case "cd":  # Each row of a batch starts a chain.
            return _RuleSize(kept, max(settings.batch_size, settings.final_batch_size) * length)
        case "guided":  # The recognition network with its mean squares, and a pool of bytes.
            pooled = KEPT_STEPS * chains
            kept += _FLOAT_BYTES * hidden * (2 * units + pooled) + pooled * units
            return _RuleSize(kept, pooled)
        case "ordered":  # A longer past has weights, with their mean squares.
            blocks, states = len(past_blocks(settings.past)), 2 ** min(hidden, SUMMED_UP_TO)
            kept = _FLOAT_BYTES * hidden * (1 + 2 * units * (blocks - 1))
            return _RuleSize(kept, states)
    return _RuleSize(kept, chains * length)


def _member_bytes(settings: Settings, units: int) -> tuple[int, int]:
    """Estimate what one member keeps, and what it works with during a step."""
    batch = max(settings.batch_size, settings.final_batch_size)
    kept, states = _rule_size(settings, units)
    # Its parameters, their mean squares and what its rule keeps.
    member = _FLOAT_BYTES * units * (4 * settings.hidden + 4) + kept
    workspace = 4 * _FLOAT_BYTES * ((batch + states) * units + batch * states)
    if settings.past > 1:  # Each row has its past, and if states are summed its own decoder.
        decoded = states if settings.hidden <= SUMMED_UP_TO else 0
        workspace += 2 * _FLOAT_BYTES * batch * units * (settings.past + decoded)
    return member, max(workspace, settings.balance * walk_bytes(settings.hidden, units))


def accelerator_bytes(settings: Settings, data: Dataset, members: int) -> int:
    """Estimate an accelerator's memory. It steps all members at once, beside a copy."""
    units, length = data._coding.units, max(settings.chain_length, settings.final_chain_length)
    member, workspace = _member_bytes(settings, units)
    chains = _rule_size(settings, units).states // length
    if worth_mapping(settings.hidden, length, chains):  # The drawn rows take a byte an entry.
        workspace = max(workspace, chains * length * 2**settings.hidden * units)
    # A TPU copies the rows into a layout of its own, in which each fills whole registers.
    copy = (
        data.rows * -(-data.columns // _TPU_LANES) * _TPU_LANES
        if devices.platform() == "tpu"
        else 0
    )
    return data.bits.nbytes + copy + members * (2 * member + workspace)


def host_bytes(settings: Settings, data: Dataset) -> int:
    """Estimate what the leader holds of a member, in four copies while it writes a checkpoint."""
    units = data._coding.units
    params = units * (1 + len(past_blocks(settings.past))) * (settings.hidden + 1)
    recorded = 4 * settings.epochs + len(settings.snapshots) * params
    return 4 * (_member_bytes(settings, units)[0] + _FLOAT_BYTES * recorded)


def runs_at_once(settings: Settings, data: Dataset) -> int:
    """Count the runs like this one that are best trained as one ensemble."""
    if not devices.on_accelerator():
        return 1
    models, used = all_models(settings), devices.own_devices()
    room = (used[0].memory_stats() or {}).get("bytes_limit", math.inf) * len(used)
    fit = min(
        room / accelerator_bytes(settings, data, models),
        allowed_memory()[0] / (models * host_bytes(settings, data)),
    )
    # Half, since these estimates are rough.
    return max(int(min(fit / 2, _MOST_RUNS_AT_ONCE, _MOST_MODELS_AT_ONCE / models)), 1)


def check_run(settings: Settings, data: Dataset, processes: int = 1) -> None:
    """Raise if a snapshot would never be taken, or the run's arrays would exceed a memory."""
    total = settings.epochs * settings.steps_per_epoch
    if (last := max(settings.snapshots, default=0)) > total:
        raise NelcError(
            f"A snapshot at step {last:,} is beyond the run's {total:,} steps. Ask for earlier "
            "ones, or for more epochs."
        )
    batch = max(settings.batch_size, settings.final_batch_size)
    states = _rule_size(settings, data._coding.units).states
    workspace = _member_bytes(settings, data._coding.units)[1]
    models = all_models(settings)
    on_host = data.bits.nbytes + models * host_bytes(settings, data)

    own_members = -(-models // processes)
    used = devices.own_devices()[:own_members]
    needs = []
    if used[0].platform == "cpu":
        on_host += data.bits.nbytes + len(used) * workspace
    elif limit := (used[0].memory_stats() or {}).get("bytes_limit"):
        on_device = accelerator_bytes(settings, data, -(-own_members // len(used)))
        needs.append((on_device, limit, used[0].platform.upper()))
    for needed, available, owner in (*needs, (on_host, *allowed_memory())):
        if needed > available:
            raise NelcError(
                f"This run needs about {needed / _GIB:,.1f} GiB of memory and the limit is the "
                f"{owner}'s {available / _GIB:,.1f} GiB ({settings.models:,} models, "
                f"{settings.hidden:,} hidden units, {data.rows:,} rows of {data.columns:,} "
                f"columns, batches of {batch:,}, {states:,} chain states a step, "
                f"{settings.epochs:,} epochs, {len(settings.snapshots)} snapshots). Reduce one of "
                "these."
            )
