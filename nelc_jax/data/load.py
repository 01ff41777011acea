"""The one way from a source to a Dataset, for the command and the API alike."""

import operator
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nelc_jax.coding import MISSING
from nelc_jax.data.assembly import assemble
from nelc_jax.data.beside import attach, attach_given
from nelc_jax.data.dataset import DESCRIPTION_KEY, Dataset, dataset_from_arrays
from nelc_jax.data.how_read import HowRead, bit_symbols
from nelc_jax.data.mnist import BUILT_IN_NAMES, load_mnist
from nelc_jax.data.options import BESIDE, Options
from nelc_jax.data.order import announce_order
from nelc_jax.data.orientation import dropped_samples, orient, with_axes
from nelc_jax.data.similar_rows import reweighted
from nelc_jax.data.steps import at_lag
from nelc_jax.data.weights import with_kind_of_weights
from nelc_jax.errors import caution
from nelc_jax.io.entries import reporting_damage
from nelc_jax.io.files import open_file
from nelc_jax.io.memory import table_in_memory
from nelc_jax.io.notes import listing, note, quoted, refusal, taking_notes, warn
from nelc_jax.io.table import Table, Words, stack_tables, table_of_columns
from nelc_jax.io.totals import without_totals


def load_data(
    source: Any = "mnist-012",
    *,
    labels: Any = None,
    array: str | None = None,
    threshold: float | None = None,
    header: bool | None = None,
    index_column: bool | None = None,
    image_shape: Sequence[int] | None = None,
    encoding: str | None = None,
    missing: Any = (),
    categorical: bool = False,
    alphabet: Any = None,
    weights: Any = None,
    reweight: float | None = None,
    drop: Any = (),
    transpose: bool | None = None,
    column_axis: int | None = None,
    survey: bool | None = None,
    ordered: bool | None = None,
    sequences: Any = None,
) -> Dataset:
    """Read data as rows of bits or categories, one row for each sample.

    Args:
        source: a built-in name (`mnist-012`, `mnist-5k`, `mnist`, `mnist-test`); the path of a
            text, alignment, VCF, Excel, Parquet, .npy, .npz, IDX, MATLAB or HDF5 file, compressed,
            zipped or not; an array, sparse matrix, data frame, list of rows or stack of images; or
            a Dataset.
        labels: a column's name or number (from 0; -1 is the last), the name of an array in the
            same file, the path of a file of labels (with ":COLUMN" after it for a table), the
            labels themselves, a dict of them by row name, or a series, joined by its index.
        array: which array, sheet or zipped file to read from a file that holds several.
        threshold: values above it are 1. Without it, values must be 0/1, -1/+1, true/false or
            the grey levels of images (0 to 255 or 0 to 1), which are cut at half.
        header: whether a text file has a line of column names. None works it out.
        index_column: whether the first column names the rows. None works it out for text.
        image_shape: (height, width), if each row is a flattened image.
        encoding: of text files. None works it out.
        missing: one or more marks of a missing entry, beside NaN, masks, empty cells, NA and ?.
        categorical: each column's different values, up to 64, are its categories.
        alphabet: the categories of every column: "protein", "dna", "rna" or a list of symbols.
        weights: how many rows each row counts for, given in any of the ways that labels are.
        reweight: instead, weigh a row by one over the number of rows that agree with it in at
            least this share of the columns.
        drop: one or more columns to leave out: names, numbers, or ranges such as "2-5".
        transpose: whether the samples lie along the last axis. None takes the first, and warns
            if the shape suggests another.
        column_axis: instead, the axis that holds the variables; all the others count samples.
        survey: whether the weights are a survey's, whose scale means nothing, and not counts.
            None works it out, and refuses whole weights that could be either.
        ordered: the rows are a recording, in time order. A list of tables, or an array of
            (sequences, time, variables), is then several sequences. False drops a Dataset's order.
        sequences: which sequence each row belongs to, given in any of the ways that labels are.

    Raises:
        NelcError: for data that cannot be read with certainty, naming the place and the remedy.

    Warns:
        NelcWarning: for a decision that leaves something out or loses information.

    >>> load_data([[1, -1, -1], [-1, 1, 1]], labels=["left", "right"])
    Dataset('memory', 2 x 3, spin, 2 classes)
    """
    options = Options(
        labels, array, threshold, header, index_column, image_shape, encoding,
        missing, categorical, alphabet, weights, reweight, drop, transpose, column_axis, survey,
        ordered, sequences,
    )  # fmt: skip
    return read(source, options)


def read(source: Any, options: Options) -> Dataset:
    """`load_data`, or with `options.like` the first half of `load_new_rows`."""
    is_path, is_dataset = isinstance(source, str | os.PathLike), isinstance(source, Dataset)
    name = os.fsdecode(source) if is_path else source.source if is_dataset else "memory"
    like = options.like
    if is_dataset and options.are_default and not (like and source.columns > like.columns):
        return source
    with taking_notes(name) as notes:
        try:
            if isinstance(source, str) and source in BUILT_IN_NAMES:
                dataset = _from_memory(load_mnist(source), options)
            else:
                dataset = _from_file(name, options) if is_path else _from_memory(source, options)
        except MemoryError:
            raise refusal("there is not enough memory. Use fewer rows or columns.") from None
        if not is_dataset:
            _announce_missing(dataset)
        dataset = _complete(dataset, options, _pandas_index(source, options))
    for warning in filter(notes.get, notes):
        caution(warning if name == "memory" else f"{name}: {warning}")
    return replace(dataset, source=name, notices=(*dataset.notices, *notes))


def _from_file(path: str, options: Options) -> Dataset:
    if not os.path.lexists(os.path.expanduser(path)):  # noqa: PTH111
        raise refusal(f"there is no such file. The built-in names are {', '.join(BUILT_IN_NAMES)}.")
    with open_file(path, options.array, options.hints()) as contents:
        entries, beside = contents.entries, {}
        if DESCRIPTION_KEY in entries:  # The rows of a run folder.
            with reporting_damage():
                arrays = {name: entry.load().cells for name, entry in entries.items()}
                saved = dataset_from_arrays(arrays, path)
            return _from_memory(saved, options)
        for noun, choice in (
            options.chosen_columns.items() if len(entries) > 1 and contents.noun == "array" else ()
        ):
            if len(names := contents.named(choice)) == 1:
                beside[noun] = contents.load(names[0])
                del entries[names[0]]
            elif not (str(choice).removeprefix("-").isdigit() or (options.shared and options.like)):
                raise refusal(
                    f"--{noun} ({noun}=) is {choice!r}, which is neither an array nor a file. "
                    f"The arrays are {contents.describe()}."
                )
        is_elsewhere = options.shared and options.like and not contents.named(contents.choice)
        table = contents.load(None if is_elsewhere else contents.choice)
        taken: dict[str, Any] = dict.fromkeys(beside)
        own = replace(options, ordered=options.is_ordered, **taken)
        dataset = _from_table(
            table, with_axes(own, table, contents.suffix), contents.suffix, HowRead()
        )
        for noun, values in beside.items():
            dataset = attach(dataset, noun, values)
        return dataset


def _from_memory(source: Any, options: Options) -> Dataset:
    if options.array is not None:
        raise refusal(f"it has no named arrays, so leave out --array (array={options.array!r}).")
    if isinstance(source, Dataset):
        return _from_dataset(source, options)
    if options.is_ordered and is_list_of_tables(source):
        return _from_sequences(source, options)
    table = table_in_memory(source, options.hints())
    return _from_table(
        table, with_axes(options, table, "") if options.is_ordered else options, "", HowRead()
    )


def _from_table(table: Table, options: Options, suffix: str, before: HowRead) -> Dataset:
    """The way of every table: leave out totals, find the samples, and encode their columns."""
    if table.cells.ndim == 2 and not table.is_all_data:
        table = without_totals(table, options.hints().row_names)
    of_samples = dropped_samples(table, options) if options.turns else {}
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
    """As one table, so that a threshold or a column's categories are found for all alike."""
    tables = []
    for number, source in enumerate(sources, 1):
        if not isinstance(source, Dataset):
            table = table_in_memory(source, options.hints())
        elif source.labels is source.weights is source.sequences is None:
            table = _table_of(source)
        else:
            problem = f"sequence {number} has labels, weights or an order of its own."
            raise refusal(f"{problem} Give one table, with sequences=.")
        options = with_axes(options, table, "") if number == 1 else options
        tables.append(orient(table, replace(options, ordered=False, sequences=None))[0])
    if not isinstance(first := sources[0], Dataset):
        return assemble(stack_tables(tables), options, "", HowRead())
    dataset = assemble(stack_tables(tables), _for_codes(first, options), "", first._how_read)
    shape = None if options.drop or options.turns else first.image_shape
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
    """Without what only raw values need. The entries of a Dataset are not read again."""
    if options.threshold is not None or options.index_column:
        warn("These data are bits already: the threshold and index column do not apply.")
    if options.like is None and (options.alphabet or (options.missing and not data.categories)):
        warn("These data were read already: missing marks and an alphabet do not apply.")
    like, missing = options.like, options.missing if data.categories else ()
    like = like and like._replace(how_read=like.how_read._replace(cut=None, missing=()))
    return replace(options, threshold=None, alphabet=None, missing=missing, like=like)


def _from_dataset(data: Dataset, options: Options) -> Dataset:
    options = _for_codes(data, options)
    is_wider = options.like and data.columns > options.like.columns
    if not (options.drop or options.turns or options.missing or options.chosen_columns or is_wider):
        return at_lag(data, data._how_read.lag) if options.is_ordered else data
    new = _from_table(_table_of(data), options, "", data._how_read)
    if options.turns:  # The rows' labels and weights cannot follow.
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


def _pandas_index(source: Any, options: Options) -> Any:
    """That of the samples, by which a series of labels or weights is joined to them."""
    if not hasattr(source, "iloc"):
        return None
    return source.columns if options.turns and source.ndim == 2 else source.index


def _complete(dataset: Dataset, options: Options, index: Any) -> Dataset:
    """Add what the caller gives apart from the source."""
    for noun in BESIDE:
        if (given := getattr(options, noun)) is not None and noun not in options.chosen_columns:
            dataset = attach_given(dataset, noun, given, index, options.encoding)
    if options.ordered is False:
        dataset = replace(dataset, sequences=None, _times=None, _sequence_names=())
    elif options.is_ordered:
        announce_order(dataset)
    if options.reweight is not None:
        dataset = reweighted(dataset, options.reweight)
        note(
            f"A row weighs one over the number of rows that are at least {options.reweight:g} "
            "identical to it."
        )
    if options.image_shape is not None:
        dataset = replace(dataset, image_shape=_checked_shape(options.image_shape, dataset))
    return with_kind_of_weights(dataset, options)


def _announce_missing(dataset: Dataset) -> None:
    if not (count := dataset.missing):
        return
    size = dataset.bits.size
    message = (
        f"{count:,} of the {size:,} entries {'is' if count == 1 else 'are'} missing "
        f"({100 * count / size:.3g}%)."
    )
    for axis, noun, names in ((1, "row", None), (0, "column", dataset.column_names)):
        empty = np.flatnonzero(dataset.bits.min(axis) == MISSING)
        if found := [quoted(names[at]) if names else at + 1 for at in empty]:
            nouns = f"{noun}s" if len(found) > 1 else noun
            message += f" Nothing is observed in {nouns} {listing(found, 5)}."
    warn(message)


def _checked_shape(image_shape: Any, dataset: Dataset) -> tuple[int, int]:
    try:
        height, width = map(operator.index, image_shape)
    except (TypeError, ValueError):
        height = width = 0
    if height < 1 or height * width != dataset.columns:
        raise refusal(
            f"--image-shape (image_shape=) is {image_shape!r}, but must be a height and a width "
            f"whose product is the number of columns, {dataset.columns:,}."
        )
    return height, width
