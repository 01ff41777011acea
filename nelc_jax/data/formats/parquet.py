"""Parquet files, through pyarrow, as the data frames that they mostly were."""

from typing import IO

from nelc_jax.data.formats.opening import library
from nelc_jax.data.formats.stored_array import Entry
from nelc_jax.data.reading import Reading
from nelc_jax.data.table.arrays import Table, as_table

_BYTES_IN_A_FRAME = 8  # For each value, at most.


def parquet_entry(stream: IO[bytes], reading: Reading) -> Entry:
    for name in ("pandas", "pyarrow"):
        library(name, "tables", "Parquet", reading)
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(stream)
    about = file.metadata

    def open_table() -> Table:
        stored = sum(about.row_group(at).total_byte_size for at in range(about.num_row_groups))
        reading.check_unpacked(max(stored, _BYTES_IN_A_FRAME * about.num_rows * about.num_columns))
        table = file.read(use_threads=False, use_pandas_metadata=True)
        table.validate(full=True)  # Arrow would follow bad indices out of bounds.
        if nested := [field.name for field in table.schema if pyarrow.types.is_nested(field.type)]:
            raise reading.error(
                f"the column {nested[0]!r} holds lists or records. Give each variable a column."
            )
        return as_table(table.to_pandas(use_threads=False), reading)

    return Entry((about.num_rows, about.num_columns), open_table)
