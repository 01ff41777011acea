"""From a source to a Dataset: get a table, choose its columns and encode them."""

import os
from collections.abc import Sequence
from dataclasses import replace
from importlib import resources
from typing import Any

import numpy as np

from nelc_jax.coding import MISSING, has_missing
from nelc_jax.data.columns import Roles, find_roles
from nelc_jax.data.dataset import DESCRIPTION_KEY, Dataset, dataset_from_arrays
from nelc_jax.data.encoding import encode_bits, encode_categories
from nelc_jax.data.how_read import HowRead, bit_symbols
from nelc_jax.data.metadata import attach, with_order
from nelc_jax.data.options import Options, is_a_name
from nelc_jax.data.orientation import (
    dropped_samples,
    orient,
    question_orientation,
    unpack_bits,
    with_axes,
)
from nelc_jax.data.steps import at_lag
from nelc_jax.io.files import open_file
from nelc_jax.io.layout import without_totals
from nelc_jax.io.memory import table_in_memory
from nelc_jax.io.notes import counted, listing, note, refusal, warn
from nelc_jax.io.spelling import as_row_names, is_bit
from nelc_jax.io.table import (
    Contents,
    Table,
    Words,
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
    """Read everything that the source itself holds, without what is given apart from it."""
    try:
        if isinstance(source, str) and source in BUILT_IN_NAMES:
            return _from_memory(load_mnist(source), options)
        if isinstance(source, str | os.PathLike):
            return _from_file(os.fsdecode(source), options)
        return _from_memory(source, options)
    except MemoryError:
        raise refusal("there is not enough memory. Use fewer rows or columns.") from None


def _from_file(path: str, options: Options) -> Dataset:
    if not os.path.lexists(os.path.expanduser(path)):  # noqa: PTH111
        raise refusal(f"there is no such file. The built-in names are {', '.join(BUILT_IN_NAMES)}.")
    with open_file(path, options.array, options.hints()) as contents:
        if DESCRIPTION_KEY in contents.entries:  # The rows of a run folder.
            with reporting_damage():
                arrays = {name: entry.load().cells for name, entry in contents.entries.items()}
                saved = dataset_from_arrays(arrays, path)
            return _from_memory(saved, options)
        metadata = _take_metadata_arrays(contents, options)
        is_elsewhere = options.shared and options.expected and not contents.named(contents.choice)
        table = contents.load(None if is_elsewhere else contents.choice)
        taken: dict[str, Any] = dict.fromkeys(metadata)
        options = with_axes(
            replace(options, ordered=options.is_ordered, **taken), table, contents.suffix
        )
        dataset = _from_table(table, options, HowRead(), contents.suffix)
        for noun, values in metadata.items():
            dataset = attach(dataset, noun, values)
        return dataset


def _take_metadata_arrays(contents: Contents, options: Options) -> dict[str, Table]:
    """Load the arrays that are chosen as labels or the like, and strike them from the contents."""
    metadata: dict[str, Table] = {}
    if len(contents.entries) < 2 or contents.noun != "array":
        return metadata
    for noun, choice in options.chosen_columns.items():
        if len(names := contents.named(choice)) == 1:
            metadata[noun] = contents.load(names[0])
            del contents.entries[names[0]]
        elif is_a_name(choice) and not (options.shared and options.expected):
            raise refusal(
                f"`{noun}=` is {choice!r}, which is neither an array nor a file. "
                f"The arrays are {contents.describe()}."
            )
    return metadata


def _from_memory(source: Any, options: Options) -> Dataset:
    if options.array is not None:
        raise refusal(f"it has no named arrays, so leave out `array={options.array!r}`.")
    if isinstance(source, Dataset):
        return _from_dataset(source, options)
    if options.is_ordered and is_list_of_tables(source):
        return _from_sequences(source, options)
    table = table_in_memory(source, options.hints())
    options = with_axes(options, table) if options.is_ordered else options
    return _from_table(table, options, HowRead())


def _from_table(table: Table, options: Options, before: HowRead, suffix: str = "") -> Dataset:
    """The way of every table: leave out totals, find the samples, and encode their columns."""
    if table.cells.ndim == 2 and not table.is_all_data:
        table = without_totals(table, options.metadata_lines)
    of_samples = dropped_samples(table, options) if options.transposes else {}
    table, dropped = orient(table, options, suffix)
    drop = [choice for at, choice in enumerate(options.drop) if at not in of_samples]
    before = before._replace(dropped_samples=dropped or before.dropped_samples)
    return assemble(table, replace(options, drop=drop), suffix, before)


def is_list_of_tables(source: Any) -> bool:
    def is_table(item: Any) -> bool:
        if isinstance(item, list | tuple):
            return bool(item) and np.ndim(item[0]) > 0
        return isinstance(item, Dataset) or len(getattr(item, "shape", ())) > 1

    return isinstance(source, list | tuple) and any(map(is_table, source[:1]))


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
        options = with_axes(options, table) if number == 1 else options
        tables.append(orient(table, replace(options, ordered=False, sequences=None))[0])
    if not isinstance(first := sources[0], Dataset):
        return assemble(stack_tables(tables), options, "", HowRead())
    dataset = assemble(stack_tables(tables), _for_codes(first, options), "", first._how_read)
    shape = None if options.drop or options.transposes else first.image_shape
    return replace(dataset, convention=first.convention, image_shape=shape)


def _table_of(data: Dataset) -> Table:
    """The entries as text, so that their columns can be chosen or transposed as any others."""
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
        return at_lag(data, data._how_read.lag) if options.is_ordered else data
    new = _from_table(_table_of(data), options, data._how_read)
    if options.transposes:  # The rows' labels and weights cannot follow.
        return replace(new, convention=data.convention, notices=data.notices)
    data = at_lag(data, data._how_read.lag) if options.is_ordered else data
    shape = data.image_shape if new.columns == data.columns else None
    return replace(
        data,
        bits=new.bits,
        categories=new.categories,
        column_names=new.column_names,
        image_shape=shape,
        _how_read=new._how_read,
    )


def assemble(table: Table, options: Options, suffix: str, before: HowRead) -> Dataset:
    """Make a Dataset of a table with a row for each sample. `before` has the earlier decisions."""
    roles = find_roles(table, options, suffix)
    values = unpack_bits(table.select(roles.data), options)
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
    for noun, column in roles.metadata.items():
        dataset = attach(dataset, noun, table.select([column]))
    return dataset


def _holds_categories(values: Table, options: Options) -> bool:
    """Tell whether categories are asked for, or declared and more than bits."""
    if values.is_all_data:
        return bool(values.categories)
    declared = set[str]().union(*set(values.categories.values()))
    are_bits = all(is_bit(symbol) or options.spelling.is_missing(symbol) for symbol in declared)
    return options.wants_categories or not (are_bits or options.takes_any_number)


def _with_empty_rows(
    dataset: Dataset, roles: Roles, options: Options
) -> tuple[Dataset, np.ndarray]:
    """Restore lines of bare separators as rows, if other entries are missing too."""
    table, is_incomplete = roles.table, has_missing(dataset.bits)
    assert table.places is not None
    lines = np.asarray(table.empty_lines)
    rows = np.searchsorted(table.places, lines)
    # Spreadsheets leave empty rows around a table, but among its rows they are lost samples.
    first = 0 if table.column_names or is_incomplete else 1
    is_inner = ((first <= rows) & (rows < dataset.rows)) | options.verbatim
    is_kept = is_inner & ((options.verbatim or is_incomplete) and not roles.metadata)
    if len(lost := lines[(is_inner | is_incomplete) & ~is_kept]):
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
