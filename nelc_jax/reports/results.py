"""What `analyze` and `score` return."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, is_dataclass
from typing import Any

import numpy as np

from nelc_jax.analysis.classes.assignment import MAX_CLASSES
from nelc_jax.analysis.members.learning import UNITS_UNUSED
from nelc_jax.analysis.results import MemberReport, MemberScore, about_members, in_order_of_merit
from nelc_jax.data import Dataset, column_means
from nelc_jax.errors import NelcError
from nelc_jax.reports.tables import Table, member_table
from nelc_jax.runs.run import Run, expected_rows

_SUMMARISED = (
    "log_likelihood",
    "test_log_likelihood",
    "entropy_production",
    "chain_entropy_production",
    "decorrelation_time",
    "mean_diagonal",
    "kl",
    "kl_nearest",
    "sampling_gain",
)


def _plain(value: Any) -> Any:
    """Strict JSON: lists for arrays, and null for what is not finite."""
    if is_dataclass(value):
        return {item.name: _plain(getattr(value, item.name)) for item in fields(value) if item.repr}
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


class _Members:
    """One result for each member, shown as a table."""

    members: Sequence[MemberScore]
    data: Dataset | None
    seed: int
    effort: int

    def values(self, name: str) -> np.ndarray:
        """One numeric field of every member, with NaN where it is undefined."""
        if name not in {item.name for item in fields(self.members[0])}:
            raise NelcError(f"Members have no field {name!r}. `to_frame().columns` lists them.")
        return np.array([getattr(member, name) for member in self.members], np.float64)

    @property
    def medians(self) -> dict[str, float | None]:
        """The median of each main quantity over the members that have it."""
        medians: dict[str, float | None] = {}
        for name in (name for name in _SUMMARISED if hasattr(self.members[0], name)):
            values = self.values(name)
            if name == "decorrelation_time" and not np.isnan(values).all():
                # An unresolved time is a long one; dropping it would pull the median down.
                values[np.isnan(values) & (self.values("diverged") == 0)] = np.inf
            values = values[~np.isnan(values)]
            medians[name] = float(np.median(values)) if len(values) else None
        return medians

    @property
    def best_member(self) -> int | None:
        """The member with the highest `log_likelihood`; a trapped one only if all are."""
        unscored = np.isnan(self.values("log_likelihood")).all()
        return None if unscored else in_order_of_merit(self.members)[0]

    @property
    def warnings(self) -> list[str]:
        """What a reader of these numbers must know."""
        return [
            about_members(found, problem)
            for problem, has in self._checks().items()
            if (found := [member.member for member in self.members if has(member)])
        ]

    def _checks(self) -> dict[str, Callable[[Any], Any]]:
        return {
            "diverged and left out of the medians; try a lower learning rate": lambda member: (
                member.diverged
            ),
            "the chain has parts that it practically never leaves, so a simulated chain disagrees "
            "with the stationary law": lambda member: member.trapped,
            "the log-likelihood is neither a bound nor an estimate, since it comes from chains "
            "that do not mix": lambda member: (
                member.trapped and member.log_likelihood_last_gain is not None
            ),
        } | self._check_of_gap("log_likelihood", "log-likelihood")

    def _check_of_gap(self, name: str, words: str) -> dict[str, Callable[[Any], Any]]:
        def is_loose(member: MemberScore) -> bool:
            return getattr(member, f"{name}_gap") and not getattr(member, f"{name}_converged")

        loose = list(filter(is_loose, self.members))
        gap = max((getattr(member, f"{name}_gap") for member in loose), default=0)
        side = "higher" if all(item.log_likelihood_is_lower_bound for item in loose) else "away"
        problem = (
            f"the {words} has not converged: the truth may be about {round(gap, 2):.3g} nats "
            f"{side}. An --effort above {self.effort} narrows that"
        )
        return {problem: is_loose}

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        keys = "source", "rows", "effective_rows", "missing", "digest"
        data = self.data and {key: getattr(self.data, key) for key in keys}
        content = {
            "data": data,
            "seed": self.seed,
            "effort": self.effort,
            "best_member": self.best_member,
        }
        return _plain(
            content | {"medians": self.medians, "warnings": self.warnings, "members": self.members}
        )

    def to_frame(self) -> Any:
        """A pandas data frame with a row for each member and a column for each scalar field."""
        try:
            import pandas
        except ImportError:
            raise NelcError("to_frame needs pandas: pip install pandas") from None
        scalars = [
            item.name
            for item in fields(self.members[0])
            if not any(word in str(item.type) for word in ("ndarray", "list", "dict"))
        ]
        rows = [[getattr(member, name) for name in scalars] for member in self.members]
        rows = [[np.nan if value is None else value for value in row] for row in rows]
        return pandas.DataFrame(rows, columns=scalars).set_index("member")

    def _table(self) -> Table:
        return member_table(self.members, self.medians, self.best_member)

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()


@dataclass(eq=False, repr=False)
class Scores(_Members):
    """Log-likelihoods of some rows. `rows` has the shape (members, rows)."""

    members: list[MemberScore]
    rows: np.ndarray
    data: Dataset
    seed: int
    effort: int = 1


@dataclass(eq=False, repr=False)
class Report(_Members):
    """Everything measured of a run. Class arrays are in the order of `class_names`."""

    members: list[MemberReport]
    class_names: tuple[str, ...]
    run: Run
    data: Dataset | None
    seed: int
    effort: int = 1

    @property
    def warnings(self) -> list[str]:
        """What a reader of these numbers must know."""
        messages = super().warnings
        if self.data is not None and self.data.labels is not None and not self.class_names:
            messages.append(
                f"The labels were ignored: they have {len(np.unique(self.data.labels)):,} "
                f"different values, and at most {MAX_CLASSES} classes are measured."
            )
        return messages

    def _checks(self) -> dict[str, Callable[[Any], Any]]:
        # Only on its training rows must a model beat those rows' own means.
        own = self.data is not None and self.data is self.run.data
        baseline = -column_means(self.data).entropy if self.data and own else -math.inf
        checks = super()._checks() | self._check_of_gap(
            "test_log_likelihood", "test log-likelihood"
        )
        return checks | {
            UNITS_UNUSED: lambda member: member.units_unused,
            f"no better fit was shown than that of independent columns, {baseline:.2f} nats": (
                lambda member: (
                    not (member.diverged or member.units_unused)
                    and own
                    and member.log_likelihood <= baseline
                )
            ),
        }

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints, and summary.json holds."""
        visible, hidden = expected_rows(self.run).columns, self.run.params.w.shape[2]
        model = {"visible": visible, "hidden": hidden, "class_names": list(self.class_names)}
        return model | super().to_dict()
