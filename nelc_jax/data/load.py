"""The one way from a source to a Dataset, for the command and the API alike."""

import operator
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from nelc_jax.coding import MISSING
from nelc_jax.data.dataset import Dataset
from nelc_jax.data.encode.assembly import encoded
from nelc_jax.data.encode.beside import announce_order, attached, row_vector
from nelc_jax.data.grid import Grid
from nelc_jax.data.how_read import RowFormat
from nelc_jax.data.label_files import with_given
from nelc_jax.data.layout.rows import laid_out
from nelc_jax.data.mnist import BUILT_IN_NAMES, load_mnist
from nelc_jax.data.notes import Notes, fault, listing, note, quoted, source_name, taking_notes, warn
from nelc_jax.data.options import NOUNS, Options
from nelc_jax.data.remedy import refuse_unfit_columns
from nelc_jax.data.roles.columns import planned
from nelc_jax.data.roles.orientation import oriented
from nelc_jax.data.sources.formats import contents_of, refuse_array_choice
from nelc_jax.data.sources.memory import chained, grid_in_memory, is_list_of_tables
from nelc_jax.data.weights import reweighted, with_kind_of_weights
from nelc_jax.errors import NelcError, caution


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
            labels themselves, or a dict of them by row name.
        array: which array, sheet or zipped file to read from a file that holds several.
        threshold: values above it are 1. Without it, values must be 0/1, -1/+1, true/false or
            grey levels (0 to 255 or 0 to 1), which are cut at half.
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
            None works it out, and warns if that matters.
        ordered: the rows are a recording, in time order. A list of tables, or an array of
            (sequences, time, variables), is then several sequences. False drops a Dataset's order.
        sequences: which sequence each row belongs to, given in any of the ways that labels are.

    Raises:
        NelcError: for data that cannot be read with certainty, naming the place and the remedy.

    Warns:
        NelcWarning: for a decision that loses information or could be wrong.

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
    is_built_in = isinstance(source, str) and source in BUILT_IN_NAMES
    like = options.like
    if is_dataset and not options.keywords() and not (like and source.columns > like.columns):
        return source
    with taking_notes(name) as notes:
        is_file = is_path and not is_built_in
        if is_file:
            attempt = partial(_from_file, name)
        else:
            attempt = partial(_from_memory, load_mnist(source) if is_built_in else source)
        if like and (is_file or (like.ordered and not is_dataset)):
            dataset = _either_way_round(attempt, options, like)
        else:
            dataset = attempt(options)
        if not is_dataset:
            _announce_missing(dataset)
        dataset = _completed(dataset, options)
    for warning in filter(notes.get, notes):
        caution(f"{name}: " * (name != "memory") + warning)
    return replace(dataset, source=name, notices=(*dataset.notices, *notes))


def _from_file(path: str, options: Options) -> Dataset:
    with contents_of(path, options) as contents:
        return _from_grid(contents.grid(options), options)


def _from_memory(source: Any, options: Options) -> Dataset:
    refuse_array_choice(options.array)
    if options.is_ordered and is_list_of_tables(source):
        each = replace(options, ordered=False, sequences=None)
        grids = [oriented(grid_in_memory(table, options), each) for table in source]
        return _from_grid(chained(grids), options)
    return _from_grid(grid_in_memory(source, options), options)


def _from_grid(grid: Grid, options: Options) -> Dataset:
    """The pipeline after a source has made the grid: its layout, its roles and its encoding."""
    grid = oriented(laid_out(grid, options), options)
    plan, grid = planned(grid, options)

    def tried(sample: Grid, remedy: Options) -> None:
        sample = oriented(sample, remedy) if remedy.turns > options.turns else sample
        encoded(*planned(sample, remedy), remedy)

    refuse_unfit_columns(plan, grid, options, tried)
    dataset = encoded(plan, grid, options)
    for noun, values in grid.beside.items():
        dataset = attached(dataset, noun, row_vector(values(), noun))
    return dataset


def _either_way_round(
    read: Callable[[Options], Dataset], options: Options, like: RowFormat
) -> Dataset:
    """New rows may lie as the training file's did, or as in the files that we write."""
    before = like.how_read
    if options.is_told_its_axes or (before.transpose, before.column_axis) == (None, None):
        return read(options)
    turned = replace(options, transpose=before.transpose, column_axis=before.column_axis)

    def attempt(options: Options) -> tuple[Any, Notes, bool]:
        with taking_notes(source_name()) as notes:
            try:
                return (data := read(options)), notes, data.columns == like.columns
            except NelcError as error:
                return error, notes, False

    found, notes, fits = attempt(options)
    could_lie_turned = getattr(found, "rows", 0) == like.columns
    has_the_names = fits and {*(found.column_names or [None])} == {*(like.column_names or ())}
    if not fits or (could_lie_turned and not has_the_names):
        other, its_notes, fits_too = attempt(turned)
        if fits and fits_too and not (other.column_names and like.column_names):
            warn(
                "It fits the model both ways round, and was turned as the training file was. "
                "--no-transpose (transpose=False) reads it as it lies."
            )
        if fits_too or (could_lie_turned and not fits and isinstance(other, NelcError)):
            found, notes = other, its_notes
    if isinstance(found, NelcError):
        raise found
    for notice in notes.items():
        note(*notice)
    return found


def _completed(dataset: Dataset, options: Options) -> Dataset:
    """With what the caller gives apart from the source."""
    for noun in NOUNS:
        if (choice := getattr(options, noun)) is not None and noun not in options.chosen_columns:
            dataset = with_given(dataset, noun, choice, options.encoding)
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
            nouns = noun + "s" * (len(found) > 1)
            message += f" Nothing is observed in {nouns} {listing(found, 5)}."
    warn(message)


def _checked_shape(image_shape: Any, dataset: Dataset) -> tuple[int, int]:
    try:
        height, width = map(operator.index, image_shape)
    except (TypeError, ValueError):
        height = width = 0
    if height < 1 or height * width != dataset.columns:
        raise fault(
            f"--image-shape (image_shape=) is {image_shape!r}, but must be a height and a width "
            f"whose product is the number of columns, {dataset.columns:,}."
        )
    return height, width
