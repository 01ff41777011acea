"""From a file, an array, a frame or a list of them to one table with a row for each sample."""

import os
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from importlib import resources
from typing import Any

import numpy as np

from nelc_jax.data.assemble import assemble
from nelc_jax.data.dataset import DESCRIPTION_KEY, Dataset, dataset_from_arrays
from nelc_jax.data.how_read import bit_symbols
from nelc_jax.data.options import KEYS, Options, is_a_name
from nelc_jax.data.order import order_dataset
from nelc_jax.data.orientation import dropped_samples, orient, question_orientation, with_axes
from nelc_jax.data.parts import are_files, are_series, are_tables, without_cell
from nelc_jax.io.contents import Contents, reporting_damage
from nelc_jax.io.files import open_file
from nelc_jax.io.layout import without_totals
from nelc_jax.io.memory import table_in_memory
from nelc_jax.io.notes import note, refusal, taking_notes, warn
from nelc_jax.io.table import Table, Words, as_column, stack_tables, table_of_columns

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
