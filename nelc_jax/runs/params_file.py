"""params.npz: the arrays that define an ensemble, and a note of its provenance."""

import base64
import json
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from nelc_jax.coding import MOST_CATEGORIES, Coding
from nelc_jax.errors import NelcError
from nelc_jax.models.params import Params, with_categories
from nelc_jax.runs.files import DAMAGE, read_arrays, replacing
from nelc_jax.runs.provenance import Provenance
from nelc_jax.training.settings import MAX_HIDDEN

_MARK, _LONGEST_COMMENT = b"nelc rows ", 2**16 - 1
_ROWS = "row_format"


def params_arrays(params: Params) -> dict[str, Any]:
    """The five fields, and for categorical columns their sizes."""
    sizes = {"categories": np.array(params.categories)} if params.categories else {}
    return params._asdict() | sizes


def write_params(path: Path, ensemble: Params, provenance: Provenance) -> None:
    """The note is the archive's comment, where programs that read the arrays do not see it."""
    shared = (ensemble.center == ensemble.center[0]).all()
    arrays: dict[str, Any] = params_arrays(ensemble) | {
        "center": ensemble.center[0] if shared else ensemble.center
    }
    content = json.dumps(provenance.anonymous().to_json())
    comment = _MARK + base64.b64encode(zlib.compress(content.encode()))
    if (provenance.rows and provenance.rows.categories) or len(comment) > _LONGEST_COMMENT:
        arrays[_ROWS], comment = np.frombuffer(comment, np.uint8), b""
    with replacing(path) as partial:
        np.savez(partial, **arrays)
        with zipfile.ZipFile(partial, "a") as archive:
            archive.comment = comment


def read_params(path: Path) -> tuple[Params, Provenance]:
    """A file from elsewhere has no note, and so an empty provenance."""
    try:
        arrays, comment = read_arrays(path, (*Params._fields, "categories", _ROWS))
    except DAMAGE as error:
        raise NelcError(
            f"Cannot read {path} as a model: {error}. Give a run folder or a params.npz."
        ) from None
    params = checked_ensemble(arrays, str(path))
    comment = arrays[_ROWS].tobytes() if _ROWS in arrays else comment
    if not comment.startswith(_MARK):
        return params, Provenance()
    try:
        content = zlib.decompress(base64.b64decode(comment.removeprefix(_MARK)))
        return params, Provenance.from_json(json.loads(content))
    except (ValueError, KeyError, TypeError, zlib.error) as error:
        raise NelcError(f"The record of the columns in {path} is damaged: {error}.") from None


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
