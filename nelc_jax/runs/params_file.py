"""params.npz: the arrays that define an ensemble, and a note of the rows that it expects."""

import base64
import json
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from nelc_jax.coding import MOST_CATEGORIES, Coding
from nelc_jax.data import RowFormat
from nelc_jax.errors import NelcError
from nelc_jax.models.params import Params, with_categories
from nelc_jax.runs.files import replacing
from nelc_jax.training.settings import MAX_HIDDEN

_MARK, _LONGEST_COMMENT = b"nelc rows ", 2**16 - 1
_ROWS = "row_format"


def params_arrays(params: Params) -> dict[str, Any]:
    """The five fields, and for categorical columns their sizes."""
    sizes = {"categories": np.array(params.categories)} if params.categories else {}
    return params._asdict() | sizes


def write_params(path: Path, ensemble: Params, rows: RowFormat) -> None:
    """`rows` goes into the archive's comment, where programs that read the arrays do not see it."""
    shared = (ensemble.center == ensemble.center[0]).all()
    arrays: dict[str, Any] = params_arrays(ensemble) | {
        "center": ensemble.center[0] if shared else ensemble.center
    }
    comment = _encoded(rows)
    if rows.categories or (rows.how_read.alleles and len(comment) > _LONGEST_COMMENT):
        # Symbols and alleles cannot be done without, and may be too many for a comment.
        arrays[_ROWS], comment = np.frombuffer(comment, np.uint8), b""
    if len(comment) > _LONGEST_COMMENT:
        how_read = rows.how_read._replace(dropped=(), dropped_samples=())
        comment = _encoded(rows._replace(column_names=None, how_read=how_read, is_known=False))
    with replacing(path) as partial:
        np.savez(partial, **arrays)
        with zipfile.ZipFile(partial, "a") as archive:
            archive.comment = comment


def _encoded(rows: RowFormat) -> bytes:
    return _MARK + base64.b64encode(zlib.compress(json.dumps(rows.to_json()).encode()))


def read_row_format(path: Path) -> RowFormat | None:
    """What `write_params` noted of the training rows; None for a file from elsewhere."""
    with np.load(path) as file:
        comment = file[_ROWS].tobytes() if _ROWS in file else file.zip.comment
    if not comment.startswith(_MARK):
        return None
    try:
        content = zlib.decompress(base64.b64decode(comment.removeprefix(_MARK)))
        return RowFormat.from_json(json.loads(content))
    except (ValueError, KeyError, TypeError, zlib.error) as error:
        raise NelcError(f"The record of the columns in {path} is damaged: {error}.") from None


def read_params(path: Path) -> Params:
    try:
        with zipfile.ZipFile(path), np.load(path) as file:
            arrays = {
                name: file[name] for name in (*Params._fields, "categories", _ROWS) if name in file
            }
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise NelcError(
            f"Cannot read {path} as a model: {error}. Give a run folder or a params.npz."
        ) from None
    return checked_ensemble(arrays, str(path))


def checked_ensemble(arrays: Mapping[str, Any], source: str) -> Params:
    """Float32 host arrays with a leading axis of members on every field, added if missing."""
    if missing := [name for name in Params._fields if name not in arrays]:
        raise NelcError(f"{source} is not a model: it lacks the arrays {', '.join(missing)}.")
    given = {name: np.asarray(arrays[name]) for name in Params._fields}
    shape = given["w"].shape
    if len(shape) not in (2, 3) or 0 in shape:
        raise NelcError(f"w in {source} has shape {shape}, not (members, D, L).")
    *members, visible, hidden = shape
    if hidden > MAX_HIDDEN:
        raise NelcError(f"{source} has {hidden:,} hidden units; the limit is {MAX_HIDDEN:,}.")
    tails = (visible, hidden), (visible,), (hidden, visible), (hidden,), (visible,)
    fields: list[Any] = []
    for (name, array), tail in zip(given.items(), tails, strict=True):
        if array.dtype.kind not in "fiu":
            raise NelcError(f"{name} in {source} holds {array.dtype}, not real numbers.")
        if array.shape != (*members, *tail) and (name, array.shape) != ("center", tail):
            expected = tail if name == "center" else (*members, *tail)
            raise NelcError(
                f"{name} in {source} has shape {array.shape}, but w of {shape} needs {expected}."
            )
        with np.errstate(over="ignore"):
            fields.append(np.broadcast_to(array, (*(members or [1]), *tail)).astype(np.float32))
    return with_categories(
        Params(*fields), _checked_sizes(arrays.get("categories"), visible, source)
    )


def _checked_sizes(sizes: np.ndarray | None, units: int, source: str) -> tuple[int, ...] | None:
    if sizes is None:
        return None
    is_list = sizes.ndim == 1 and sizes.dtype.kind in "iu"
    if is_list and ((sizes >= 1) & (sizes <= MOST_CATEGORIES)).all():
        coding = Coding(tuple(sizes.tolist()))
        if coding.sizes and coding.units == units:
            return None if coding.all_bits else coding.sizes
    raise NelcError(
        f"categories in {source} must give each column's number of categories, from 1 to "
        f"{MOST_CATEGORIES}, and account for the {units:,} visible units of w."
    )
