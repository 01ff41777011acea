"""A whole Dataset in one bit-packed .npz, which makes a run folder self-contained."""

import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from nelc_jax.data.dataset import Dataset
from nelc_jax.data.how_read import HowRead
from nelc_jax.errors import NelcError

FORMAT_VERSION = 2
DESCRIPTION_KEY = "nelc_dataset"
_TUPLE_FIELDS = ("class_names", "column_names", "image_shape", "notices")


def save_dataset(dataset: Dataset, path: str | os.PathLike[str]) -> None:
    """Write every field of `dataset` to `path`, at one bit for each value and without pickle."""
    description = {
        "format_version": FORMAT_VERSION,
        "columns": dataset.columns,
        "convention": dataset.convention,
        "source": dataset.source,
        "how_read": dataset._how_read.to_json(),
        **{name: getattr(dataset, name) for name in _TUPLE_FIELDS},
    }
    arrays: dict[str, Any] = {
        DESCRIPTION_KEY: np.frombuffer(json.dumps(description).encode(), np.uint8),
        "packed_bits": np.packbits(dataset.bits, axis=1),
    }
    if dataset.labels is not None:
        arrays["labels"] = dataset.labels
    # Given a name, NumPy would append ".npz" to it.
    with Path(path).open("wb") as file:
        np.savez(file, **arrays)


def open_dataset(path: str | os.PathLike[str]) -> Dataset:
    """Read back what `save_dataset` wrote."""
    try:
        with Path(path).open("rb") as file, np.lib.npyio.NpzFile(file) as arrays:
            description = json.loads(arrays[DESCRIPTION_KEY].tobytes())
            if description["format_version"] > FORMAT_VERSION:
                raise NelcError(
                    f"{path} has data format version {description['format_version']}, and this "
                    f"release reads up to version {FORMAT_VERSION}. Upgrade nelc-jax."
                )
            for name in _TUPLE_FIELDS:
                if description[name] is not None:
                    description[name] = tuple(description[name])
            if description["format_version"] == 1:
                how_read = HowRead.from_notices(description["notices"])
            else:
                how_read = HowRead.from_json(description["how_read"])
            return Dataset(
                bits=np.unpackbits(arrays["packed_bits"], axis=1, count=description["columns"]),
                labels=arrays.get("labels"),
                convention=description["convention"],
                source=description["source"],
                _how_read=how_read,
                **{name: description[name] for name in _TUPLE_FIELDS},
            )
    except NelcError:
        raise
    except (OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile, zlib.error) as error:
        raise NelcError(f"{path} is missing, damaged or not a saved data set ({error}).") from None
