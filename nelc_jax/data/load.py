"""The one way from a source to a Dataset, for the command and the API alike."""

import operator
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nelc_jax.coding import MISSING
from nelc_jax.data.dataset import Dataset
from nelc_jax.data.levels import cut_at_quantiles
from nelc_jax.data.metadata import attach, given_values
from nelc_jax.data.options import METADATA, Options
from nelc_jax.data.order import announce_order
from nelc_jax.data.parts import are_files
from nelc_jax.data.sources import read_source
from nelc_jax.data.weights import reweight_rows, with_kind_of_weights
from nelc_jax.errors import reword, warn_user
from nelc_jax.io.notes import listing, note, quoted, refusal, taking_notes, warn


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
    time: Any = None,
    consecutive: bool = False,
    time_axis: int | None = None,
    events: Any = None,
    bin_width: float | None = None,
    levels: int | None = None,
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
            the grey levels of images (0 to 255 or 0 to 1), which are thresholded at half.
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
        ordered: the rows are a recording. A list of tables or files, a MATLAB cell, or an array of
            (sequences, time, variables) is then several sequences. False drops a Dataset's order.
            Each of the next five options implies it.
        sequences: which sequence each row belongs to: one or more columns or index levels, values
            given as labels are, or the sequences' lengths.
        time: the rows' times, as numbers or dates, given as sequences are. They order the rows
            and show gaps. None takes an index of times, or a column that is plainly a clock.
            False takes the rows as they lie.
        consecutive: each row follows the one before it in time, whatever gap lies between them.
        time_axis: the axis of an array, or of each in a list, that holds the times.
        events: each row is an event, and this column tells whose. The result has a bit for each
            such unit, and a row for each bin of `time`.
        bin_width: of those bins, in the unit of the times, or for dates in seconds.
        levels: cut each real column at its own quantiles into so many equally filled levels.

    Raises:
        NelcError: for data that cannot be read with certainty, naming the place and the remedy.

    Warns:
        NelcWarning: for a decision that leaves something out or loses information.

    Example:
        >>> nelc.load_data([[1, -1, -1], [-1, 1, 1]], labels=["left", "right"])
        Dataset('memory', 2 x 3, spin, 2 classes)
    """
    keywords = dict(locals())  # `Options` has a field for each.
    return read(keywords.pop("source"), Options(**keywords))


def read(source: Any, options: Options) -> Dataset:
    """Read a source, attach the metadata that were given apart from it, and issue the warnings.

    New rows, for which `options.expected` is set, still need `match_rows` after this.
    """
    source = source[0] if are_files(source) and len(source) == 1 else source
    is_path, is_dataset = isinstance(source, str | os.PathLike), isinstance(source, Dataset)
    name = os.fsdecode(source) if is_path else source.source if is_dataset else "memory"
    if are_files(source):
        name = listing(map(os.fsdecode, source), 2)
    expected = options.expected
    if is_dataset and options.are_default and not (expected and source.columns > expected.columns):
        return source
    options = replace(options, index=_pandas_index(source, options))
    with taking_notes(name) as notes:
        dataset = read_source(source, options)
        if not is_dataset:
            _announce_missing(dataset)
        dataset = _complete(dataset, options)
    for warning in filter(notes.get, notes):
        warn_user(warning if name == "memory" else f"{name}: {warning}")
    return replace(dataset, source=name, notices=(*dataset.notices, *map(reword, notes)))


def _pandas_index(source: Any, options: Options) -> Any:
    """That of the samples, by which a series of labels or weights is joined to them."""
    if not hasattr(source, "iloc"):
        return None
    return source.columns if options.transposes and source.ndim == 2 else source.index


def _complete(dataset: Dataset, options: Options) -> Dataset:
    """Add what the caller gives apart from the source."""
    for noun in METADATA:
        if getattr(options, noun) is not None and noun not in options.chosen_columns:
            with given_values(dataset, noun, options) as values:
                dataset = attach(dataset, noun, values)
    if options.levels and dataset.weights is not None:
        dataset = cut_at_quantiles(dataset)
    if options.ordered is False:
        how_read = dataset._how_read.without_clock()
        dataset = replace(dataset, sequences=None, _times=None, _how_read=how_read)
    elif options.is_ordered:
        announce_order(dataset)
    if options.reweight is not None:
        dataset = reweight_rows(dataset, options.reweight)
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
            f"`image_shape=` is {image_shape!r}, but must be a height and a width "
            f"whose product is the number of columns, {dataset.columns:,}."
        )
    return height, width
