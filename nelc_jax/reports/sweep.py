"""Ensembles side by side: the cells of a sweep, or the snapshots of a run."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nelc_jax.diagnostics.results import MemberReport
from nelc_jax.reports.members import (
    HEADINGS,
    OF_RECORDINGS,
    as_frame,
    comparable_values,
    scalar_fields,
)
from nelc_jax.reports.tables import Table, with_error

_HELD_OUT = "test_log_likelihood"
_REGULAR = "cycles_regularly"
_OF_TABLES = "entropy_production", "decorrelation_time", "kl_nearest", _REGULAR
_SURE = 2  # standard errors
_MOST_NAMED = 4
_LOPSIDED = 0.25


class Interval(NamedTuple):
    """A value, and the ends of an interval of about one standard error on either side."""

    value: float
    low: float
    high: float

    @property
    def error(self) -> float:
        return (self.high - self.low) / 2

    def text(self) -> str:
        """Give a small error in the last digits, and a large, lopsided one by its ends."""
        if not self.error > _LOPSIDED * abs(self.value) and math.isfinite(self.error):
            return with_error(self.value, self.error)
        value, low, high = map(_rounded, self)
        return (
            "-" if math.isnan(self.value) else value if low == high else f"{value} [{low}, {high}]"
        )


def _rounded(number: float) -> str:
    if number and not 0.01 <= abs(number) < 1e4:
        return f"{number:.0e}".replace("e-0", "e-").replace("e+0", "e")
    return f"{float(f'{number:.2g}'):g}"


class Cell(NamedTuple):
    """One ensemble of a sweep."""

    settings: dict[str, Any]  # those that are swept
    members: Sequence[MemberReport]  # with their scalar fields
    path: Path | None = None

    @property
    def mark(self) -> str:
        counts = {
            name: sum(bool(getattr(member, name)) for member in self.members)
            for name in ("diverged", "trapped")
        }
        if counts["diverged"] == len(self.members):
            return "diverged"
        return ", ".join(f"{count} {name}" for name, count in counts.items() if count)

    def text(self, name: str) -> str:
        if name == _REGULAR and len(flags := comparable_values(self.members, name)):
            return f"{flags.sum():.0f} of {len(flags)}"
        return self.interval(name).text()

    def interval(self, name: str) -> Interval:
        """Return the members' median, or of a flag their share."""
        values = comparable_values(self.members, name)
        if not (count := len(values)):
            return Interval(math.nan, math.nan, math.nan)
        if any(isinstance(getattr(member, name), bool) for member in self.members):
            # Wilson's interval, which has a width at 0 and 1 too.
            share = values.mean()
            half = math.sqrt(count * share * (1 - share) + 0.25)
            ends = ((count * share + 0.5 + side * half) / (count + 1) for side in (-1, 1))
            return Interval(share, *(round(end, 12) for end in ends))
        # The rank of the true median among the members is binomial, whatever their distribution.
        rank = max(round((count - math.sqrt(count) - 1) / 2), 0)
        median, (low, high) = float(np.median(values)), np.sort(values)[[rank, -1 - rank]].tolist()
        # Members share their rows, and for a recording even the models that judge its arrow.
        own = [getattr(member, f"{name}_stderr", None) for member in self.members]
        least = float(np.median([error for error in own if error is not None] or [0]))
        return Interval(median, min(low, median - least), max(high, median + least))


def scalars_of(member: Mapping[str, Any]) -> MemberReport:
    """Keep the scalar fields of a member, which may come from JSON, so that many take no room."""
    return MemberReport(**{name: member[name] for name in (*scalar_fields(MemberReport), "notes")})


def some_names(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
    return "; ".join(names[:_MOST_NAMED]) + more


def cell_name(settings: dict[str, Any]) -> str:
    return ",".join(f"{name}={value}" for name, value in settings.items())


@dataclass(eq=False, repr=False)
class Sweep:
    """The results over a grid of settings, as `sweep` returns them. Printing it shows a table.

    Attributes:
        over: the values of each swept setting.
        cells: each has its swept `settings`, the scalar fields of its `members`, and the `path` of
            its run folder. The last setting varies fastest.
        path: the sweep's folder, if there is one.
        warnings: what a reader of these numbers must know.
    """

    over: dict[str, tuple]
    cells: list[Cell]
    path: Path | None = None
    warnings: list[str] = field(default_factory=list)
    _of_recording: bool = False

    @property
    def best(self) -> Cell | None:
        """The cell with the highest median log-likelihood on the held-out rows, if there are any.

        Those rows have then chosen it, so that value is no test score. Lags cannot be compared.
        """
        if "step" in self.over or len(self.over.get("lag", ())) > 1:
            return None
        sound = (cell for cell in self.cells if not any(own.diverged for own in cell.members))
        scored = (cell for cell in sound if math.isfinite(cell.interval(_HELD_OUT).value))
        return max(scored, key=lambda cell: cell.interval(_HELD_OUT).value, default=None)

    @property
    def summary(self) -> list[str]:
        """Which cell is best and how surely, in sentences."""
        if (best := self.best) is None or len(self.cells) == 1:
            return []
        top, others = best.interval(_HELD_OUT), []
        for cell in self.cells:
            own = cell.interval(_HELD_OUT)
            margin = _SURE * math.hypot(own.error, top.error) + _gap([cell], _HELD_OUT)
            if cell is not best and top.value - own.value < margin:
                others.append(cell_name(cell.settings))
        found = [
            f"The held-out rows are likeliest at {cell_name(best.settings)}. They have served as "
            "validation rows for that choice, so their score flatters it. For a test score, score "
            "that cell on rows that the sweep never saw."
        ]
        if others:
            names = some_names(others)
            found.append(f"The members' spread and the bounds' gaps leave open: {names}.")
        return found

    @property
    def _headings(self) -> dict[str, str]:
        """The main quantities that any cell has."""
        headings = HEADINGS | {_REGULAR: "regular"}
        if "step" not in self.over:
            headings[_HELD_OUT] = "validation"
        names = "log_likelihood", _HELD_OUT, *(OF_RECORDINGS if self._of_recording else _OF_TABLES)
        return {
            name: headings[name]
            for name in names
            if any(len(comparable_values(cell.members, name)) for cell in self.cells)
        }

    def _rows(self) -> list[dict[str, Any]]:
        names = scalar_fields(MemberReport)
        return [
            cell.settings | {name: getattr(member, name) for name in names}
            for cell in self.cells
            for member in cell.members
        ]

    def to_frame(self) -> Any:
        """Return a pandas frame with a row per member: the swept settings and its fields."""
        return as_frame(self._rows())

    def _table(self) -> Table:
        headings, best = self._headings, self.best if self.summary else None
        rows = [
            [
                *map(str, cell.settings.values()),
                *(cell.text(name) for name in headings),
                f"* {cell.mark}".strip() if cell is best else cell.mark,
            ]
            for cell in self.cells
        ]
        notes = [
            "Medians over the members that have not diverged, in nats and steps. Brackets hold "
            "the standard error over those members: in the last digits, or as an interval's ends."
        ]
        if any(len(cell.members) == 1 for cell in self.cells):
            notes.append("A lone member shows no spread, so its error is only the estimator's.")
        if _REGULAR in headings:
            notes.append("Regular members step through all classes or phases in one order.")
        if gap := max(_gap(self.cells, name) for name in ("log_likelihood", _HELD_OUT)):
            notes.append(f"Some log-likelihoods are bounds, with gaps of up to {gap:.2g}.")
        return Table([*self.over, *headings.values(), ""], rows, notes, sentences=self.summary)

    def __repr__(self) -> str:
        return self._table().text(width=math.inf)

    def _repr_html_(self) -> str:
        return self._table().html()


def _gap(cells: Sequence[Cell], name: str) -> float:
    return max(getattr(member, f"{name}_gap") or 0 for cell in cells for member in cell.members)
