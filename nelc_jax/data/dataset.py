"""Rows of bits or categories, with labels, weights and how they were read; and their file."""

import hashlib
import json
import os
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nelc_jax import migrations
from nelc_jax.coding import MISSING, Coding, are_empty, has_missing
from nelc_jax.data.how_read import (
    Categories,
    Convention,
    HowRead,
    RowFormat,
    bit_symbols,
    categories_from_json,
    is_in_words,
)
from nelc_jax.data.intervals import Neighbours
from nelc_jax.errors import NelcError
from nelc_jax.io.notes import counted
from nelc_jax.io.table import BLOCK_SIZE

_AS_BITS = HowRead()
_NAMES_SHOWN = 3
_BY_ROW = "labels", "weights", "sequences", "_times"  # The arrays that are saved beside `bits`.
FORMAT_VERSION = 4
DESCRIPTION_KEY = "nelc_dataset"
_TUPLE_FIELDS = "class_names", "column_names", "image_shape", "notices", "row_names"


@dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """Data as `load_data` returns it.

    Attributes:
        bits: uint8 array of shape (rows, columns). It holds 0 and 1, or each entry's index into
            its column's `categories`, and 255 where an entry is missing.
        labels: for each row an int32 index into `class_names`, or None.
        class_names: the text of each label.
        column_names: the header, if there was one.
        image_shape: (height, width), if the rows are images.
        convention: how the source wrote its values: "binary" (0/1), "spin" (-1/+1), "boolean",
            or its two words, such as "n/y".
        source: the built-in name or the path as given.
        notices: every decision taken while reading, in plain words.
        categories: the symbols of each column, or None for binary data.
        weights: how many rows each row counts for, or its weight in a survey, or None.
        row_names: the name of each row, if the source has any.
        sequences: for each row the int32 number of its sequence; None if rows have no time order.
    """

    bits: np.ndarray
    labels: np.ndarray | None = None
    class_names: tuple[str, ...] = ()
    column_names: tuple[str, ...] | None = None
    image_shape: tuple[int, int] | None = None
    convention: Convention = "binary"
    source: str = "memory"
    notices: tuple[str, ...] = ()
    categories: Categories | None = None
    weights: np.ndarray | None = None
    row_names: tuple[str, ...] | None = None
    _how_read: HowRead = _AS_BITS
    sequences: np.ndarray | None = None
    # Each row's time in intervals. Two rows of a sequence are neighbours if theirs differ by 1.
    _times: np.ndarray | None = None
    # The values that were cut into levels, and NaN in other columns, until training cuts them anew.
    _reals: np.ndarray | None = None
    # The position, name and cells of each column that ordered the rows, to be written back.
    _key_columns: tuple[tuple[int, str, list[str]], ...] = ()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(migrations.upgrade_dataset(state))

    @property
    def rows(self) -> int:
        return self.bits.shape[0]

    @property
    def columns(self) -> int:
        return self.bits.shape[1]

    @property
    def ones(self) -> int:
        return int(np.count_nonzero(self.bits)) - self.missing

    @property
    def missing(self) -> int:
        """The number of missing entries."""
        return int(np.count_nonzero(self.bits == MISSING)) if has_missing(self.bits) else 0

    @property
    def effective_rows(self) -> float:
        """The effective sample size, which is the sum of counts, or Kish's number for a survey."""
        if self.weights is None:
            return self.rows
        return kish_rows(self.weights) if self._is_survey else float(self.weights.sum())

    @property
    def _is_survey(self) -> bool:
        if self.weights is None or self._how_read.survey is not None:
            return bool(self._how_read.survey)
        # Format 2 recorded no kind, and its runs must go on as they began.
        return bool((self.weights % 1).any()) and kish_rows(self.weights) < self.weights.sum()

    @property
    def _copies(self) -> np.ndarray:
        """How many identical rows each one stands for. That is its count, or 1 in a survey."""
        if self.weights is None:
            return np.ones(self.rows)
        if self._is_survey:
            return (self.weights > 0).astype(np.float64)
        # Rounded, but without a jump, so that weights near 1 make no repeats.
        rounded = self.weights // 1 + np.clip(2 * (self.weights % 1) - 0.5, 0, 1)
        return np.maximum(rounded, self.weights > 0)

    @property
    def _coding(self) -> Coding:
        return RowFormat(self.columns, categories=self.categories).coding

    @property
    def digest(self) -> str:
        """SHA-256 of the shape, entries, symbols, weights and order, whatever the file was."""
        if self._how_read.by_time:  # Then it does not matter where the rows lie.
            return in_time_order(self).digest
        digest = hashlib.sha256(f"{self.rows}x{self.columns}:".encode())
        digest.update(_pack_bits(self.bits).data)
        if self.categories is not None:
            digest.update(json.dumps(self.categories).encode())
        if self.weights is not None:
            digest.update(self.weights.astype("<f8").data)
        if self.sequences is not None:
            digest.update(np.array(stretches_of(self, with_empty=True), "<i8").data)
        return digest.hexdigest()

    def describe(self) -> dict[str, Any]:
        """What was read and what was decided, as strict JSON. `classes` counts rows by label."""
        classes = None
        if self.labels is not None:
            counts = np.bincount(self.labels, minlength=len(self.class_names))
            classes = dict(zip(self.class_names, counts.tolist(), strict=True))
        # As a signed byte, a missing entry is below all others.
        lowest, highest = self.bits.min(0), np.uint8(self.bits).view(np.int8).max(0)
        return {
            "source": self.source,
            "rows": self.rows,
            "columns": self.columns,
            "ones": self.ones if self._coding.all_bits else None,
            "missing": self.missing,
            "effective_rows": self.effective_rows,
            "digest": self.digest,
            "constant_columns": int((lowest == highest).sum()),
            "convention": self.convention,
            "threshold": self._how_read.cut and self._how_read.cut.threshold,
            "image_shape": list(self.image_shape) if self.image_shape else None,
            "column_names": list(self.column_names) if self.column_names else None,
            "first_row_names": list(self.row_names[:_NAMES_SHOWN]) if self.row_names else None,
            "categories": list(map(list, self.categories)) if self.categories else None,
            "classes": classes,
            "notices": list(self.notices),
        } | self._describe_order()

    def _describe_order(self) -> dict[str, Any]:
        if self.sequences is None:
            return {}
        return {
            "sequences": len(np.unique(self.sequences)),
            "steps": int(np.count_nonzero(np.diff(stretches_of(self)[1]) == 0)),
            "interval": self._how_read.interval,
            "time_unit": self._how_read.time_unit,
        }

    def take(self, row_indices: ArrayLike | slice) -> "Dataset":
        """The rows picked by indices, a mask or a slice.

        Classes and sequences keep their numbers, and no step crosses a row that is left out. A
        slice with a negative step reverses a recording.
        """
        picked = row_indices if isinstance(row_indices, slice) else np.ravel(row_indices)
        try:
            bits = self.bits[picked]
        except IndexError as error:
            raise NelcError(f"Cannot take these rows of {self.source}: {error}.") from None
        if not len(bits):
            raise NelcError(f"No rows of {self.source} were selected.")
        arrays = {name: getattr(self, name) for name in (*_BY_ROW, "_reals")}
        parts = {name: array[picked] for name, array in arrays.items() if array is not None}
        if self._how_read.by_time and isinstance(picked, slice) and (picked.step or 1) < 0:
            parts["_times"] = -parts["_times"]
        if self.weights is not None and not parts["weights"].any():
            raise NelcError(f"The selected rows of {self.source} all have a weight of zero.")
        names = self.row_names and tuple(np.array(self.row_names, object)[picked])
        return replace(self, bits=bits, row_names=names, **parts)

    def __repr__(self) -> str:
        classes = "" if self.labels is None else f", {len(self.class_names)} classes"
        traits = ["categorical" if self.categories else self.convention]
        if self.missing:
            traits.append(f"{self.missing} missing")
        if self.weights is not None:
            traits.append("weighted")
        if self.sequences is not None:
            traits.append("ordered")
        kind = ", ".join(traits)
        return f"Dataset({self.source!r}, {self.rows} x {self.columns}, {kind}{classes})"


def samples_of_variables(rows: int, columns: int) -> str:
    return f"{counted(rows, 'sample')} of {counted(columns, 'variable')}"


def kish_rows(weights: np.ndarray) -> float:
    """Kish's number: how many equal rows give a mean as precise as these weights do."""
    return float(kish_counts(weights))


def kish_counts(weights: np.ndarray) -> np.ndarray:
    """`kish_rows` along the first axis, and 0 where nothing has weight."""
    return weights.sum(0) ** 2 / np.maximum((weights**2).sum(0), 1e-300)


def _pack_bits(codes: np.ndarray) -> np.ndarray:
    """Eight entries to a byte if all are bits, and otherwise one."""
    return np.ascontiguousarray(np.packbits(codes, axis=1) if codes.max() <= 1 else codes)


def distinct_rows(bits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows of a table of bytes, and the index of each row among them."""
    keys = _pack_bits(bits)
    _, first, index = np.unique(
        keys.view(f"V{keys.shape[1]}")[:, 0], return_index=True, return_inverse=True
    )
    return bits[first], index


def stretches_of(data: Dataset, with_empty: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The states' row numbers, by sequence and time, and for each its unbroken stretch, from 0.

    A row that repeats another's time is no state. Nor is one in which nothing is observed, unless
    `with_empty` is set.
    """
    assert data.sequences is not None
    times = np.arange(data.rows) if data._times is None else data._times
    by_time = data._how_read.by_time
    order = Neighbours.within(data.sequences, times if by_time else None).rows
    if not with_empty and has_missing(data.bits):
        order = order[~are_empty(data.bits)[order]]
    is_same, moves = np.diff(data.sequences[order]) == 0, np.diff(times[order])
    is_state = np.concatenate([[True], ~(is_same & (moves == 0) & by_time)])[: len(order)]
    # Rows that were taken backwards are a recording too.
    breaks = np.concatenate([[False], ~is_same | (np.abs(moves) != 1)])[: len(order)]
    return order[is_state], np.cumsum(breaks[is_state])


def in_time_order(data: Dataset) -> Dataset:
    """A recording's states, lying sequence by sequence and in the order of their times."""
    order = stretches_of(data)[0]
    ordered = data.take(order) if len(order) else data
    return replace(ordered, _how_read=data._how_read._replace(by_time=False))


def row_format_of(data: Dataset) -> RowFormat:
    """What a model that was trained on these rows expects of new ones."""
    lengths = np.bincount([0] if data.sequences is None else data.sequences)
    return RowFormat(
        data.columns,
        data.column_names,
        data.image_shape,
        data._how_read,
        True,
        data.categories,
        data.convention,
        data.sequences is not None,
        int(lengths.max()) if np.count_nonzero(lengths) > 1 else None,
    )


def to_convention(bits: ArrayLike, convention: Convention) -> np.ndarray:
    """Bits as the user writes them: uint8 0/1, int8 -1/+1, bool, or words.

    >>> to_convention([0, 1], "spin").tolist()
    [-1, 1]
    """
    is_set = np.asarray(bits) > 0
    if convention == "binary":
        return is_set.astype(np.uint8)
    if convention == "spin":
        return np.where(is_set, np.int8(1), np.int8(-1))
    if convention == "boolean":
        return is_set
    if is_in_words(convention):
        return np.array(bit_symbols(convention))[is_set.view(np.uint8)]
    raise NelcError(f"Unknown convention {convention!r}: choose binary, spin or boolean.")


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
        "packed_bits" if dataset.bits.max() <= 1 else "codes": _pack_bits(dataset.bits),
    } | {name: getattr(dataset, name) for name in _BY_ROW}
    return {name: array for name, array in arrays.items() if array is not None}


def dataset_from_arrays(arrays: Mapping[str, np.ndarray], name: str) -> Dataset:
    description = json.loads(arrays[DESCRIPTION_KEY].tobytes())
    if description["format_version"] > FORMAT_VERSION:
        raise NelcError(
            f"{name} has data format version {description['format_version']}, and this "
            f"release reads up to version {FORMAT_VERSION}. Upgrade nelc-jax."
        )
    if description["format_version"] == 1:
        how_read = migrations.how_read_from_notices(description["notices"])
    else:
        how_read = HowRead.from_json(description["how_read"])
    if (codes := arrays.get("codes")) is None:
        codes = np.unpackbits(arrays["packed_bits"], axis=1, count=description["columns"])
    fields: dict[str, Any] = {
        field: tuple(description[field])
        for field in _TUPLE_FIELDS
        if description.get(field) is not None
    }
    fields |= {name: arrays.get(name) for name in _BY_ROW}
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


class ColumnMeans(NamedTuple):
    coding: Coding
    means: np.ndarray  # of each unit; equal shares in a column that was never observed
    seen: np.ndarray  # the share of the rows in which each column is observed

    @property
    def entropy(self) -> float:
        """Minus the rows' mean log-likelihood under independent columns with these means."""
        return float(self.seen @ self.coding.entropies(self.means))

    def log_likelihood_of(self, other: "ColumnMeans", rows: float) -> float:
        """Of other rows. These means are from `rows` rows, to which half a row of each is added."""
        coding = self.coding
        counts = coding.spread(rows * self.seen)
        sizes = coding.spread(np.array(coding.sizes))
        smoothed = (counts * self.means + 0.5) / (counts + sizes / 2)
        log_off = np.log1p(-np.minimum(smoothed, 1 - 1e-16))
        off = np.where(sizes == 2, (1 - other.means) * log_off, 0)
        return float(coding.spread(other.seen) @ (other.means * np.log(smoothed) + off))


def column_means(data: Dataset) -> ColumnMeans:
    coding = data._coding
    on, seen, total = np.zeros(coding.units), np.zeros(coding.columns), np.zeros(1)
    step = max(BLOCK_SIZE // coding.units, 1)
    for start in range(0, data.rows, step):
        codes = data.bits[start : start + step]
        weights = None if data.weights is None else data.weights[start : start + step]
        on += _column_sums(coding.one_hot(codes), weights)
        whole = len(codes) if weights is None else weights.sum()
        seen += _column_sums(codes != MISSING, weights) if has_missing(codes) else whole
        total += whole
    equal_shares = 1 / coding.spread(np.array(coding.sizes))
    means = np.divide(on, coding.spread(seen), out=equal_shares, where=coding.spread(seen) > 0)
    return ColumnMeans(coding, np.minimum(means, 1), np.minimum(seen / total, 1))


def _column_sums(flags: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    return flags.sum(0, dtype=np.int32) if weights is None else weights @ flags
