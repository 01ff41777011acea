"""Parquet files, through pyarrow."""

from nelc_jax.data.grid import Grid
from nelc_jax.data.limits import check_unpacked
from nelc_jax.data.options import Options
from nelc_jax.data.sources.frames import arrow_grid
from nelc_jax.data.sources.opening import Entry, File, Format, library

_BYTES_IN_A_FRAME = 8  # For each value, at most.


def _entries(file: File, options: Options) -> dict[str, Entry]:
    for name in ("pandas", "pyarrow"):
        library(name, "tables", "Parquet")
    import pyarrow.parquet

    stored = pyarrow.parquet.ParquetFile(file.seekable())
    about = stored.metadata

    def open_grid() -> Grid:
        size = sum(about.row_group(at).total_byte_size for at in range(about.num_row_groups))
        check_unpacked(max(size, _BYTES_IN_A_FRAME * about.num_rows * about.num_columns))
        table = stored.read(use_threads=False, use_pandas_metadata=True)
        table.validate(full=True)  # Arrow would follow bad indices out of bounds.
        return arrow_grid(table)

    return {"": Entry((about.num_rows, about.num_columns), open_grid)}


FORMATS = [Format("Parquet", lambda file: file.start.startswith(b"PAR1\x15"), _entries)]
