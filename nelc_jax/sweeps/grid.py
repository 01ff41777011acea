"""From the swept values to each cell's settings and rows, checked before anything trains."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import fields
from difflib import get_close_matches
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from nelc_jax.data import Dataset, with_test_rows
from nelc_jax.errors import NelcError
from nelc_jax.reports.sweep import cell_name
from nelc_jax.training.custom import is_idle
from nelc_jax.training.limits import plan_run
from nelc_jax.training.settings import Settings, checked_setting, named_settings
from nelc_jax.training.sizing import DataSize, size_of

SWEEPABLE = {item.name: item.type for item in fields(Settings) if item.name != "snapshots"}
_DEFAULTS = ("model", "nelc"), ("seed", 0)  # These count as named even if they were not.
_MOST_CELLS = 10_000

Over = dict[str, tuple]


class PlannedCell(NamedTuple):
    settings: Settings
    data: Dataset
    test: Dataset | None


def parse_over(texts: Sequence[str]) -> dict[str, list[Any]]:
    """Read the command's NAME=V1,V2. What is no value of the setting's type stays as text."""

    def value_of(kind: Any, word: str) -> Any:
        with suppress(ValueError, KeyError):
            if kind is bool:
                return {"true": True, "false": False}[word.lower()]
            if kind in (int, float):
                return kind(word)
        return word

    over = {}
    for text in texts:
        name, has_values, values = text.partition("=")
        name = name.strip().replace("-", "_")
        if not has_values or name in over:
            raise NelcError(f"--over takes each setting once, as NAME=V1,V2, and not {text!r}.")
        over[name] = [value_of(SWEEPABLE.get(name), word.strip()) for word in values.split(",")]
    return over


def checked_over(over: Any, settings: Settings) -> Over:
    """Return each swept setting's values as plain Python objects."""
    if not isinstance(over, Mapping) or not over:
        raise NelcError("over must give each swept setting its values, as {'hidden': [4, 5]} does.")
    checked = {}
    for name, values in over.items():
        if name not in SWEEPABLE:
            near = get_close_matches(str(name), SWEEPABLE, 1)
            advice = f"Did you mean {near[0]}?" if near else f"These can: {', '.join(SWEEPABLE)}."
            raise NelcError(f"{name!r} is no setting that can be swept. {advice}")
        if name in named_settings(settings) and (name, getattr(settings, name)) not in _DEFAULTS:
            raise NelcError(f"{name} is both swept and fixed. Give it once.")
        if isinstance(values, str) or not np.iterable(values) or not (values := list(values)):
            raise NelcError(f"{name} needs a list of values to sweep over, not {values!r}.")
        checked[name] = tuple(checked_setting(name, SWEEPABLE[name], value) for value in values)
        if len(set(checked[name])) < len(values):
            raise NelcError(f"The values of {name} repeat. For more members, raise models.")
    if (count := math.prod(map(len, checked.values()))) > _MOST_CELLS:
        raise NelcError(f"This grid has {count:,} cells, and the limit is {_MOST_CELLS:,}.")
    return checked


def cells_of(over: Over) -> list[dict[str, Any]]:
    return [dict(zip(over, values, strict=True)) for values in product(*over.values())]


def plan_cells(
    over: Over, settings: Settings, data: Dataset, test: Dataset | None, holdout: float | None
) -> list[PlannedCell]:
    """Plan each cell as `train` would. Cells of one lag share their rows."""

    @cache
    def rows_at(lag: int) -> tuple[Dataset, Dataset | None, DataSize]:
        own, held_out = with_test_rows(data, test, holdout, lag)
        return own, held_out, size_of(own)

    planned = []
    for values in cells_of(over):
        try:
            asked = settings.replace(**values)
            own, held_out, size = rows_at(asked.lag)
            planned.append(PlannedCell(plan_run(asked, own, held_out, size=size), own, held_out))
        except NelcError as error:
            raise NelcError(f"At {cell_name(values)}: {error}") from None
    for name in over:
        if len(over[name]) > 1 and all(is_idle(name, cell.settings) for cell in planned):
            raise NelcError(
                f"{name} has no effect on the gradient {planned[0].settings.gradient}, so its "
                "cells would be alike."
            )
    return planned
