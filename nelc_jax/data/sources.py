"""From a source to a Dataset: get a table, choose its columns and encode them."""

import os
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from importlib import resources
from typing import Any

import numpy as np

from nelc_jax.coding import MISSING, has_missing
from nelc_jax.data.columns import Roles, find_roles
from nelc_jax.data.dataset import DESCRIPTION_KEY, Dataset, dataset_from_arrays
from nelc_jax.data.encoding import encode_bits, encode_categories
from nelc_jax.data.events import bin_events
from nelc_jax.data.how_read import HowRead, bit_symbols
from nelc_jax.data.keys import keys_in
from nelc_jax.data.levels import encode_levels
from nelc_jax.data.metadata import attach
from nelc_jax.data.options import KEYS, Options, is_a_name
from nelc_jax.data.order import find_order, order_dataset, put_in_order
from nelc_jax.data.orientation import (
    dropped_samples,
    orient,
    question_orientation,
    unpack_bits,
    with_axes,
)
from nelc_jax.data.parts import are_files, are_series, are_tables, without_cell
from nelc_jax.io.files import open_file
from nelc_jax.io.layout import without_totals
from nelc_jax.io.memory import table_in_memory
from nelc_jax.io.notes import counted, listing, note, refusal, taking_notes, warn
from nelc_jax.io.spelling import as_row_names, is_bit
from nelc_jax.io.table import (
    Contents,
    Table,
    Words,
    as_column,
    check_size,
    reporting_damage,
    stack_tables,
    table_of_columns,
)

# name: (split, digits 0 to n - 1, the first so many images of each or None for all)
_SUBSETS = {
    "mnist-012": ("train", 3, 1000),
    "mnist-5k": ("train", 10, 500),
    "mnist": ("train", 10, None),
    "mnist-test": ("test", 10, None),
}
BUILT_IN_NAMES = tuple(_SUBSETS)


def read_source(source: Any, options: Options) -> Dataset:
    """Read all that the source holds, and order it. Labels given apart from it are left."""
    try:
        if isinstance(source, str) and source in BUILT_IN_NAMES:
            return _from_memory(load_mnist(source), options)
        if isinstance(source, str | os.PathLike):
            return _from_file(os.fsdecode(source), options)
        if are_files(source):
            return _from_files(list(map(os.fsdecode, source)), options)
        return _from_memory(source, options)
    except MemoryError:
        raise refusal("there is not enough memory. Use fewer rows or columns.") from None


def _open(path: str, options: Options) -> AbstractContextManager[Contents]:
    if not os.path.lexists(os.path.expanduser(path)):  # noqa: PTH111
        raise refusal(f"there is no such file. The built-in names are {', '.join(BUILT_IN_NAMES)}.")
    return open_file(path, options.array, options.hints())


def _from_file(path: str, options: Options) -> Dataset:
    with _open(path, options) as contents:
        if DESCRIPTION_KEY in contents.entries:  # The rows of a run folder.
            with reporting_damage():
                arrays = {name: entry.load().cells for name, entry in contents.entries.items()}
                saved = dataset_from_arrays(arrays, path)
            return _from_memory(saved, options)
        table, options = _table_in(contents, options)
        return assemble(table, options, contents.suffix)


def _from_files(paths: list[str], options: Options) -> Dataset:
    """Read several files as one, so that a threshold, levels or categories are the same for all."""
    if not options.is_ordered:
        raise refusal(
            "several files are read as the sessions of a recording, which needs `ordered=True`. "
            "Join other tables into one file."
        )
    if len(set(map(os.path.realpath, paths))) < len(paths):
        raise refusal("a file is given twice, so its steps would count twice.")
    tables = []
    for path in paths:
        with taking_notes(path) as notes, _open(path, options) as contents:
            table, own = _table_in(contents, options)
            # A mapped file would stay open, and there may be thousands.
            tables.append(replace(table, cells=table.cells.copy()))
        for notice, is_warning in notes.items():
            note(f"In {path}: {notice}" if is_warning else notice, is_warning)
    _question_parts(tables, options)
    return assemble(stack_tables(tables, paths), own, contents.suffix)


def _table_in(contents: Contents, options: Options) -> tuple[Table, Options]:
    """The file's table with a row for each sample, and the options that are left to apply."""
    beside = _take_named_arrays(contents, options)
    if cell := contents.series(contents.choice) if options.is_ordered else []:
        note(f"Read {cell[0]} to {cell[-1]}, each as a sequence.")
        with reporting_damage():
            tables = [contents.entries[name].load() for name in cell]
        table, options = _stack(tables, cell, options)
    else:
        events = dict([*options.inherited_keys, *options.chosen_keys]).get("events")
        is_elsewhere = options.shared and options.expected and not contents.named(contents.choice)
        if events in beside:  # Their times and units are then all that there is to read.
            return replace(as_column(beside[str(events)]), beside=_lazy(beside)), options
        table = contents.load(None if is_elsewhere else contents.choice)
        options = with_axes(options, table, contents.suffix)
        table, options = _as_samples(table, options, contents.suffix)
    return replace(table, beside={**table.beside, **_lazy(beside)}), options


def _lazy(tables: dict[str, Table]) -> dict[str, Callable[[], Table]]:
    return {name: partial(tables.__getitem__, name) for name in tables}


def _take_named_arrays(contents: Contents, options: Options) -> dict[str, Table]:
    """Load the arrays that are chosen as labels or the like, and strike them from the contents."""
    arrays: dict[str, Table] = {}
    if len(contents.entries) < 2 or contents.noun != "array":
        return arrays
    chosen = [*options.chosen_columns.items(), *options.chosen_keys]
    for noun, choice in [*chosen, *options.inherited_keys]:
        for part in str(choice).split(",") if not contents.named(choice) else [str(choice)]:
            if len(names := contents.named(part)) == 1:
                arrays[part] = contents.load(names[0])
                del contents.entries[names[0]]
            elif noun in KEYS and (cell := contents.series(part)):  # Such as each trial's times.
                with reporting_damage():
                    columns = [as_column(contents.entries.pop(name).load()) for name in cell]
                arrays[part] = stack_tables(columns, cell)
            elif (
                (noun, choice) in chosen
                and is_a_name(part)
                and part not in arrays
                and not (options.shared and options.expected)
            ):
                raise refusal(
                    f"`{noun}=` is {choice!r}, which is neither an array nor a file. "
                    f"The arrays are {contents.describe()}."
                )
    return arrays


def _from_memory(source: Any, options: Options) -> Dataset:
    if options.array is not None:
        raise refusal(f"it has no named arrays, so leave out `array={options.array!r}`.")
    if isinstance(source, Dataset):
        return _from_dataset(source, options)
    if not options.is_ordered:
        return assemble(*_as_samples(table_in_memory(source, options.hints()), options))
    source = without_cell(source)
    if are_tables(source) or are_series(source, options):
        return _from_sequences(source, options)
    table = table_in_memory(source, options.hints())
    return assemble(*_as_samples(table, with_axes(options, table)))


def _as_samples(table: Table, options: Options, suffix: str = "") -> tuple[Table, Options]:
    """Leave out totals and find the samples. What is left of `drop` then refers to variables."""
    if table.cells.ndim == 2 and not table.is_all_data:
        table = without_totals(table, options.metadata_lines)
    of_samples = dropped_samples(table, options) if options.transposes else {}
    drop = [choice for at, choice in enumerate(options.drop) if at not in of_samples]
    return orient(table, options, suffix), replace(options, drop=drop)


def _stack(tables: list[Table], titles: list[str], options: Options) -> tuple[Table, Options]:
    """Stack the tables of a list or a cell, each of which is one sequence."""
    options = with_axes(options, tables[0])
    is_one_variable = options.expected is None or options.expected.columns == 1
    if is_one_variable and not options.is_told_its_axes and {one.rows for one in tables} == {1}:
        options = replace(options, transpose=True)  # As in MATLAB, which has no other vectors.
    tables = [orient(table, options, is_one_sequence=True) for table in tables]
    _question_parts(tables, options)
    return stack_tables(tables, titles), options


def _question_parts(tables: list[Table], options: Options) -> None:
    is_plain = not (tables[0].lengths or tables[0].column_names)
    if is_plain and len({table.cells.shape for table in tables}) == 1:
        question_orientation(
            (tables[0].rows, *(tables[0].sample_shape or [tables[0].width])), options
        )


def _from_sequences(sources: Sequence[Any], options: Options) -> Dataset:
    """Read several tables as one, so that a threshold or categories are found for all alike."""
    tables = []
    for number, source in enumerate(sources, 1):
        if not isinstance(source, Dataset):
            table = table_in_memory(source, options.hints())
        elif source.labels is source.weights is source.sequences is None:
            table = _table_of(source)
        else:
            problem = f"sequence {number} has labels, weights or an order of its own."
            raise refusal(f"{problem} Give one table, with sequences=.")
        tables.append(table)
    table, options = _stack(tables, [f"sequence {at + 1}" for at in range(len(tables))], options)
    if not isinstance(first := sources[0], Dataset):
        return assemble(table, options)
    dataset = assemble(table, _for_codes(first, options), before=first._how_read)
    shape = None if options.drop or options.transposes else first.image_shape
    return replace(dataset, convention=first.convention, image_shape=shape)


def _table_of(data: Dataset) -> Table:
    """The entries as text, so that their columns can be chosen or transposed as any others."""
    if data._how_read.levels:
        raise refusal("these data are in levels already. Choose and join them with their source.")
    symbols = data.categories or (bit_symbols("binary"),) * data.columns
    pairs = zip(symbols, data.bits.T, strict=True)
    return replace(
        table_of_columns([Words([*own, ""], np.minimum(codes, len(own))) for own, codes in pairs]),
        column_names=data.column_names,
        row_names=data.row_names,
        index_name=data._how_read.index_column,
        categories=dict(enumerate(data.categories or ())),
        is_all_data=True,
    )


def _for_codes(data: Dataset, options: Options) -> Options:
    """Drop the options that only raw values need, since a Dataset's entries are not read again."""
    if options.threshold is not None or options.index_column:
        warn("These data are bits already: the threshold and index column do not apply.")
    if options.expected is None and (options.alphabet or (options.missing and not data.categories)):
        warn("These data were read already: missing marks and an alphabet do not apply.")
    if options.levels is not None or options.events is not None:
        raise refusal(
            "these data were read already. Give `levels=` or `events=` with their source."
        )
    expected, missing = options.expected, options.missing if data.categories else ()
    expected = expected and expected._replace(
        how_read=expected.how_read._replace(cut=None, missing=())
    )
    return replace(options, threshold=None, alphabet=None, missing=missing, expected=expected)


def _from_dataset(data: Dataset, options: Options) -> Dataset:
    options = _for_codes(data, options)
    is_wider = options.expected and data.columns > options.expected.columns
    if not (
        options.drop or options.transposes or options.missing or options.chosen_columns or is_wider
    ):
        return order_dataset(data, options) if options.is_ordered else data
    if options.transposes:  # The rows' labels, weights and order cannot follow.
        before = data._how_read.without_clock()
        new = assemble(*_as_samples(_table_of(data), options), before=before)
        return replace(new, convention=data.convention, notices=data.notices)
    data = order_dataset(data, options) if options.is_ordered else data
    unordered: dict[str, Any] = dict.fromkeys((*KEYS, "time_axis")) | {"consecutive": False}
    new = assemble(
        _table_of(data), replace(options, ordered=False, **unordered), before=data._how_read
    )
    shape = data.image_shape if new.columns == data.columns else None
    return replace(
        data,
        bits=new.bits,
        categories=new.categories,
        column_names=new.column_names,
        image_shape=shape,
        _how_read=new._how_read,
    )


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


def load_mnist(name: str) -> Dataset:
    """One of BUILT_IN_NAMES, with its images in the order of the original files."""
    split, digits, per_digit = _SUBSETS[name]
    with (resources.files(__package__) / "mnist.npz").open("rb") as file, np.load(file) as arrays:
        packed, labels = arrays[f"{split}_bits"], arrays[f"{split}_labels"]
    by_digit = [np.flatnonzero(labels == digit)[:per_digit] for digit in range(digits)]
    chosen = np.sort(np.concatenate(by_digit))
    return Dataset(
        bits=np.unpackbits(packed[chosen], axis=1),
        labels=labels[chosen].astype(np.int32),
        class_names=tuple(str(digit) for digit in range(digits)),
        image_shape=(28, 28),
        source=name,
        notices=("Bundled MNIST: a pixel is 1 where its grey level is above 127.",),
    )
