"""The flags that say how to read a data file."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from itertools import product
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from nelc_jax.flags import as_flags

if TYPE_CHECKING:
    from nelc_jax.data import Dataset, RowFormat


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read data.

    Parameters
    ----------
    labels
        The column (name or number), array or file that holds each row's class. FILE:COLUMN
        picks from a table, which is matched to the rows by their names.
    array
        Which array, sheet or zipped file to read from a file that holds several.
    threshold
        Values above this become 1. Default for new rows: as in training.
    header
        Whether the first line names the columns. Default: detect it.
    index_column
        Whether the first column only names the rows. Default: detect it.
    image_shape
        Height and width, if the rows are images.
    encoding
        The text encoding. Default: detect it.
    missing
        A mark of a missing entry, beside empty cells, NA, NaN and ?. May be repeated.
    categorical
        Each column's different values, up to 64, are its categories.
    alphabet
        The categories of every column: protein, dna, rna, or symbols such as 0,1,2.
    weights
        The column, array or file that tells how many rows each row counts for.
    reweight
        Weigh a row by one over the number of rows at least this identical to it, such as 0.8.
    drop
        A column to leave out: a name, a number from 0, or a range such as 2-5. May be repeated.
    transpose
        Whether the samples lie along the last axis, as in a raster of cells x time.
    column_axis
        The axis that holds the variables, from 0. All the others count samples.
    survey
        Whether the weights are a survey's, and not counts of rows. Default: detect it.
    """

    labels: str | None = None
    array: str | None = None
    threshold: float | None = None
    header: bool | None = None
    index_column: bool | None = None
    image_shape: tuple[int, int] | None = None
    encoding: str | None = None
    missing: Annotated[
        tuple[str, ...], Parameter(negative="", allow_leading_hyphen=True, show_default=False)
    ] = ()
    categorical: Annotated[bool, Parameter(negative="")] = False
    alphabet: Annotated[str | None, Parameter(allow_leading_hyphen=True)] = None
    weights: str | None = None
    reweight: float | None = None
    drop: Annotated[
        tuple[str, ...], Parameter(negative="", allow_leading_hyphen=True, show_default=False)
    ] = ()
    transpose: bool | None = None
    column_axis: int | None = None
    survey: bool | None = None

    def load(
        self, source: str, like: "RowFormat | None" = None, verbatim: bool = False
    ) -> "Dataset":
        from nelc_jax.data.choices import Choices
        from nelc_jax.data.load import read_like

        return read_like(like, source, Choices(**asdict(self)), verbatim)

    def as_flags(self) -> list[str]:
        return as_flags(asdict(self) | {"categorical": self.categorical or None})

    def files_beside(self, source: str) -> list[str]:
        """All that reading `source` may open."""
        from nelc_jax.data.choices import file_and_column

        files = map(file_and_column, (self.labels, self.weights))
        return [source, *(file[0] for file in files if file)]

    def load_test(
        self,
        source: str,
        training: "Dataset",
        widened: "Callable[[Dataset, RowFormat], RowFormat] | None" = None,
    ) -> "Dataset":
        """Held-out rows, read like the training rows. They need not have labels or weights."""
        from nelc_jax.data import BUILT_IN_NAMES, match_rows, row_format_of
        from nelc_jax.data.choices import file_and_column
        from nelc_jax.errors import NelcError

        like = row_format_of(training)
        # The threshold, the orientation and the kind of weights come with `like`, and a file of
        # labels or weights is the training rows'.
        options = (
            ReadOptions()
            if source in BUILT_IN_NAMES
            else replace(self, threshold=None, survey=None)
        )
        if options.transpose or options.column_axis is not None:
            options = replace(options, transpose=None, column_axis=None)
        labels, weights = (
            None if file_and_column(of) else of for of in (options.labels, options.weights)
        )
        # The test file may lack what the flags choose from the training file, or set aside in it.
        attempts = [
            replace(options, array=array, labels=label, weights=weight, drop=drop)
            for array, label, weight, drop in product(
                (options.array, None), (labels, None), (weights, None), (options.drop, ())
            )
        ]
        errors = {}
        for attempt in dict.fromkeys((*attempts, replace(attempts[-1], index_column=None))):
            try:
                rows = attempt.load(source, like)
                return match_rows(rows, widened(rows, like) if widened else like)
            except NelcError as error:
                errors[attempt] = error
        raise errors[replace(options, labels=None, weights=None)]
