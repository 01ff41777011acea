"""The plain files of a run: params.npz with its provenance, and history.csv."""

import base64
import csv
import json
import math
import zipfile
import zlib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from nelc_jax.coding import MOST_CATEGORIES, Coding
from nelc_jax.data import RowFormat
from nelc_jax.diagnostics.monitoring import MONITORED_FIELDS
from nelc_jax.diagnostics.results import MemberScore, in_order_of_merit
from nelc_jax.errors import NelcError
from nelc_jax.models.params import Params, params_class, with_categories
from nelc_jax.models.past import past_blocks
from nelc_jax.runs.files import DAMAGE, read_arrays, replacing
from nelc_jax.training.settings import MAX_HIDDEN, MAX_PAST, checked_number

_MARK = b"nelc rows "
_LONGEST_COMMENT = 2**16 - 1
_ROWS = "row_format"
_ARRAYS = params_class(None, 2)._fields

FIELDS = ("batch_log_likelihood", *MONITORED_FIELDS)


class Provenance(NamedTuple):
    """What parameters know of their run, so that they answer without it as they do within it."""

    rows: RowFormat | None = None
    preset: str | None = None
    bootstrap: bool = False
    ranking: tuple[int, ...] = ()  # the members, by falling merit on the training rows
    first_member: int = 0  # its number in the run, which fixes its random draws

    def anonymous(self) -> Self:
        """Remove the names of the samples that were left out, and any value of the rows."""
        if self.rows is None:
            return self
        how_read = self.rows.how_read._replace(dropped_samples=())
        if (cut := how_read.cut) and cut.span and not cut.is_grey:
            span = -_power_of_ten_above(-cut.span[0]), _power_of_ten_above(cut.span[1])
            how_read = how_read._replace(cut=cut._replace(span=span))
        return self._replace(rows=self.rows._replace(how_read=how_read))

    def to_json(self) -> dict[str, Any]:
        assert self.rows is not None
        return self.rows.to_json() | {name: getattr(self, name) for name in self._fields[1:]}

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> Self:
        """Read a note, which up to format 3 held the rows' format alone."""
        known = {name: content[name] for name in cls._fields[1:] if name in content}
        known["ranking"] = tuple(known.get("ranking", ()))
        return cls(RowFormat.from_json(content), **known)


def _power_of_ten_above(value: float) -> float:
    """The least of 0 and the powers of ten, of either sign, that is not below the value."""
    outwards = math.ceil if value > 0 else math.floor
    return math.copysign(10.0 ** min(outwards(math.log10(abs(value))), 308), value) if value else 0


def ranking_by_history(history: dict[str, np.ndarray], members: int) -> tuple[int, ...]:
    """Rank by the last epoch's monitored log-likelihood, or else by that of its batches."""
    for name in ("log_likelihood", "batch_log_likelihood"):
        last = np.asarray(history.get(name, [[]]))[:, -1:].ravel()
        if len(last) == members and np.isfinite(last).any():
            return tuple(np.argsort(-last, kind="stable").tolist())
    return tuple(range(members))


def ranking_in(summary: Path) -> tuple[int, ...]:
    """Read the ranking from a summary.json. It is empty if there is none that can be read."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        members = json.loads(summary.read_bytes())["members"]
        names = "member", "diverged", "trapped", "log_likelihood"
        scores = [MemberScore(**{name: member[name] for name in names}) for member in members]
        return *in_order_of_merit(scores), *(score.member for score in scores if score.diverged)
    return ()


def params_arrays(params: Params) -> dict[str, Any]:
    """The fields, with the sizes of categorical columns and the length of a longer past."""
    sizes = {"categories": np.array(params.categories)} if params.categories else {}
    return params._asdict() | sizes | ({"past": np.array(params.past)} if params.past > 1 else {})


def write_params(path: Path, ensemble: Params, provenance: Provenance) -> None:
    """Write params.npz. Its provenance is the archive's comment, which NumPy does not show."""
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
    """Read params.npz. A file from elsewhere has an empty provenance."""
    try:
        arrays, comment = read_arrays(path, (*_ARRAYS, "categories", "past", _ROWS))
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
    past = 1
    if "past" in arrays or arrays.keys() & set(_ARRAYS) - set(Params._fields):
        past = checked_number(f"past in {source}", arrays.get("past"), int, 2, MAX_PAST)
    names, blocks = params_class(None, past)._fields, len(past_blocks(past))
    if missing := [name for name in names if name not in arrays]:
        raise NelcError(f"{source} is not a model: it lacks the arrays {', '.join(missing)}.")
    given = {name: np.asarray(arrays[name]) for name in names}
    shape = given["w"].shape
    if len(shape) not in (2, 3) or 0 in shape:
        raise NelcError(f"w in {source} has shape {shape}, not (members, D, L).")
    *members, visible, hidden = shape
    if hidden > MAX_HIDDEN:
        raise NelcError(f"{source} has {hidden:,} hidden units; the limit is {MAX_HIDDEN:,}.")
    tails = [(visible, hidden), (visible,), (hidden, visible), (hidden,), (visible,)]
    tails += [(blocks - 1, hidden, visible), (blocks, visible)]
    fields: list[Any] = []
    for (name, array), tail in zip(given.items(), tails, strict=False):
        if array.dtype.kind not in "fiu":
            raise NelcError(f"{name} in {source} holds {array.dtype}, not real numbers.")
        if array.shape != (*members, *tail) and (name, array.shape) != ("center", tail):
            expected = tail if name == "center" else (*members, *tail)
            raise NelcError(
                f"{name} in {source} has shape {array.shape}, but w of {shape} needs {expected}."
            )
        with np.errstate(over="ignore"):
            fields.append(np.broadcast_to(array, (*(members or [1]), *tail)).astype(np.float32))
    return with_categories(fields, _checked_sizes(arrays.get("categories"), visible, source), past)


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


def history_table(history: dict[str, np.ndarray], members: int) -> np.ndarray:
    """Stack arrays by name into one of (members, epochs, FIELDS), with NaN for absent ones."""
    if unknown := history.keys() - FIELDS:
        raise NelcError(
            f"A run folder's history has no place for {', '.join(sorted(unknown))}. Its fields "
            f"are {', '.join(FIELDS)}."
        )
    shape, *others = {np.shape(values) for values in history.values()} or {(members, 0)}
    if others or len(shape) != 2 or shape[0] != members:
        raise NelcError(f"Every array of the history must have one shape, ({members}, epochs).")
    return np.stack([history.get(name, np.full(shape, np.nan)) for name in FIELDS], -1)


def write_history(path: Path, history: np.ndarray) -> None:
    """Write an array (members, epochs, FIELDS) as CSV. What was not measured is left empty."""
    lines = [",".join(("member", "epoch", *FIELDS))]
    for member, epochs in enumerate(history.tolist()):
        for epoch, values in enumerate(epochs, start=1):
            cells = ("" if value != value else f"{value:.9g}" for value in values)
            lines.append(f"{member},{epoch},{','.join(cells)}")
    with replacing(path) as partial:
        partial.write_text("\n".join(lines) + "\n", encoding="ascii")


def read_history(path: Path, members: int) -> np.ndarray:
    try:
        text = path.read_text(encoding="utf-8-sig")
        columns = "member", "epoch", *FIELDS
        rows = [
            [row[name] or "nan" for name in columns] for row in csv.DictReader(text.splitlines())
        ]
        table = np.array(rows, np.float32).reshape(members, len(rows) // members, len(columns))
        in_order = np.array_equal(
            np.moveaxis(table[..., :2] - [0, 1], -1, 0), np.indices(table.shape[:2])
        )
        if in_order and text.endswith("\n"):
            return table[..., 2:]
    except (OSError, ValueError, KeyError, csv.Error):
        pass
    raise NelcError(f"{path} is missing or damaged. `nelc resume {path.parent}` writes it again.")
