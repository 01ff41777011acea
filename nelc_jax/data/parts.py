"""Sources that come in parts: a list of files, tables or series, or a MATLAB cell."""

import os
import re
from collections import Counter
from typing import Any

import numpy as np

from nelc_jax.data.dataset import Dataset
from nelc_jax.data.options import Options, is_file
from nelc_jax.io.notes import refusal

_FILE_NAME = re.compile(r".+\.[A-Za-z]\w{1,6}")


def are_files(source: Any) -> bool:
    """Tell a list of files from a column of words."""
    if not (isinstance(source, list | tuple) and source):
        return False
    if not all(isinstance(item, str | os.PathLike) for item in source):
        return False
    has_suffixes = len(set(source)) == len(source) and all(
        map(_FILE_NAME.fullmatch, map(os.fspath, source))
    )
    return isinstance(source[0], os.PathLike) or has_suffixes or all(map(is_file, source))


def without_cell(source: Any) -> Any:
    """An array of arrays, as `loadmat` gives a cell, as the list of those that are not empty."""
    is_cell = isinstance(source, np.ndarray) and source.dtype == object and source.size
    if not (is_cell and np.ndim(source.flat[0]) and max(map(np.size, source.flat)) > 1):
        return source
    return [item for item in source.ravel("F") if np.size(item)]


def are_tables(source: Any) -> bool:
    def is_table(item: Any) -> bool:
        if isinstance(item, list | tuple):
            return bool(item) and np.ndim(item[0]) > 0
        return isinstance(item, Dataset) or len(getattr(item, "shape", ())) > 1

    return isinstance(source, list | tuple) and any(map(is_table, source[:1]))


def are_series(source: Any, options: Options) -> bool:
    """Tell whether a list of vectors holds sequences of one variable, or the rows of a table."""
    is_list = isinstance(source, list | tuple) and source and np.ndim(source[0]) == 1
    if not (is_list and all(hasattr(item, "__len__") for item in source)):
        return False
    (length, count), *others = Counter(map(len, source)).most_common()
    are_arrays = not isinstance(source[0], list | tuple)
    if options.expected is not None:
        return options.expected.columns == 1 and (length > 1 or bool(others))
    if options.time_axis == 0 and (are_arrays or others):
        return True
    if others:  # Among lists, a few odd ones are more likely rows with a slip.
        return are_arrays or 2 * count <= len(source) or len(source) <= 3
    could_be_states = options.wants_categories or length > count
    if are_arrays and length > 1 and could_be_states and not options.is_told_its_axes:
        raise refusal(
            f"these {count:,} arrays of {length:,} values could be so many sequences of one "
            "variable, or the rows of one table. Give `time_axis=0` for sequences, or stack the "
            "rows into one array."
        )
    return False
