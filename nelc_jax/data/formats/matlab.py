"""MATLAB files before v7.3, through SciPy."""

from functools import partial
from typing import IO

import numpy as np

from nelc_jax.data.formats.stored_array import Entry, sparse_table
from nelc_jax.data.reading import Reading
from nelc_jax.data.table.arrays import Table, as_table


def matlab_entries(stream: IO[bytes], reading: Reading) -> dict[str, Entry]:
    import scipy.io

    def open_variable(name: str, matlab_class: str) -> Table:
        if matlab_class in ("struct", "object", "function", "opaque"):
            raise reading.error(f"{name} is a MATLAB {matlab_class}. Save it as a plain matrix.")
        stream.seek(0)
        array = scipy.io.loadmat(stream, variable_names=[name])[name]
        if matlab_class == "logical":
            array = array.astype(bool)
        if hasattr(array, "tocsr"):
            return sparse_table(array, reading)
        if matlab_class == "char":
            array = np.char.rstrip(array)  # MATLAB pads the rows to one length.
        if matlab_class == "cell":
            if any(cell.size > 1 for cell in array.flat):
                raise reading.error(f"{name} is a cell array of arrays. Save it as one matrix.")
            cells = [cell.item() if cell.size else None for cell in array.flat]
            array = np.array(cells, object).reshape(array.shape)
        return as_table(array, reading)

    try:
        variables = scipy.io.whosmat(stream)
    except scipy.io.matlab.MatReadError as error:
        raise ValueError(error) from None
    return {
        name: Entry(shape, partial(open_variable, name, matlab_class))
        for name, shape, matlab_class in variables
        if not name.startswith("__")
    }
