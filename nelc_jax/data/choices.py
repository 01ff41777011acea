"""The caller's choices for reading, checked and joined with those of the training rows."""

import math
import numbers
import os
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from nelc_jax.data.alphabets import Alphabet, chosen_alphabet
from nelc_jax.data.how_read import RowFormat, bit_symbols, is_in_words
from nelc_jax.data.reading import ColumnChoice, Reading
from nelc_jax.data.table.spelling import symbol_of
from nelc_jax.errors import NelcError


class Choices(NamedTuple):
    """The keywords of `load_data`."""

    labels: Any = None
    array: str | None = None
    threshold: float | None = None
    header: bool | None = None
    index_column: bool | None = None
    image_shape: Sequence[int] | None = None
    encoding: str | None = None
    missing: Any = ()
    categorical: bool = False
    alphabet: Any = None
    weights: Any = None
    reweight: float | None = None
    drop: Any = ()
    transpose: bool | None = None
    column_axis: int | None = None
    survey: bool | None = None


NO_CHOICES = Choices()


def start_reading(name: str, choices: Choices, like: RowFormat | None) -> Reading:
    if choices.weights is not None and choices.reweight is not None:
        raise NelcError("Give either --weights (weights=) or --reweight (reweight=), not both.")
    if choices.categorical not in (False, True):
        raise NelcError(
            f"categorical is True or False, not {choices.categorical!r}. It applies to all "
            "columns, and those with two values are bits."
        )
    if choices.survey not in (None, False, True):
        raise NelcError(f"survey is True or False, not {choices.survey!r}.")
    alphabet = Alphabet(()) if choices.alphabet is None else chosen_alphabet(choices.alphabet)
    categorical = bool(choices.categorical or alphabet.symbols or (like and like.categories))
    if categorical and choices.threshold is not None:
        raise NelcError("--threshold (threshold=) makes bits, and does not apply to categories.")
    _check_orientation(choices)
    marks, inherited = _as_list(choices.missing), like.how_read.missing if like else ()
    words = bit_symbols(like.convention) if like and is_in_words(like.convention) else ()
    given = choices._asdict() | {"missing": marks or None, "drop": None}
    given["categorical"] = choices.categorical or None
    return Reading(
        name,
        label_column=_column_choice("labels", choices.labels),
        weight_column=_column_choice("weights", choices.weights),
        threshold=_checked_threshold(choices.threshold),
        header=choices.header,
        index_column=choices.index_column,
        encoding=choices.encoding,
        like=like,
        missing=(*inherited, *map(symbol_of, marks), *alphabet.unknown),
        categorical=categorical,
        alphabet=alphabet.symbols or None,
        array=choices.array,
        drop=tuple(map(_drop_choice, _as_list(choices.drop))),
        transpose=choices.transpose,
        column_axis=choices.column_axis,
        given={name: _shown(name, of) for name, of in given.items() if of is not None},
        knows_its_axes=choices.image_shape is not None,
        words={word.lower(): bit for bit, word in enumerate(words)},
    )


def _as_list(choice: Any) -> list[Any]:
    if isinstance(choice, str | bytes) or not isinstance(choice, Iterable):
        return [] if choice is None else [choice]
    return list(choice)


def _shown(name: str, value: Any) -> Any:
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    is_data = name in ("labels", "weights") and not isinstance(value, str | numbers.Integral)
    return ... if is_data else value


def _check_orientation(choices: Choices) -> None:
    axis = choices.column_axis
    if choices.transpose not in (None, False, True):
        raise NelcError(f"transpose is True or False, not {choices.transpose!r}.")
    if isinstance(axis, bool) or not isinstance(axis, numbers.Integral | None):
        raise NelcError(f"column_axis is the number of an axis, from 0, not {axis!r}.")
    if choices.transpose and axis is not None:
        raise NelcError("Give either --transpose (transpose=) or --column-axis (column_axis=).")


def _drop_choice(choice: Any) -> ColumnChoice:
    if isinstance(choice, numbers.Integral) and not isinstance(choice, bool):
        return int(choice)
    if isinstance(choice, slice):
        with suppress(TypeError, ValueError):
            choice.indices(1)
            return choice
    if isinstance(choice, str):
        return str(choice)
    raise NelcError(f"drop takes columns' names, numbers and ranges, not {choice!r}.")


def file_and_column(choice: Any) -> tuple[str, str | None] | None:
    """From the name of a file of labels or weights, which may end in :COLUMN."""
    if _is_file(choice):
        return os.fsdecode(choice), None
    colons = re.finditer(":", choice) if isinstance(choice, str) else ()
    parts = ((choice[: colon.start()], choice[colon.end() :]) for colon in colons)
    return next((part for part in parts if _is_file(part[0])), None)


def _is_file(choice: Any) -> bool:
    if not isinstance(choice, str):
        return isinstance(choice, os.PathLike)
    # Unlike Path's methods, these do not raise for a column name that could be no path.
    path = os.path.expanduser(choice)  # noqa: PTH111
    return os.path.exists(path) and not os.path.isdir(path)  # noqa: PTH110, PTH112


def names_column(choice: Any) -> bool:
    return isinstance(choice, str | numbers.Integral) and not file_and_column(choice)


def _column_choice(noun: str, choice: Any) -> str | int | None:
    if isinstance(choice, bool):
        raise NelcError(f"{noun} must be a column, a file or an array, not {choice}.")
    if not names_column(choice):
        return None
    return choice if isinstance(choice, str) else int(choice)


def _checked_threshold(threshold: Any) -> float | None:
    if threshold is None:
        return None
    try:
        if math.isfinite(threshold):
            return float(threshold)
    except TypeError:
        pass
    raise NelcError(f"--threshold (threshold=) must be a finite number, not {threshold!r}.")
