"""The section that a recording adds to a `Report` or to `Scores`."""

from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from nelc_jax.coding import are_empty
from nelc_jax.data import Dataset
from nelc_jax.data.dataset import in_time_order
from nelc_jax.data.events import crowding_in_words
from nelc_jax.data.steps import Steps, checked_steps, end_to_end
from nelc_jax.diagnostics.arrow import with_common_missing
from nelc_jax.diagnostics.counting import Counts, Reference, count_in, drifts, recorded_phases
from nelc_jax.diagnostics.members import map_members
from nelc_jax.diagnostics.recording import (
    RecordingTask,
    StepScores,
    analyze_on_recording,
    score_on_recording,
    unseen_steps,
)
from nelc_jax.diagnostics.results import MemberReport, MemberScore
from nelc_jax.inference import jackknife
from nelc_jax.inference.steps import column_baselines, sample_of
from nelc_jax.process_settings import one_blas_thread
from nelc_jax.reports import recording_sentences as sentences
from nelc_jax.reports.tables import Table, plain, unit_names
from nelc_jax.runs.run import Run, named_row_format, seeds_of, was_trained_on


@dataclass(eq=False, repr=False)
class Recording:
    """A recording's steps, and what the members made of them."""

    run: Run
    task: RecordingTask
    whole: Dataset  # the scored rows and the test rows together
    baseline_steps: Steps  # those that the columns' own Markov chains are fitted to
    is_bare: bool  # whether it is unknown which steps the model was trained on
    leaked: int  # how many of the judged steps the model was trained on
    scores: list[StepScores] = field(default_factory=list)  # of each member
    _baselines: dict[Steps, np.ndarray] = field(default_factory=dict)

    @cached_property
    @one_blas_thread()
    def reference(self) -> Reference:
        return Reference.from_data(self.whole, recorded_phases(self.whole))

    @cached_property
    @one_blas_thread()
    def counts(self) -> Counts:
        return count_in(self.whole, self.reference)

    @cached_property
    @one_blas_thread()
    def drifts(self) -> bool:
        return drifts(self._states, self.reference.phases)

    @cached_property
    def _states(self) -> Dataset:
        """Those of the scored rows, in time order."""
        return self.whole if self.task.test is None else in_time_order(self.task.scored.data)

    @cached_property
    def unit_names(self) -> list[str]:
        coding, numbers = self.reference.units
        return unit_names(numbers, coding, named_row_format(self.run, self.task.scored.data))

    @property
    def arrows(self) -> np.ndarray:
        values = (np.nan if score.arrows is None else score.arrows for score in self.scores)
        return np.array(list(map(self.task.held_out.by_row, values)))

    @property
    def warnings(self) -> list[str]:
        messages = [sentences.DRIFT] if self.drifts else []
        if self.leaked and (self.task.test is not None or len(self.task.held_out)):
            messages.append(sentences.leak(self.leaked, len(self.task.judged)))
        return messages

    def chains_of(self, member: MemberReport) -> Counts:
        """Return what was counted in the chains of a member that has not diverged."""
        chains = self.scores[member.member].chains
        assert chains is not None
        return chains

    def _baselines_by_step(self, steps: Steps) -> np.ndarray:
        if steps not in self._baselines:
            self._baselines[steps] = column_baselines(self.baseline_steps, steps)
        return self._baselines[steps]

    def _mean_baselines(self, steps: Steps | None) -> list[float | None]:
        if steps is None:
            return [None, None]
        return np.average(self._baselines_by_step(steps), 1, steps.weights).tolist()

    def with_baselines(self, members: Table) -> Table:
        """Add the rows of the columns alone to the table of members."""
        scored, test = map(self._mean_baselines, (self.task.scored, self.task.test))
        return sentences.with_baselines(members, scored, test)

    @property
    def baselines(self) -> dict[str, Any]:
        """The JSON entries that say what the members are compared with, and on which steps."""
        entries: dict[str, Any] = {}
        for prefix, steps in (("", self.task.scored), ("test_", self.task.test)):
            names = (f"{kind}_{prefix}log_likelihood" for kind in ("independent", "markov"))
            entries |= dict(zip(names, self._mean_baselines(steps), strict=True))
        held_out = None if self.is_bare else len(self.task.held_out)
        how_read = self.task.scored.data._how_read
        return entries | {
            "lag": how_read.lag,
            "held_out_steps": held_out,
            "step_duration": how_read.step_duration,
            "time_unit": how_read.time_unit,
        }

    def _fit_of(self, member: int) -> sentences.Fit:
        """Compare a member with the baselines. The gain's error is that of paired differences."""
        steps, own = self.task.judged, np.asarray(self.scores[member].log_probs)
        steps = steps if len(own) == len(steps) else sample_of(steps, len(own))
        values = np.vstack([own, self._baselines_by_step(steps)])
        gain = jackknife.block_replicates(own - values[2], steps.weights, steps.blocks)
        model, independent, markov = np.average(values, 1, steps.weights)
        return sentences.Fit(model, independent, markov, float(jackknife.block_stderr(gain)))

    def _per_unit_time(self, member: MemberScore | None) -> dict[str, tuple[float, float]]:
        turns = sentences.turns(self.counts, self.reference.phases.names)
        return sentences.per_unit_time(member, turns, self.task.scored.data._how_read)

    def arrow_sentences(self, member: MemberScore) -> list[str]:
        how_read = self.task.scored.data._how_read
        rates = sentences.rates(sentences.per_unit_time(member, None, how_read), how_read)
        return sentences.arrow(member, self.task, self.is_bare) + rates

    def summary(self, member: MemberReport) -> list[str]:
        """Return the findings in sentences: first the recording's, and then the model's."""
        how_read = self.task.scored.data._how_read
        return [
            *sentences.arrow(member, self.task, self.is_bare),
            sentences.cycle(self.counts, self.chains_of(member), self.reference.phases.names),
            *sentences.rates(self._per_unit_time(member), how_read),
            *sentences.lead(self.counts, self.unit_names),
            sentences.fit(member, self._fit_of(member.member), self.task),
            sentences.own_sigma(member, self.counts),
            *([] if how_read.crowded_bins is None else [crowding_in_words(how_read.crowded_bins)]),
        ]

    def tables(self, member: MemberReport) -> list[tuple[str, Table]]:
        """Return the tables of phases, cycles and leads under their titles, if they have rows."""
        chains = self.scores[member.member].chains
        counts = self.counts, chains, self.reference.phases.names
        tables = [
            ("Phases", sentences.phase_table(*counts, self._commonest_labels())),
            ("Cycles", sentences.cycle_table(*counts)),
            ("Leads", sentences.lead_table(self.counts, chains, self.unit_names)),
        ]
        return [(title, table) for title, table in tables if table.rows]

    def _commonest_labels(self) -> list[str] | None:
        data, phases = self._states, self.reference.phases
        if data.labels is None:
            return None
        counts = np.zeros((len(phases.means), len(data.class_names)))
        np.add.at(counts, (phases.nearest(data.bits), data.labels), 1)
        return [
            f"{data.class_names[row.argmax()]} ({row.max() / max(row.sum(), 1):.0%})"
            for row in counts
        ]

    def to_dict(self, member: MemberScore | None) -> dict[str, Any]:
        """Return the entry `recording` of summary.json."""
        names, phases = self.unit_names, self.reference.phases
        leads = [
            lead._asdict() | {"leader": names[lead.leader], "follower": names[lead.follower]}
            for lead in self.counts.leads
        ]
        extras = {"phase_names": phases.names, "phase_means": phases.means, "leads": leads}
        how_read = self.task.scored.data._how_read
        rates = self._per_unit_time(member)
        flat = {
            name + end: value
            for name, pair in rates.items()
            for end, value in zip(("", "_stderr"), pair, strict=True)
        }
        return (
            plain(self.counts)
            | extras
            | {
                "drifts": self.drifts,
                "per_unit_time": flat if how_read.step_duration else None,
                "crowded_bins": how_read.crowded_bins,
            }
        )


def _recording(run: Run, data: Dataset, test: Dataset | None, seed: int, effort: int) -> Recording:
    """Work out which steps are scored, and which of them the model has never seen."""
    scored, tested = checked_steps(data), None if test is None else checked_steps(test)
    held_out, baseline_steps = tested or scored, scored
    if run.data is not None and run.data.sequences is not None:
        baseline_steps = scored if data is run.data else checked_steps(run.data)
        held_out = unseen_steps(held_out, run.data, run.test)
    elif run.data is None and was_trained_on(run, data):
        held_out = held_out.take(slice(0))
    is_bare = run.data is None and len(held_out) > 0
    leaked = len(tested or scored) - len(held_out)
    is_usable = held_out.even_weights > 0
    if held_out.data.missing:
        is_usable &= ~are_empty(with_common_missing(held_out)[0])
    seeds = partial(seeds_of, run, seed=seed)
    task = RecordingTask(scored, tested, held_out.take(is_usable), seeds, effort)
    whole = in_time_order(data) if test is None else end_to_end(data, test)
    return Recording(run, task, whole, baseline_steps, is_bare, leaked)


def score_recording(
    run: Run, data: Dataset, seed: int, effort: int
) -> tuple[list[MemberScore], list[np.ndarray], Recording]:
    """Return the members' scores, their values for each row, and the recording's section."""
    recording = _recording(run, data, None, seed, effort)
    results = map_members(partial(score_on_recording, task=recording.task), run.params, "Scoring")
    members, recording.scores = map(list, zip(*results, strict=True))
    values = (np.nan if score.log_probs is None else score.log_probs for score in recording.scores)
    return members, list(map(recording.task.scored.by_row, values)), recording


def analyze_recording(
    run: Run, data: Dataset, seed: int, effort: int
) -> tuple[list[MemberReport], Recording]:
    """Return the members' reports, and the recording's section."""
    test = run.test if run.data is not None and data.digest == run.data.digest else None
    recording = _recording(run, data, test, seed, effort)
    measure = partial(analyze_on_recording, task=recording.task, reference=recording.reference)
    results = map_members(measure, run.params, "Measuring")
    members, recording.scores = map(list, zip(*results, strict=True))
    return members, recording
