"""Data in, bits or categories out: the bundled MNIST and the readers. Nothing here needs JAX."""

from nelc_jax.data.dataset import (
    Dataset,
    column_means,
    distinct_rows,
    open_dataset,
    row_format_of,
    save_dataset,
)
from nelc_jax.data.how_read import Convention, RowFormat
from nelc_jax.data.load import load_data
from nelc_jax.data.new_rows import load_new_rows, match_rows
from nelc_jax.data.splits import with_test_rows

__all__ = [
    "Convention",
    "Dataset",
    "RowFormat",
    "column_means",
    "distinct_rows",
    "load_data",
    "load_new_rows",
    "match_rows",
    "open_dataset",
    "row_format_of",
    "save_dataset",
    "with_test_rows",
]
