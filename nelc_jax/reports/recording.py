"""What `analyze` and `score` return for a recording."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from nelc_jax.coding import MISSING
from nelc_jax.data import Dataset
from nelc_jax.data.steps import Steps, checked_steps, end_to_end
from nelc_jax.diagnostics.arrow import with_common_holes
from nelc_jax.diagnostics.counting import (
    Counted,
    Phases,
    Yardstick,
    count_in,
    drifts,
    find_phases_of,
)
from nelc_jax.diagnostics.members import map_members
from nelc_jax.diagnostics.recording import (
    Answer,
    Question,
    analyze_on_recording,
    score_on_recording,
    unseen_steps,
)
from nelc_jax.diagnostics.results import MemberScore
from nelc_jax.inference import jackknife
from nelc_jax.inference.steps import column_baselines, sample_of
from nelc_jax.process_settings import one_blas_thread
from nelc_jax.reports import recording_sentences as words
from nelc_jax.reports.members import Members
from nelc_jax.reports.report import Report, Scores, given_ranking
from nelc_jax.reports.tables import Table, plain, unit_names
from nelc_jax.runs.run import Run, streams_of, was_trained_on


@dataclass(eq=False, repr=False)
class _Recording:
    """What a recording adds to the members' fields."""

    question: Question
    answers: list[Answer]
    phases: Phases
    drifts: bool
    is_bare: bool  # Whether it is unknown which of the steps the model was trained on.
    leaked: int  # How many of the test steps, or else the scored, were trained on.
    fitted: Steps  # The steps that the baselines are fitted to.
    _known: dict[Steps, np.ndarray] = field(default_factory=dict)

    def baselines(self, steps: Steps | None) -> list[float | None]:
        if steps is None:
            return [None, None]
        return np.average(self._by_step(steps), 1, steps.weights).tolist()

    def _by_step(self, steps: Steps) -> np.ndarray:
        if steps not in self._known:
            self._known[steps] = column_baselines(self.fitted, steps)
        return self._known[steps]

    def fit_of(self, member: int) -> words.Fit:
        """On the test steps if there are any. The gain's error is that of the paired difference."""
        steps = self.question.test or self.question.scored
        own = np.asarray(self.answers[member].log_probs)
        steps = steps if len(own) == len(steps) else sample_of(steps, len(own))
        values = np.vstack([own, self._by_step(steps)])
        gain = jackknife.block_variants(own - values[2], steps.weights, steps.blocks)
        model, independent, markov = np.average(values, 1, steps.weights)
        return words.Fit(model, independent, markov, float(jackknife.block_stderr(gain)))


class _OfRecording(Members):
    _recording: _Recording
    _is_of_recording = True

    @property
    def arrows(self) -> np.ndarray:
        """Each step's arrow of time at its later row: (members, test rows or else scored rows)."""
        steps = self._recording.question.held_out
        values = (answer.arrows for answer in self._recording.answers)
        return np.array([steps.by_row(np.nan if own is None else own) for own in values])

    @property
    def warnings(self) -> list[str]:
        """What a reader of these numbers must know."""
        of = self._recording
        question, asked = of.question, of.question.test or of.question.scored
        is_leaky = of.leaked and (question.test is not None or len(question.held_out))
        return [
            *Members.warnings.fget(self),  # type: ignore[attr-defined]
            *[words.DRIFT] * of.drifts,
            *[words.leak(of.leaked, len(asked))] * bool(is_leaky),
        ]

    def _arrow_in_words(self, member: MemberScore) -> list[str]:
        return words.arrow(member, self._recording.question, self._recording.is_bare)

    def _table(self) -> Table:
        of = self._recording
        table = super()._table()
        scored, test = (of.baselines(steps) for steps in (of.question.scored, of.question.test))
        return words.with_baselines(table, scored, test)

    def _entries(self) -> dict[str, Any]:
        of, entries = self._recording, dict[str, Any]()
        for prefix, steps in (("", of.question.scored), ("test_", of.question.test)):
            names = (f"{kind}_{prefix}log_likelihood" for kind in ("independent", "markov"))
            entries |= dict(zip(names, of.baselines(steps), strict=True))
        lag = of.question.scored.data._how_read.lag
        held_out = None if of.is_bare else len(of.question.held_out)
        return entries | {"lag": lag, "held_out_steps": held_out}


@dataclass(eq=False, repr=False, kw_only=True)
class RecordingScores(_OfRecording, Scores):
    """A row's value is that of the step to it, and NaN if no row is before it."""

    _recording: _Recording

    @property
    def summary(self) -> list[str]:
        """The findings in plain sentences."""
        featured = self._featured
        return [] if featured is None else self._arrow_in_words(self.members[featured])

    def _table(self) -> Table:
        return super()._table()._replace(sentences=self.summary)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return plain({"summary": self.summary} | self._entries()) | super().to_dict()


@dataclass(eq=False, repr=False, kw_only=True)
class RecordingReport(_OfRecording, Report):
    """`recording` is what was counted in the rows. The members' cycles are their own chains'."""

    recording: Counted
    _recording: _Recording
    _yardstick: Yardstick
    _whole: Dataset

    sample_quality = None  # Its checks take rows as independent.

    @cached_property
    def summary(self) -> list[str]:
        """The findings in plain sentences: first the recording's, and then the model's."""
        if self._featured is None:
            return super().summary
        member, of = self.members[self._featured], self._recording
        chains = of.answers[member.member].chains
        assert chains is not None
        return [
            *self._arrow_in_words(member),
            words.cycle(self.recording, chains, of.phases.names),
            *words.lead(self.recording, self._unit_names),
            words.fit(member, of.fit_of(member.member), of.question),
            words.own_sigma(member, self.recording),
        ]

    @cached_property
    def _unit_names(self) -> list[str]:
        coding, numbers = self._yardstick.units
        return unit_names(numbers, coding, self._row_format)

    @property
    def _follows_paper(self) -> bool:
        return False

    def _tables(self) -> list[tuple[str, Table]]:
        chains = self._recording.answers[self._featured or 0].chains
        counted = self.recording, chains, self._recording.phases.names
        tables = [
            ("Members", self._table()),
            ("Phases", words.phase_table(*counted, self._commonest_labels())),
            ("Cycles", words.cycle_table(*counted)),
            ("Leads", words.lead_table(self.recording, chains, self._unit_names)),
        ]
        return [(title, table) for title, table in tables if table.rows]

    def _commonest_labels(self) -> list[str] | None:
        data, phases = self.data, self._recording.phases
        if data is None or data.labels is None:
            return None
        counts = np.zeros((len(phases.means), len(data.class_names)))
        np.add.at(counts, (phases.of(phases.coordinates(data.bits)), data.labels), 1)
        return [
            f"{data.class_names[row.argmax()]} ({row.max() / max(row.sum(), 1):.0%})"
            for row in counts
        ]

    def _checks(self) -> dict[str, Any]:
        return Members._checks(self)  # The others take rows as independent.

    def _findings(self) -> dict[str, Any]:
        names, phases = self._unit_names, self._recording.phases
        leads = [
            lead._asdict() | {"leader": names[lead.leader], "follower": names[lead.follower]}
            for lead in self.recording.leads
        ]
        extras = {"phase_names": phases.names, "phase_means": phases.means, "leads": leads}
        counted = plain(self.recording) | extras | {"drifts": self._recording.drifts}
        return {
            "summary": self.summary,
            "sample_quality": None,
            "recording": counted,
        } | self._entries()


def _recording_for(
    run: Run, data: Dataset, test: Dataset | None, whole: Dataset, seed: int, effort: int
) -> _Recording:
    """`whole` has the rows of both sets."""
    scored, tested = checked_steps(data), None if test is None else checked_steps(test)
    held_out, fitted = tested or scored, scored
    if run.data is not None and run.data.sequences is not None:
        fitted = scored if data is run.data else checked_steps(run.data)
        held_out = unseen_steps(held_out, run.data, run.test)
    elif run.data is None and was_trained_on(run, data):
        held_out = held_out.take(slice(0))
    is_bare = run.data is None and len(held_out) > 0
    leaked = len(tested or scored) - len(held_out)
    is_judged = held_out.even_weights > 0
    if held_out.data.missing:
        is_judged &= with_common_holes(held_out)[0].min(1) < MISSING
    question = Question(
        scored, tested, held_out.take(is_judged), partial(streams_of, run, seed=seed), effort
    )
    with one_blas_thread():
        phases = find_phases_of(whole)
        return _Recording(question, [], phases, drifts(data, phases), is_bare, leaked, fitted)


def score_recording(run: Run, data: Dataset, seed: int, effort: int) -> RecordingScores:
    recording = _recording_for(run, data, None, data, seed, effort)
    question = recording.question
    results = map_members(
        lambda index, params: score_on_recording(index, params, question),
        run.params,
        "Scoring",
    )
    members, answers = map(list, zip(*results, strict=True))
    values = (np.nan if answer.log_probs is None else answer.log_probs for answer in answers)
    rows = np.array(list(map(question.scored.by_row, values)))
    recording = replace(recording, answers=answers)
    return RecordingScores(
        members, rows, data, seed, effort, given_ranking(run, data), _recording=recording
    )


def analyze_recording(run: Run, data: Dataset, seed: int, effort: int) -> RecordingReport:
    test = run.test if run.data is not None and data.digest == run.data.digest else None
    whole = data if test is None else end_to_end(data, test)
    recording = _recording_for(run, data, test, whole, seed, effort)
    with one_blas_thread():
        yardstick = Yardstick.of(whole, recording.phases)
        counted = count_in(whole, yardstick)
    results = map_members(
        lambda index, params: analyze_on_recording(index, params, recording.question, yardstick),
        run.params,
        "Measuring",
    )
    members, answers = map(list, zip(*results, strict=True))
    parts: dict[str, Any] = {
        "_recording": replace(recording, answers=answers),
        "_yardstick": yardstick,
        "_whole": whole,
    }
    return RecordingReport(members, (), run, data, seed, effort, recording=counted, **parts)
