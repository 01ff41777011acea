"""What a report and scores share: one result for each member."""

from collections.abc import Callable, Sequence
from dataclasses import fields
from typing import Any, ClassVar

import numpy as np

from nelc_jax.analysis.results import MemberScore, about_members, in_order_of_merit
from nelc_jax.data import Dataset
from nelc_jax.errors import NelcError
from nelc_jax.reports.plain import plain
from nelc_jax.reports.tables import Table, member_table

SUMMARISED = (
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


class Members:
    """One result for each member, shown as a table."""

    members: Sequence[MemberScore]
    data: Dataset | None
    seed: int
    effort: int
    _summarised: ClassVar[tuple[str, ...]] = SUMMARISED

    @property
    def _follows_paper(self) -> bool:
        return False

    @property
    def _is_bootstrapped(self) -> bool:
        return False

    def values(self, name: str) -> np.ndarray:
        """One numeric field of every member, with NaN where it is undefined."""
        if name not in {item.name for item in fields(self.members[0])}:
            raise NelcError(f"Members have no field {name!r}. `to_frame().columns` lists them.")
        return np.array([getattr(member, name) for member in self.members], np.float64)

    @property
    def medians(self) -> dict[str, float | None]:
        """The median of each main quantity over the members that have it."""
        medians: dict[str, float | None] = {}
        for name in (name for name in self._summarised if hasattr(self.members[0], name)):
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
            f"{side}. Analysing or scoring with --effort (effort=) above {self.effort} narrows that"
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
        return plain(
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
        return member_table(
            self.members, self.medians, self.best_member, self._follows_paper, self._is_bootstrapped
        )

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()
