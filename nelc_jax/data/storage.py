"""A whole Dataset as a few arrays, which makes a run folder self-contained."""

import json
import os
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from nelc_jax.data.dataset import BY_ROW, Dataset, packed
from nelc_jax.data.how_read import HowRead, categories_from_json
from nelc_jax.errors import NelcError

FORMAT_VERSION = 3
DESCRIPTION_KEY = "nelc_dataset"
_TUPLE_FIELDS = (
    "class_names",
    "column_names",
    "image_shape",
    "notices",
    "row_names",
    "_sequence_names",
)


def dataset_arrays(dataset: Dataset) -> dict[str, Any]:
    """Every field, without pickle. Complete binary data take one bit for each value."""
    description = {
        "format_version": FORMAT_VERSION,
        "how_read": dataset._how_read.to_json(),
        **{
            name: getattr(dataset, name)
            for name in ("columns", "convention", "source", "categories", *_TUPLE_FIELDS)
        },
    }
    arrays = {
        DESCRIPTION_KEY: np.frombuffer(json.dumps(description).encode(), np.uint8),
        "packed_bits" if dataset.bits.max() <= 1 else "codes": packed(dataset.bits),
    } | {name: getattr(dataset, name) for name in BY_ROW}
    return {name: array for name, array in arrays.items() if array is not None}


def dataset_from_arrays(arrays: Mapping[str, np.ndarray], name: str) -> Dataset:
    description = json.loads(arrays[DESCRIPTION_KEY].tobytes())
    if description["format_version"] > FORMAT_VERSION:
        raise NelcError(
            f"{name} has data format version {description['format_version']}, and this "
            f"release reads up to version {FORMAT_VERSION}. Upgrade nelc-jax."
        )
    if description["format_version"] == 1:
        how_read = HowRead.from_notices(description["notices"])
    else:
        how_read = HowRead.from_json(description["how_read"])
    if (codes := arrays.get("codes")) is None:
        codes = np.unpackbits(arrays["packed_bits"], axis=1, count=description["columns"])
    fields: dict[str, Any] = {
        field: tuple(description[field])
        for field in _TUPLE_FIELDS
        if description.get(field) is not None
    }
    fields |= {name: arrays.get(name) for name in BY_ROW}
    return Dataset(
        bits=codes,
        convention=description["convention"],
        source=description["source"],
        categories=categories_from_json(description.get("categories")),
        _how_read=how_read,
        **fields,
    )


def save_dataset(dataset: Dataset, path: str | os.PathLike[str]) -> None:
    # Given a name, NumPy would append ".npz" to it.
    with Path(path).open("wb") as file:
        np.savez(file, **dataset_arrays(dataset))


def open_dataset(path: str | os.PathLike[str]) -> Dataset:
    """Read back what `save_dataset` wrote."""
    try:
        with Path(path).open("rb") as file, np.lib.npyio.NpzFile(file) as arrays:
            return dataset_from_arrays(arrays, str(path))
    except NelcError:
        raise
    except (OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile, zlib.error) as error:
        raise NelcError(f"{path} is missing, damaged or not a saved data set ({error}).") from None
