"""What parameters know of their run when they travel without it, and what they must not tell."""

import json
import math
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from nelc_jax.analysis.results import MemberScore, in_order_of_merit
from nelc_jax.data import RowFormat


class Provenance(NamedTuple):
    """With this, a params.npz or a lone member answers as its run does."""

    rows: RowFormat | None = None
    preset: str | None = None
    bootstrap: bool = False
    ranking: tuple[int, ...] = ()  # the members, by falling merit on the training rows
    first_member: int = 0  # its number in the run, which fixes its random draws

    def anonymous(self) -> Self:
        """Without the names of the samples that were left out, or any value of the rows."""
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
        """Up to format 3 it was the rows' format alone."""
        known = {name: content[name] for name in cls._fields[1:] if name in content}
        known["ranking"] = tuple(known.get("ranking", ()))
        return cls(RowFormat.from_json(content), **known)


def _power_of_ten_above(value: float) -> float:
    """The least of 0 and the powers of ten, of either sign, that is not below the value."""
    outwards = math.ceil if value > 0 else math.floor
    return math.copysign(10.0 ** min(outwards(math.log10(abs(value))), 308), value) if value else 0


def ranking_by_history(history: dict[str, np.ndarray], members: int) -> tuple[int, ...]:
    """By the last epoch's monitored log-likelihood, or else by that of its batches."""
    for name in ("log_likelihood", "batch_log_likelihood"):
        last = np.asarray(history.get(name, [[]]))[:, -1:].ravel()
        if len(last) == members and np.isfinite(last).any():
            return tuple(np.argsort(-last, kind="stable").tolist())
    return tuple(range(members))


def ranking_in(summary: Path) -> tuple[int, ...]:
    """By a run's summary.json. It is empty if there is none that can be read."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        members = json.loads(summary.read_bytes())["members"]
        names = "member", "diverged", "trapped", "log_likelihood"
        scores = [MemberScore(**{name: member[name] for name in names}) for member in members]
        return *in_order_of_merit(scores), *(score.member for score in scores if score.diverged)
    return ()
