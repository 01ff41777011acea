"""The caller's choices for reading, checked and joined with those of the training rows."""

import math
import numbers
import os
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from nelc_jax.data.alphabets import Alphabet, chosen_alphabet
from nelc_jax.data.how_read import RowFormat
from nelc_jax.data.reading import Reading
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


NO_CHOICES = Choices()


def start_reading(name: str, choices: Choices, like: RowFormat | None) -> Reading:
    if choices.weights is not None and choices.reweight is not None:
        raise NelcError("Give either --weights (weights=) or --reweight (reweight=), not both.")
    if choices.categorical not in (False, True):
        raise NelcError(
            f"categorical is True or False, not {choices.categorical!r}. It applies to all "
            "columns, and those with two values are bits."
        )
    alphabet = Alphabet(()) if choices.alphabet is None else chosen_alphabet(choices.alphabet)
    categorical = bool(choices.categorical or alphabet.symbols or (like and like.categories))
    if categorical and choices.threshold is not None:
        raise NelcError("--threshold (threshold=) makes bits, and does not apply to categories.")
    marks = () if choices.missing is None else choices.missing
    if isinstance(marks, str | bytes) or not isinstance(marks, Iterable):
        marks = [marks]
    inherited = like.how_read.missing if like else ()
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
    )


def is_file(choice: Any) -> bool:
    if not isinstance(choice, str):
        return isinstance(choice, os.PathLike)
    # Unlike Path's methods, these do not raise for a column name that could be no path.
    path = os.path.expanduser(choice)  # noqa: PTH111
    return os.path.exists(path) and not os.path.isdir(path)  # noqa: PTH110, PTH112


def names_column(choice: Any) -> bool:
    return isinstance(choice, str | numbers.Integral) and not is_file(choice)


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
