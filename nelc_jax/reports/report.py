"""What `analyze` and `score` return."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from nelc_jax.answers.choosing import steady_state_of
from nelc_jax.data import Dataset, RowFormat, column_means
from nelc_jax.data.splits import room_for
from nelc_jax.diagnostics.classes import MAX_CLASSES, data_classes
from nelc_jax.diagnostics.copies import Twins
from nelc_jax.diagnostics.results import MemberReport, MemberScore
from nelc_jax.diagnostics.sample_quality import FEWEST_ROWS, measure_quality
from nelc_jax.diagnostics.shares import most_misdrawn
from nelc_jax.diagnostics.units import UNITS_UNUSED
from nelc_jax.errors import option
from nelc_jax.inference.mixing import Timescale
from nelc_jax.inference.sampling import sample_independent
from nelc_jax.inference.steady_state import SteadyState
from nelc_jax.process_settings import one_blas_thread
from nelc_jax.progress import progress_bar
from nelc_jax.reports import sentences
from nelc_jax.reports.comparison import Comparison
from nelc_jax.reports.members import EnsembleResult
from nelc_jax.reports.recording import Findings, Recording
from nelc_jax.reports.sweep import Sweep
from nelc_jax.reports.tables import Table, as_bullets, percent, plain
from nelc_jax.runs.run import Run, expected_rows, named_row_format, provenance_of, was_trained_on
from nelc_jax.training.balance.outcome import WHY_LEFT

DRAWS = 4096
_COMPARED_ROWS = 2000
_PAPER_HIDDEN = 24


def given_ranking(run: Run, data: Dataset | None) -> tuple[int, ...] | None:
    """Return the run's ranking, or None if these are training rows and so may rank members."""
    return None if data is not None and was_trained_on(run, data) else provenance_of(run).ranking


@dataclass(eq=False, repr=False)
class Scores(EnsembleResult):
    """The log-likelihoods of some rows, as `score` returns them. Printing it shows a table.

    Attributes:
        members: each member's mean log-likelihood, with its errors and its method.
        rows: the value of each row, of shape (members, rows).
        data: the rows that were scored.
        seed: as given to `score`.
        effort: as given to `score`.
    """

    members: list[MemberScore]
    rows: np.ndarray
    data: Dataset
    seed: int
    effort: int = 1
    _given_ranking: tuple[int, ...] | None = None
    _recording: Recording | None = None

    @property
    def summary(self) -> list[str]:
        """For a recording, what its arrow of time shows, in sentences."""
        if self._recording is None or self._featured is None:
            return []
        return self._recording.arrow_sentences(self.members[self._featured])

    def _table(self) -> Table:
        return super()._table()._replace(sentences=self.summary)

    def to_dict(self) -> dict[str, Any]:
        """Return what `nelc score --json` prints."""
        if self._recording is None:
            return super().to_dict()
        return plain({"summary": self.summary} | self._recording.baselines) | super().to_dict()


@dataclass(eq=False, repr=False)
class Report(EnsembleResult):
    """Everything measured of a run, as `analyze` returns it. Printing it shows its tables.

    Attributes:
        members: the measurements of each member, whose fields the manual's Results page lists.
        class_names: the data's classes, in the order of the members' class arrays.
        run: the run that was measured.
        data: the rows that it was measured against, if any.
        seed: as given to `analyze`.
        effort: as given to `analyze`.
        snapshots: if the run has any, their measurements, as a `Sweep` over `step`.
    """

    members: list[MemberReport]
    class_names: tuple[str, ...]
    run: Run
    data: Dataset | None
    seed: int
    effort: int = 1
    _recording: Recording | None = None
    snapshots: Sweep | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        self._given_ranking = given_ranking(self.run, self.data if self._has_likelihood else None)

    @property
    def _has_likelihood(self) -> bool:
        return all(member.log_likelihood is not None or member.diverged for member in self.members)

    @property
    def recording(self) -> Findings | None:
        """For a recording, its arrow and bound, and the phases, cycles and leads of its rows."""
        featured = None if self._featured is None else self.members[self._featured]
        return self._recording.findings(featured) if self._recording else None

    @cached_property
    @progress_bar("Judging samples")
    def sample_quality(self) -> Comparison | None:
        """The best member's samples against the data. Measured when first asked for."""
        best, data = self._featured, self.data
        # The checks take rows as independent, which a recording's are not.
        if self._recording or best is None or data is None or room_for(data) < FEWEST_ROWS:
            return None
        samples = Dataset(self._draws(best)[0], categories=data.categories)
        test = self.run.test if self._is_own else None
        most = min(_COMPARED_ROWS, room_for(data) // 2)
        rng = self._steady(best).rng("quality")
        with one_blas_thread():
            return Comparison(measure_quality(data, samples, test, most, rng), best)

    def _steady(self, member: int) -> SteadyState:
        return steady_state_of(self.run, member, self.seed)

    def _draws(self, member: int) -> tuple[np.ndarray, np.ndarray]:
        """Draw independent rows and their states, keeping the last for the next figure."""
        if self._recording and (drawn := self._recording.scores[member].draws):
            return drawn
        if getattr(self, "_drawn_member", None) != member:
            steps = self.members[member].decorrelation_time
            time = Timescale(steps or 0, math.nan, is_resolved=steps is not None)
            self._drawn = sample_independent(self._steady(member), DRAWS, time)
            self._drawn_member = member
        return self._drawn

    @cached_property
    def summary(self) -> list[str]:
        """The findings about the best member in plain sentences, with what to try."""
        if (featured := self._featured) is None:
            return [f"Every member diverged in training. Lower {option('learning_rate')}."]
        if self._recording:
            return self._recording.summary(self.members[featured])
        member, baselines = self.members[featured], self._baselines
        quality = self.sample_quality._quality if self.sample_quality else None
        found = [f"Without data, the fit of member {member.member} cannot be judged."]
        if baselines is not None and not self._has_likelihood:
            found = [f"The likelihood was left out. These findings are of member {member.member}."]
        elif baselines is not None:
            rows = "the training rows" if self._is_own else "these rows"
            found = [sentences.fit(member, baselines, rows, not self._follows_paper)]
            if self._is_own and not (member._is_from_unmixed_chains or member.units_unused):
                leak = quality.leak if quality else None
                found.append(sentences.generalisation(member, baselines, leak))
        found.append(sentences.mixing(member, not self._follows_paper))
        outcomes = self.run._outcomes[member.member : member.member + 1]
        found += [
            f"It was left unbalanced, since {WHY_LEFT[outcome]}."
            for outcome in outcomes
            if outcome in WHY_LEFT
        ]
        if quality:
            found += [sentences.likeness(quality), *self._proportions(member.member)]
            if self._is_own:
                found.append(sentences.originality(quality, f" Raise {option('penalty')}."))
        return [*found, sentences.equilibrium(member, expected_rows(self.run).ordered)]

    def _proportions(self, member: int) -> list[str]:
        classes = data_classes(self.data)
        if self.data is None or classes is None or len(classes.names) < 2:
            return []
        samples, rng = self._draws(member)[0], self._steady(member).rng("quality")
        return [sentences.proportions(most_misdrawn(classes, self.data, samples, rng))]

    @cached_property
    def _baselines(self) -> sentences.Baselines | None:
        """Independent columns, fitted to the training rows or else to the scored rows."""
        if self.data is None:
            return None
        fitted = self.data if self._is_own else self.run.data or self.data
        means = column_means(fitted)
        rows = fitted.effective_rows
        own = (
            -means.entropy
            if self.data is fitted
            else means.log_likelihood_of(column_means(self.data), rows)
        )
        if self.run.test is None:
            return sentences.Baselines(own, None)
        test = column_means(self.run.test)
        observed = float(means.seen.mean()), float(test.seen.mean())
        return sentences.Baselines(own, means.log_likelihood_of(test, rows), observed)

    @cached_property
    def _is_own(self) -> bool:
        data, trained = self.data, self.run.data
        return bool(data and trained and (data is trained or data.digest == trained.digest))

    @property
    def _row_format(self) -> RowFormat:
        return named_row_format(self.run, self.data)

    @property
    def _is_bootstrapped(self) -> bool:
        return provenance_of(self.run).bootstrap

    @property
    def _follows_paper(self) -> bool:
        """Whether it gets the paper's figures, as narrow models of unknown preset do."""
        if self._recording:
            return False
        preset = provenance_of(self.run).preset
        return preset != "best" if preset else self.run.params.w.shape[2] <= _PAPER_HIDDEN

    def _tables(self) -> list[tuple[str, Table]]:
        """Return the tables under their titles, the members' first."""
        tables = [("Members", self._table())]
        if self._recording:
            tables += self._recording.tables(self.members[self._featured or 0])
        if self.sample_quality:
            tables.append(("Sample quality", self.sample_quality._table()))
        if self.snapshots:
            tables.append(("Snapshots", self.snapshots._table()))
        return tables

    def __repr__(self) -> str:
        tables = "\n\n".join(table.text() for _, table in self._tables())
        return "\n".join([tables, *as_bullets(self.summary)])

    def _repr_html_(self) -> str:
        first, *others = (table for _, table in self._tables())
        return "".join(table.html() for table in (first._replace(sentences=self.summary), *others))

    @property
    def warnings(self) -> list[str]:
        """What a reader of these numbers must know."""
        messages = super().warnings
        if self._recording:
            return messages
        if self.data is not None and self.data.labels is not None and not self.class_names:
            messages.append(
                f"The labels were ignored: they have {len(np.unique(self.data.labels)):,} "
                f"different values, and at most {MAX_CLASSES} classes are measured."
            )
        return messages + self._leaks

    @cached_property
    def _leaks(self) -> list[str]:
        if not ((data := self.run.data) and (test := self.run.test)):
            return []
        return [
            f"{percent(matches.share)} of the test rows{which} equal a training row, where new "
            f"rows would give {percent(matches.usual)}, so the test log-likelihood may be too high."
            for matches, which in zip(
                Twins(data, test).by_completeness(), ("", " with missing entries"), strict=True
            )
            if matches.are_too_many
        ]

    def _checks(self) -> dict[str, Callable[[Any], Any]]:
        if self._recording:
            return super()._checks()
        # Only on its training rows must a model beat those rows' own means.
        own = self._is_own and self._has_likelihood
        baseline = self._baselines.scored if own and self._baselines else -math.inf
        return super()._checks() | {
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
        """Return what `nelc analyze --json` prints, and summary.json holds."""
        visible, hidden = expected_rows(self.run).columns, self.run.params.w.shape[2]
        model = {"visible": visible, "hidden": hidden, "class_names": list(self.class_names)}
        snapshots = {"snapshots": plain(self.snapshots._rows())} if self.snapshots else {}
        return model | plain(self._findings()) | super().to_dict() | snapshots

    def _findings(self) -> dict[str, Any]:
        if self._recording:
            featured = None if self._featured is None else self.members[self._featured]
            section = {"sample_quality": None, "recording": self._recording.to_dict(featured)}
            return {"summary": self.summary} | section | self._recording.baselines
        scored, test, _ = self._baselines or (None, None, None)
        return {
            "summary": self.summary,
            "independent_log_likelihood": scored,
            "independent_test_log_likelihood": test,
            "sample_quality": self.sample_quality and self.sample_quality.to_dict(),
        }
