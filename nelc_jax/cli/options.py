"""The flags that say how to read a data file."""

from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from nelc_jax.data import Dataset, RowFormat


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read data.

    Parameters
    ----------
    labels
        The column (name or number), array or file that holds each row's class.
    array
        Which array to read from a file that holds several.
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
    """

    labels: str | None = None
    array: str | None = None
    threshold: float | None = None
    header: bool | None = None
    index_column: bool | None = None
    image_shape: tuple[int, int] | None = None
    encoding: str | None = None

    def load(self, source: str, like: "RowFormat | None" = None) -> "Dataset":
        from nelc_jax.data.load import read_like

        return read_like(like, source, **asdict(self))

    def load_test(self, source: str, training: "Dataset") -> "Dataset":
        """Held-out rows, read like the training rows. They need not have labels."""
        from nelc_jax.data import BUILT_IN_NAMES, match_rows, row_format_of
        from nelc_jax.data.load import is_label_file
        from nelc_jax.errors import NelcError

        like = row_format_of(training)
        # The threshold comes with `like`, and a file of labels belongs to the training rows.
        options = ReadOptions() if source in BUILT_IN_NAMES else replace(self, threshold=None)
        unlabelled = replace(options, labels=None)
        if is_label_file(options.labels):
            options = unlabelled
        # The test file may lack what the flags choose from the training file, or set aside in it.
        plain = replace(unlabelled, array=None, index_column=None)
        errors = {}
        for attempt in dict.fromkeys((options, unlabelled, replace(options, array=None), plain)):
            try:
                return match_rows(attempt.load(source, like), like)
            except NelcError as error:
                errors[attempt] = error
        raise errors[unlabelled]
