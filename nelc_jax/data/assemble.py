"""From a table of samples to a Dataset: set its other columns aside, order its rows and encode."""

from dataclasses import replace

import numpy as np

from nelc_jax.coding import MISSING, has_missing
from nelc_jax.data.columns import Roles, find_roles
from nelc_jax.data.dataset import Dataset
from nelc_jax.data.encoding import encode_bits, encode_categories
from nelc_jax.data.events import bin_events
from nelc_jax.data.how_read import HowRead
from nelc_jax.data.keys import keys_in
from nelc_jax.data.levels import encode_levels
from nelc_jax.data.metadata import attach
from nelc_jax.data.options import Options
from nelc_jax.data.order import find_order, put_in_order
from nelc_jax.data.orientation import question_orientation, unpack_bits
from nelc_jax.io.notes import counted, listing, note, warn
from nelc_jax.io.spelling import as_row_names, is_bit
from nelc_jax.io.table import Table, check_size


def assemble(
    table: Table, options: Options, suffix: str = "", before: HowRead | None = None
) -> Dataset:
    """Make a Dataset of a table with a row for each sample. `before` has the earlier decisions."""
    keys, before = keys_in(table, options), before or HowRead()
    if options.events is not None or any(key.noun == "events" for key in keys):
        return bin_events(table, keys, options)
    roles = find_roles(
        table, options, suffix, frozenset(key.column for key in keys if key.column is not None)
    )
    names = table.row_names
    if (at := roles.index) is not None:
        names = as_row_names(table.texts(at), table.column_names[at] if table.column_names else "")
    if order := find_order(roles, keys, names, options) if options.is_ordered else None:
        roles = order.roles
    values = unpack_bits(table.select(roles.data), options)
    check_size(values.cells.shape)
    dataset = _encode(values, roles, options)
    how_read = before._replace(
        dropped_samples=table.dropped_samples or before.dropped_samples,
        levels=dataset._how_read.levels,
        edges=dataset._how_read.edges,
        time_axis=before.time_axis if options.time_axis is None else int(options.time_axis),
        cut=dataset._how_read.cut or before.cut,
        index_column=table.index_name or before.index_column,
        missing=tuple(dict.fromkeys((*before.missing, *table.missing, *options.spelling.marks))),
        transpose=bool(options.transpose) or before.transpose,
        column_axis=before.column_axis if options.column_axis is None else int(options.column_axis),
        **table.sites,
    )
    dataset = replace(
        dataset,
        column_names=values.column_names,
        row_names=names,
        image_shape=_image_shape(values.sample_shape),
        _how_read=roles.recorded(how_read),
    )
    if order:
        dataset = put_in_order(dataset, order, options)
    if len(values.empty_lines):
        dataset = _with_empty_rows(dataset, roles, options)
    if not (table.is_all_data or table.lengths or (roles.index == 1 and 0 in roles.dropped)):
        question_orientation((dataset.rows, *(table.sample_shape or [dataset.columns])), options)
    for noun, column in roles.metadata.items():
        dataset = attach(dataset, noun, table.select([column]))
    for noun, choice in options.chosen_columns.items():
        if noun not in roles.metadata and choice in table.beside:
            dataset = attach(dataset, noun, table.beside[str(choice)]())
    return dataset


def _encode(values: Table, roles: Roles, options: Options) -> Dataset:
    if options.level_count and not values.is_all_data:
        return encode_levels(values, roles, options)
    encode = encode_categories if _holds_categories(values, options) else encode_bits
    return encode(values, roles, options)


def _holds_categories(values: Table, options: Options) -> bool:
    """Tell whether categories are asked for, or declared and more than bits."""
    if values.is_all_data:
        return bool(values.categories)
    declared = set[str]().union(*set(values.categories.values()))
    are_bits = all(is_bit(symbol) or options.spelling.is_missing(symbol) for symbol in declared)
    return options.wants_categories or not (are_bits or options.takes_any_number)


def _with_empty_rows(dataset: Dataset, roles: Roles, options: Options) -> Dataset:
    """Restore lines of bare separators as rows, if other entries are missing too."""
    table, is_incomplete = roles.table, has_missing(dataset.bits)
    assert table.places is not None
    lines = np.asarray(table.empty_lines)
    rows = np.searchsorted(table.places, lines)
    # Spreadsheets leave empty rows around a table, but among its rows they are lost samples.
    first = 0 if table.column_names or is_incomplete else 1
    is_inner = ((first <= rows) & (rows < dataset.rows)) | options.verbatim
    is_kept = is_inner & (
        (options.verbatim or is_incomplete) and not (roles.metadata or roles.keys)
    )
    if len(lost := lines[(is_inner | is_incomplete) & ~is_kept]):
        dropped = counted(len(lost), "row")
        warn(f"Dropped {dropped} in which every value is missing: line {listing(lost, most=5)}.")
    if not is_kept.any():
        return dataset
    rows = rows[is_kept]
    names = dataset.row_names and tuple(np.insert(np.array(dataset.row_names, object), rows, ""))
    dataset = replace(dataset, bits=np.insert(dataset.bits, rows, MISSING, 0), row_names=names)
    if dataset._reals is not None:
        dataset = replace(dataset, _reals=np.insert(dataset._reals, rows, np.nan, 0))
    if dataset.sequences is None or dataset._times is None:
        return dataset
    # Each follows the row above it, so that it can be imputed from that.
    above = np.maximum(rows - 1, 0)
    sequences = np.insert(dataset.sequences, rows, dataset.sequences[above])
    times = np.insert(dataset._times, rows, dataset._times[above] + np.where(rows, 1, -1))
    return replace(dataset, sequences=sequences, _times=times)


def _image_shape(shape: tuple[int, ...]) -> tuple[int, int] | None:
    sides = shape if len(shape) == 2 else [size for size in shape if size > 1]
    if len(sides) == 2:
        note(f"Read as a stack of images of {sides[0]} x {sides[1]}.")
        return sides[0], sides[1]
    if shape:
        note(f"Each sample, of shape {shape}, was flattened to one row.")
    return None
