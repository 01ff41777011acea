"""From a table with a row for each sample to a Dataset: choose the columns, and encode them."""

from dataclasses import replace

import numpy as np

from nelc_jax.coding import MISSING, has_missing
from nelc_jax.data.beside import attach
from nelc_jax.data.bits import encode_bits
from nelc_jax.data.categories import encode_categories
from nelc_jax.data.columns import Roles, find_roles
from nelc_jax.data.dataset import Dataset
from nelc_jax.data.how_read import HowRead
from nelc_jax.data.options import Options
from nelc_jax.data.order import with_order
from nelc_jax.data.orientation import question_orientation
from nelc_jax.data.packed import unpacked
from nelc_jax.io.limits import check_size
from nelc_jax.io.notes import counted, listing, note, warn
from nelc_jax.io.spelling import as_row_names, is_bit
from nelc_jax.io.table import Table


def assemble(table: Table, options: Options, suffix: str, before: HowRead) -> Dataset:
    """`before` holds what has been decided so far."""
    roles = find_roles(table, options, suffix)
    values = unpacked(table.select(roles.data), options)
    check_size(values.cells.shape)
    encode = encode_categories if _holds_categories(values, options) else encode_bits
    dataset = encode(values, roles, options)
    names = table.row_names
    if (at := roles.index) is not None:
        names = as_row_names(table.texts(at), table.column_names[at] if table.column_names else "")
    how_read = before._replace(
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
    places = table.places
    if len(values.empty_lines):
        dataset, places = _with_empty_rows(dataset, roles, options)
    if options.is_ordered:
        dataset = with_order(dataset, table, places)
    if not (table.is_all_data or table.lengths or (roles.index == 1 and 0 in roles.dropped)):
        question_orientation((dataset.rows, *(table.sample_shape or [dataset.columns])), options)
    for noun, column in roles.beside.items():
        dataset = attach(dataset, noun, table.select([column]))
    return dataset


def _holds_categories(values: Table, options: Options) -> bool:
    """They are asked for or declared, unless a frame's categories are only bits."""
    if values.is_all_data:
        return bool(values.categories)
    declared = set[str]().union(*set(values.categories.values()))
    are_bits = all(is_bit(symbol) or options.spelling.is_missing(symbol) for symbol in declared)
    return options.wants_categories or not (are_bits or options.takes_any_number)


def _with_empty_rows(
    dataset: Dataset, roles: Roles, options: Options
) -> tuple[Dataset, np.ndarray]:
    """Bare separators are a row where other entries are missing too, and otherwise litter."""
    table, has_holes = roles.table, has_missing(dataset.bits)
    assert table.places is not None
    lines = np.asarray(table.empty_lines)
    rows = np.searchsorted(table.places, lines)
    # Spreadsheets leave empty rows around a table, but among its rows they are lost samples.
    first = 0 if table.column_names or has_holes else 1
    is_inner = ((first <= rows) & (rows < dataset.rows)) | options.verbatim
    is_kept = is_inner & ((options.verbatim or has_holes) and not roles.beside)
    if len(lost := lines[(is_inner | has_holes) & ~is_kept]):
        dropped = counted(len(lost), "row")
        warn(f"Dropped {dropped} in which every value is missing: line {listing(lost, most=5)}.")
    if not is_kept.any():
        return dataset, table.places
    rows = rows[is_kept]
    names = dataset.row_names and tuple(np.insert(np.array(dataset.row_names, object), rows, ""))
    dataset = replace(dataset, bits=np.insert(dataset.bits, rows, MISSING, 0), row_names=names)
    return dataset, np.insert(table.places, rows, lines[is_kept])


def _image_shape(shape: tuple[int, ...]) -> tuple[int, int] | None:
    sides = shape if len(shape) == 2 else [size for size in shape if size > 1]
    if len(sides) == 2:
        note(f"Read as a stack of images of {sides[0]} x {sides[1]}.")
        return sides[0], sides[1]
    if shape:
        note(f"Each sample, of shape {shape}, was flattened to one row.")
    return None
