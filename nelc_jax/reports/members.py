"""What a report and scores share: one result for each member, and the table of them."""

import math
import statistics
from collections.abc import Callable, Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from nelc_jax.data import Dataset
from nelc_jax.diagnostics.results import MemberScore, about_members, in_order_of_merit
from nelc_jax.errors import NelcError, reword
from nelc_jax.reports.recording import Recording
from nelc_jax.reports.tables import Table, main_cycle, plain, with_error

# The main quantities, which get a median and a column.
HEADINGS = {
    "log_likelihood": "log-lik.",
    "test_log_likelihood": "test log-lik.",
    "arrow_of_time": "arrow",
    "entropy_production_bound": "bound",
    "entropy_production": "sigma",
    "chain_entropy_production": "chain sigma",
    "decorrelation_time": "tau",
    "mean_diagonal": "diagonal",
    "kl": "KL",
    "kl_nearest": "KL nearest",
    "sampling_gain": "gain",
}
_ANNEALED = {"log_likelihood": "log-likelihood", "test_log_likelihood": "test log-likelihood"}
# Only a recording has these.
OF_RECORDINGS = "arrow_of_time", "entropy_production_bound"


class EnsembleResult:
    """What a `Report` and `Scores` share: one result for each member, shown as a table."""

    members: Sequence[MemberScore]
    data: Dataset | None
    seed: int
    effort: int
    # The run's own, if the scored rows are not its training rows and so must not choose a member.
    _given_ranking: tuple[int, ...] | None
    _recording: Recording | None

    @property
    def _follows_paper(self) -> bool:
        return False

    @property
    def _is_bootstrapped(self) -> bool:
        return False

    def values(self, name: str) -> np.ndarray:
        """Return one numeric field of every member, with NaN where it is undefined."""
        if name not in {item.name for item in fields(self.members[0])}:
            raise NelcError(f"Members have no field {name!r}. `to_frame().columns` lists them.")
        return np.array([getattr(member, name) for member in self.members], np.float64)

    @property
    def medians(self) -> dict[str, float | None]:
        """The median of each main quantity over the members that have it."""
        medians: dict[str, float | None] = {}
        for name in HEADINGS:
            is_foreign = name in OF_RECORDINGS and not self._recording
            if is_foreign or not hasattr(self.members[0], name):
                continue
            values = comparable_values(self.members, name)
            if name == "decorrelation_time" and np.isinf(values).all():
                values = values[:0]
            medians[name] = float(np.median(values)) if len(values) else None
        return medians

    @property
    def _featured(self) -> int | None:
        """The member that sentences and figures are about; None if all have diverged."""
        ranked = in_order_of_merit(self.members)
        if (given := self._given_ranking) is not None:
            places = {member: place for place, member in enumerate(given)}
            ranked.sort(key=lambda index: (bool(self.members[index].trapped), places[index]))
        return next(iter(ranked), None)

    @property
    def best_member(self) -> int | None:
        """The member with the highest `log_likelihood`; a trapped one only if all are.

        It is None unless the scored rows are the training rows.
        """
        return self._featured if self._given_ranking is None else None

    @property
    def warnings(self) -> list[str]:
        """What a reader of these numbers must know."""
        messages = [
            about_members(found, problem)
            for problem, has in self._checks().items()
            if (found := [member.member for member in self.members if has(member)])
        ]
        return messages + (self._recording.warnings if self._recording else [])

    @property
    def arrows(self) -> np.ndarray | None:
        """For a recording, each held-out step's arrow of time, placed at the step's later row.

        Its shape is (members, rows), for the test rows if there are any, and else the scored rows.
        """
        return self._recording.arrows if self._recording else None

    def _checks(self) -> dict[str, Callable[[Any], Any]]:
        checks = {
            "diverged and left out of the medians; try a lower learning rate": lambda member: (
                member.diverged
            ),
            "the chain has parts that it practically never leaves, so a simulated chain disagrees "
            "with the stationary distribution": lambda member: member.trapped,
            "the log-likelihood is neither a bound nor an estimate, since it comes from chains "
            "that do not mix, and is left out of the medians": lambda member: (
                member._is_from_unmixed_chains
            ),
        }
        for name, words in _ANNEALED.items():
            if hasattr(self.members[0], name):
                checks |= self._check_of_gap(name, words)
        return checks

    def _check_of_gap(self, name: str, words: str) -> dict[str, Callable[[Any], Any]]:
        def is_loose(member: MemberScore) -> bool:
            return getattr(member, f"{name}_gap") and not getattr(member, f"{name}_converged")

        loose = list(filter(is_loose, self.members))
        gap = max((getattr(member, f"{name}_gap") for member in loose), default=0)
        side = "higher" if all(item.log_likelihood_is_lower_bound for item in loose) else "away"
        problem = (
            f"the {words} has not converged: the truth may be about {round(gap, 2):.3g} nats "
            f"{side}. Analysing or scoring with `effort=` above {self.effort} narrows that"
        )
        return {reword(problem): is_loose}

    def to_dict(self) -> dict[str, Any]:
        """Return the results as strict JSON."""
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
        """Return a pandas frame with a row per member and a column per scalar field."""
        names = scalar_fields(type(self.members[0]))
        rows = [{name: getattr(member, name) for name in names} for member in self.members]
        return as_frame(rows).set_index("member")

    def _table(self) -> Table:
        members, medians, best = self.members, self.medians, self.best_member
        names = [
            name
            for name in medians
            if not np.isnan(self.values(name)).all()
            or any(_is_too_long(member, name) for member in members)
        ]
        if medians.get("mean_diagonal") is not None:
            names.remove("chain_entropy_production")
        if not self._follows_paper and "kl" in names:
            names.remove("kl")
        rows = []
        for member in members:
            mark = " (diverged)" if member.diverged else " (trapped)" if member.trapped else ""
            mark += " *" if member.member == best else "  "
            cells = [
                "too long"
                if _is_too_long(member, name)
                else with_error(getattr(member, name), getattr(member, f"{name}_stderr"))
                for name in names
            ]
            rows.append([f"{member.member}{mark}", *cells, main_cycle(member)])
        summary = [with_error(medians[name]) for name in names]
        if "decorrelation_time" in names and medians["decorrelation_time"] in (None, math.inf):
            summary[names.index("decorrelation_time")] = "too long"
        rows.append(["median", *summary, ""])
        notes = self._footnotes()
        if self._is_bootstrapped:
            rows.append(["spread", *(_spread(members, name) for name in names), ""])
            notes.append("Spread: the members' standard deviation, from their rows and starts.")
        headings = ["member", *(HEADINGS[name] for name in names), "main cycle"]
        if all(row[-1] == "-" for row in rows[: len(members)]):
            headings, rows = headings[:-1], [row[:-1] for row in rows]
        table = Table(headings, rows, notes, summary_rows=len(rows) - len(members))
        return self._recording.with_baselines(table) if self._recording else table

    def _footnotes(self) -> list[str]:
        members, featured = self.members, self._featured
        notes = ["Nats and steps. Brackets hold the estimator's standard error in the last digits."]
        if featured is not None and (member := members[featured]).log_likelihood is not None:
            methods = sorted({item.log_likelihood_method or "" for item in members} - {""})
            bound = "a lower bound, " if member.log_likelihood_is_lower_bound else ""
            among = (
                " of the untrapped"
                if not member.trapped and any(item.trapped for item in members)
                else ""
            )
            title = (
                "Log-likelihood" if self.best_member is None else f"* Best log-likelihood{among}"
            )
            notes.append(f"{title} ({bound}method: {', '.join(methods)}).")
            if (row_error := member.log_likelihood_row_stderr) is not None and row_error > 0:
                notes[-1] += f" The choice of rows adds an error of {row_error:.2g}."
            if member.log_likelihood_is_lower_bound and member.log_likelihood_gap:
                notes.append(
                    f"The truth may lie about {member.log_likelihood_gap:.2g} above that bound."
                )
            if "log_likelihood" in member.notes:
                notes.append(f"The log-likelihood is {member.notes['log_likelihood']}.")
        if any(main_cycle(member) != "-" for member in members):
            notes.append("Beside a cycle is the share of the chain's steps that go around it.")
        has_phases = any(
            getattr(member, "phase_frequencies", None) is not None for member in members
        )
        if has_phases and not self._recording:
            notes.append(
                "With no labels, the gain and the cycle are of each member's own phases: A, B, ..."
            )
        for name in ("entropy_production", "sampling_gain"):
            reasons = {member.notes.get(name, "needs") for member in members if not member.diverged}
            notes += [
                f"No {HEADINGS[name]}: {why}."
                for why in sorted(reasons)
                if not why.startswith("needs")
            ]
        return notes

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()


def comparable_values(members: Sequence[MemberScore], name: str) -> np.ndarray:
    """Return a field of the members whose values may enter a median."""

    def value_of(member: MemberScore) -> float | None:
        # An unresolved time is a long one; dropping it would pull the median down.
        if member.notes.get(name, "").startswith(("too long", "infinite")):
            return math.inf
        is_void = member.diverged or (name in _ANNEALED and member._is_from_unmixed_chains)
        return None if is_void else getattr(member, name)

    values = np.array(list(map(value_of, members)), np.float64)
    return values[~np.isnan(values)]


def scalar_fields(kind: type[MemberScore]) -> list[str]:
    return [
        item.name
        for item in fields(kind)
        if not any(word in str(item.type) for word in ("ndarray", "list", "dict"))
    ]


def as_frame(rows: list[dict[str, Any]]) -> Any:
    try:
        import pandas
    except ImportError:
        raise NelcError("to_frame needs pandas: pip install pandas") from None
    return pandas.DataFrame(
        [{name: np.nan if value is None else value for name, value in row.items()} for row in rows]
    )


def _is_too_long(member: MemberScore, name: str) -> bool:
    return member.notes.get(name, "").startswith("too long")


def _spread(members: Sequence[MemberScore], name: str) -> str:
    values = [getattr(member, name) for member in members if not member.diverged]
    if len(values) < 2 or not all(value is not None and math.isfinite(value) for value in values):
        return "-"
    return f"{float(f'{statistics.stdev(values):.2g}'):g}"
