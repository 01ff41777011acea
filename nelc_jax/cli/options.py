"""The flags that several commands share, most of which say how to read a data file."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Parameter

from nelc_jax.errors import NelcError, as_flags

if TYPE_CHECKING:
    from nelc_jax.data import Dataset, RowFormat


Switch = Annotated[bool, Parameter(negative="")]
Model = Annotated[Path, Parameter(help="A run folder or a params.npz.")]
Formats = Annotated[
    tuple[Literal["png", "pdf", "svg"], ...],
    Parameter(negative="", show_default=False, help="png, pdf or svg. May be repeated."),
]
_Repeated = Annotated[
    tuple[str, ...], Parameter(negative="", allow_leading_hyphen=True, show_default=False)
]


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
        Whether the weights are a survey's, and not counts of rows. Needed if they could be either.
    ordered
        The rows are a recording, in time order. The model then learns each row from the one before.
    sequences
        The column, array or file that tells which sequence of a recording each row belongs to, or
        the sequences' lengths. Repeat it for several columns.
    time
        The column, array or file of the rows' times, which order them and show gaps. Default: a
        column that is plainly a clock.
    no_time
        Take a recording's rows as they lie, and look for no clock.
    consecutive
        Each row follows the one before it in time, whatever gap lies between, as trading days do.
    time_axis
        The axis of an array that holds the times, from 0.
    events
        Each row is an event, such as a spike, and this column tells whose. Needs --time.
    bin_width
        The width of the events' bins, in the unit of their times, or for dates in seconds.
    levels
        Cut each real column at its own quantiles into this many equally filled levels.
    """

    labels: str | None = None
    array: str | None = None
    threshold: float | None = None
    header: bool | None = None
    index_column: bool | None = None
    image_shape: tuple[int, int] | None = None
    encoding: str | None = None
    missing: _Repeated = ()
    categorical: Switch = False
    alphabet: Annotated[str | None, Parameter(allow_leading_hyphen=True)] = None
    weights: str | None = None
    reweight: float | None = None
    drop: _Repeated = ()
    transpose: bool | None = None
    column_axis: int | None = None
    survey: bool | None = None
    ordered: Annotated[bool | None, Parameter(negative="")] = None
    sequences: _Repeated = ()
    time: str | None = None
    no_time: Switch = False
    consecutive: Switch = False
    time_axis: int | None = None
    events: str | None = None
    bin_width: float | None = None
    levels: int | None = None

    def keywords(self) -> dict[str, Any]:
        """Those of `load_data`."""
        keywords = asdict(self) | {"sequences": ",".join(self.sequences) or None}
        if keywords.pop("no_time") and self.time is not None:
            raise NelcError("Give either --time or --no-time.")
        return keywords | ({"time": False} if self.no_time else {})

    def load(
        self, source: str | list[Path], expected: "RowFormat | None" = None, verbatim: bool = False
    ) -> "Dataset":
        from nelc_jax.data.load import read
        from nelc_jax.data.options import Options

        return read(source, Options(**self.keywords(), expected=expected, verbatim=verbatim))

    def load_together(
        self, source: str | list[Path], *others: str | None
    ) -> tuple["Dataset", list["Dataset | None"]]:
        """Real rows, and others that are read like them. `drop` need apply to only one file."""
        from nelc_jax.data.new_rows import read_together
        from nelc_jax.data.options import Options

        return read_together(source, others, Options(**self.keywords()))

    def as_flags(self) -> list[str]:
        switches = {name: getattr(self, name) or None for name in ("categorical", "consecutive")}
        return as_flags(self.keywords() | switches)

    def input_files(self, *sources: str) -> list[str]:
        """All that reading these may open."""
        from nelc_jax.data.options import file_and_column

        files = map(
            file_and_column, (self.labels, self.weights, *self.sequences, self.time, self.events)
        )
        return [*sources, *(file[0] for file in files if file)]


def as_source(names: Sequence[str]) -> str | list[Path]:
    """What `load_data` takes for the names on a command line."""
    return names[0] if len(names) == 1 else list(map(Path, names))


Reading = Annotated[ReadOptions, Parameter(name="*", group="Reading data")]
NO_FLAGS = ReadOptions()
