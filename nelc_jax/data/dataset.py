"""Rows of bits, with their labels and a record of how they were read."""

import hashlib
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from nelc_jax.data.how_read import HowRead, RowFormat
from nelc_jax.errors import NelcError

Convention = Literal["binary", "spin", "boolean"]
_AS_BITS = HowRead()


@dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """Binary data as `load_data` returns it.

    Attributes:
        bits: uint8 array of 0 and 1, of shape (rows, columns).
        labels: for each row an int32 index into `class_names`, or None.
        class_names: the text of each label.
        column_names: the header, if there was one.
        image_shape: (height, width), if the rows are images.
        convention: how the source wrote its values: 0/1, -1/+1 or true/false.
        source: the built-in name or the path as given.
        notices: every decision taken while reading, in plain words.
    """

    bits: np.ndarray
    labels: np.ndarray | None = None
    class_names: tuple[str, ...] = ()
    column_names: tuple[str, ...] | None = None
    image_shape: tuple[int, int] | None = None
    convention: Convention = "binary"
    source: str = "memory"
    notices: tuple[str, ...] = ()
    _how_read: HowRead = _AS_BITS

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of the first release has its decisions in `notices` alone."""
        vars(self).update({"_how_read": HowRead.from_notices(state["notices"])} | state)

    @property
    def rows(self) -> int:
        return self.bits.shape[0]

    @property
    def columns(self) -> int:
        return self.bits.shape[1]

    @property
    def ones(self) -> int:
        return int(np.count_nonzero(self.bits))

    @property
    def digest(self) -> str:
        """SHA-256 of the shape and the bits, the same whatever file they came from."""
        digest = hashlib.sha256(f"{self.rows}x{self.columns}:".encode())
        digest.update(np.ascontiguousarray(np.packbits(self.bits, axis=1)).data)
        return digest.hexdigest()

    def describe(self) -> dict[str, Any]:
        """What was read and what was decided, as strict JSON. `classes` counts rows by label."""
        classes = None
        if self.labels is not None:
            counts = np.bincount(self.labels, minlength=len(self.class_names))
            classes = dict(zip(self.class_names, counts.tolist(), strict=True))
        return {
            "source": self.source,
            "rows": self.rows,
            "columns": self.columns,
            "ones": self.ones,
            "digest": self.digest,
            "constant_columns": int((self.bits.min(axis=0) == self.bits.max(axis=0)).sum()),
            "convention": self.convention,
            "threshold": self._how_read.cut and self._how_read.cut.threshold,
            "image_shape": list(self.image_shape) if self.image_shape else None,
            "column_names": list(self.column_names) if self.column_names else None,
            "classes": classes,
            "notices": list(self.notices),
        }

    def take(self, row_indices: ArrayLike | slice) -> "Dataset":
        """The rows picked by indices, a mask or a slice. Classes keep their numbers."""
        picked = row_indices if isinstance(row_indices, slice) else np.ravel(row_indices)
        try:
            bits = self.bits[picked]
        except IndexError as error:
            raise NelcError(f"Cannot take these rows of {self.source}: {error}.") from None
        if not len(bits):
            raise NelcError(f"No rows of {self.source} were selected.")
        return replace(self, bits=bits, labels=None if self.labels is None else self.labels[picked])

    def __repr__(self) -> str:
        classes = "" if self.labels is None else f", {len(self.class_names)} classes"
        return f"Dataset({self.source!r}, {self.rows} x {self.columns}, {self.convention}{classes})"


def distinct_rows(bits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows of a table of bits, and the index of each row among them."""
    packed = np.ascontiguousarray(np.packbits(bits, axis=1))
    _, first, index = np.unique(
        packed.view(f"V{packed.shape[1]}")[:, 0], return_index=True, return_inverse=True
    )
    return bits[first], index


def row_format_of(data: Dataset) -> RowFormat:
    """What a model that was trained on these rows expects of new ones."""
    return RowFormat(data.columns, data.column_names, data.image_shape, data._how_read)


def to_convention(bits: ArrayLike, convention: Convention) -> np.ndarray:
    """Bits as the user writes them: uint8 0/1, int8 -1/+1, or bool.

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
    raise NelcError(f"Unknown convention {convention!r}: choose binary, spin or boolean.")
