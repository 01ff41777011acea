"""The section that a recording adds to a `Report` or to `Scores`."""

from dataclasses import dataclass, field, fields
from functools import cached_property, partial
from itertools import compress
from typing import Any

import numpy as np

from nelc_jax.coding import are_empty
from nelc_jax.data import Dataset, column_means
from nelc_jax.data.dataset import in_time_order, stretches_of
from nelc_jax.data.events import crowding_in_words
from nelc_jax.data.folds import fold_numbers
from nelc_jax.data.repeats import Repeats, find_repeats, without_repeats
from nelc_jax.data.steps import Steps, checked_steps, end_to_end, weighty_steps
from nelc_jax.diagnostics.arrow import Arrow, Fold
from nelc_jax.diagnostics.counting import Counts, Reference, count_in
from nelc_jax.diagnostics.drift import drifts
from nelc_jax.diagnostics.members import map_members
from nelc_jax.diagnostics.phases import Cloud, cloud_of, recorded_phases
from nelc_jax.diagnostics.recording import (
    RecordingTask,
    StepScores,
    analyze_on_recording,
    cross_validate,
    score_on_recording,
)
from nelc_jax.diagnostics.results import MemberReport, MemberScore
from nelc_jax.inference import jackknife
from nelc_jax.inference.steps import column_baselines, sample_of
from nelc_jax.models.params import has_diverged
from nelc_jax.process_settings import one_blas_thread
from nelc_jax.reports import arrow_sentences, conditions
from nelc_jax.reports import recording_sentences as sentences
from nelc_jax.reports.tables import Table, plain, unit_names
from nelc_jax.runs.run import Run, folds_of, named_row_format, seeds_of, was_trained_on

# A drift makes an arrow of at most about so many times a row's entropy in each stretch.
_DRIFT_ENTROPIES = 3


@dataclass(eq=False)
class Findings(Counts):
    """What was counted in a recording, with the arrow and the bound that its sentences quote."""

    phase_names: tuple[str, ...]
    phase_means: np.ndarray
    drifts: bool
    arrow_of_time: float | None
    arrow_of_time_stderr: float | None
    entropy_production_bound: float | None
    entropy_production_bound_stderr: float | None
    conditions: conditions.Conditions | None


@dataclass(eq=False, repr=False)
class Recording:
    """A recording's steps, and what the members made of them."""

    run: Run
    task: RecordingTask
    baseline_steps: Steps  # those that the columns' own Markov chains are fitted to
    is_bare: bool  # whether it is unknown which steps the model was trained on
    repeats: Repeats  # among the judged rows
    scores: list[StepScores] = field(default_factory=list)  # of each member
    _baselines: dict[Steps, np.ndarray] = field(default_factory=dict)

    @cached_property
    def _states(self) -> Dataset:
        """Those of the scored rows, in time order and without copies and padding."""
        return without_repeats(in_time_order(self.task.scored.data))

    @cached_property
    def whole(self) -> Dataset:
        """The same of the scored rows and the test rows together."""
        scored, test = self.task.scored, self.task.test
        return self._states if test is None else without_repeats(end_to_end(scored.data, test.data))

    @cached_property
    @one_blas_thread()
    def _cloud(self) -> Cloud:
        return cloud_of(self.whole)

    @cached_property
    @one_blas_thread()
    def reference(self) -> Reference:
        phases = recorded_phases(weighty_steps(self.whole), self._cloud)
        return Reference.from_data(self.whole, phases)

    @cached_property
    @one_blas_thread()
    def counts(self) -> Counts:
        return count_in(self.whole, self.reference)

    @cached_property
    @one_blas_thread()
    def drifts(self) -> bool:
        return drifts(self._states, self._cloud.projection)

    @cached_property
    def unit_names(self) -> list[str]:
        coding, numbers = self.reference.units
        return unit_names(numbers, coding, named_row_format(self.run, self.task.scored.data))

    @property
    def arrows(self) -> np.ndarray:
        values = (score.arrow.values if score.arrow else np.nan for score in self.scores)
        return np.array(list(map(self.task.held_out.by_row, values)))

    @property
    def warnings(self) -> list[str]:
        messages, steps = [arrow_sentences.DRIFT] if self.drifts else [], self.task.judged
        copies = int(self.repeats.are_copies(steps).sum())
        if copies and (self.task.test or self.task.fold_models or len(self.task.held_out)):
            messages.append(arrow_sentences.copies(copies, len(steps), self.task))
        if padding := int(self.repeats.is_padding.sum()):
            messages.append(arrow_sentences.padding(padding))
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

    def _arrow_of(self, member: MemberScore | None) -> Arrow | None:
        return self.scores[member.member].arrow if member else None

    def _may_be_drift(self, arrow: Arrow | None) -> bool:
        """Tell whether a drift can account for all that the held-out steps show."""
        if not self.drifts or not (arrow and (arrow.sign or arrow.products_tell)):
            return self.drifts
        stretches, means = stretches_of(self._states)[1].max() + 1, column_means(self._states)
        in_each = abs(arrow.size.value) * self._states.rows / stretches
        return stretches >= jackknife.FEWEST_BLOCKS and in_each < _DRIFT_ENTROPIES * means.entropy

    def _verdict(self, member: MemberScore, counts: Counts | None) -> list[str]:
        arrow = self._arrow_of(member)
        signs = (
            [] if counts is None else [name for name in ("cycles", "leads") if vars(counts)[name]]
        )
        is_drift = "cycles" not in signs and self._may_be_drift(arrow)
        evidence = arrow_sentences.Evidence(arrow, signs, is_drift, self.is_bare)
        return arrow_sentences.verdict(member.member, self.task, evidence)

    def arrow_sentences(self, member: MemberScore) -> list[str]:
        how_read = self.task.scored.data._how_read
        rates = sentences.rates(sentences.per_unit_time(member, None, how_read), how_read)
        return self._verdict(member, None) + rates + conditions.sentences(self._conditions(member))

    def _conditions(self, member: MemberScore | None) -> conditions.Conditions | None:
        return conditions.compare_labels(self.whole, self._arrow_of(member))

    def summary(self, member: MemberReport) -> list[str]:
        """Return the findings in sentences: first the recording's, and then the model's."""
        how_read = self.task.scored.data._how_read
        return [
            *self._verdict(member, self.counts),
            sentences.cycle(self.counts, self.chains_of(member), self.reference.phases),
            *sentences.rates(self._per_unit_time(member), how_read),
            *conditions.sentences(self._conditions(member)),
            *sentences.lead(self.counts, self.unit_names),
            sentences.fit(member, self._fit_of(member.member), self.task),
            sentences.own_chain(member, self.counts, self.run.params.past),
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
            *conditions.tables(self._conditions(member)),
        ]
        return [(title, table) for title, table in tables if table.rows]

    def _commonest_labels(self) -> list[str] | None:
        data, phases = self.whole, self.reference.phases
        if data.labels is None:
            return None
        counts = np.zeros((len(phases.means), len(data.class_names)))
        np.add.at(counts, (phases.along(weighty_steps(data)), data.labels), 1)
        return [
            f"{data.class_names[row.argmax()]} ({row.max() / max(row.sum(), 1):.0%})"
            for row in counts
        ]

    def findings(self, member: MemberScore | None) -> Findings:
        phases, names = self.reference.phases, ("arrow_of_time", "entropy_production_bound")
        quoted = (getattr(member, name + end, None) for name in names for end in ("", "_stderr"))
        more: list = [phases.names, phases.means, self.drifts, *quoted, self._conditions(member)]
        return Findings(*(getattr(self.counts, own.name) for own in fields(Counts)), *more)

    def to_dict(self, member: MemberScore | None) -> dict[str, Any]:
        """Return the entry `recording` of summary.json."""
        names = self.unit_names
        leads = [
            lead._asdict() | {"leader": names[lead.leader], "follower": names[lead.follower]}
            for lead in self.counts.leads
        ]
        how_read = self.task.scored.data._how_read
        rates = self._per_unit_time(member)
        flat = {
            name + end: value
            for name, pair in rates.items()
            for end, value in zip(("", "_stderr"), pair, strict=True)
        }
        return plain(self.findings(member)) | {
            "leads": leads,
            "per_unit_time": flat if how_read.step_duration else None,
            "crowded_bins": how_read.crowded_bins,
        }


def _recording(run: Run, data: Dataset, test: Dataset | None, seed: int, effort: int) -> Recording:
    """Work out which steps are scored, and which of them a model has never seen."""
    scored, tested = checked_steps(data), None if test is None else checked_steps(test)
    judged, known, trained = tested or scored, None, run.data
    if trained is not None and trained.sequences is not None:
        known = scored if data is trained else checked_steps(trained)
    way = 0 if tested else _way_of_training(run, data)
    repeats = find_repeats(judged.data, trained if known and not way else None, run.test)
    is_usable = judged.even_weights > 0
    if judged.data.missing:
        is_usable &= ~are_empty(judged.with_common_missing()[0])
    models = folds_of(run, trained) if way else None
    if models is None or has_diverged(models) or known is None or len(known) != len(judged):
        models, is_usable = None, is_usable & repeats.are_new(judged) & (not way)
        folds = [Fold(judged.take(is_usable), known)]
    else:
        # The folds are those of the training rows, however these were read.
        theirs, count = fold_numbers(known), len(models.w)
        by_row = checked_steps(data.take(slice(None, None, way))).by_row(theirs)[::way]
        ours = np.where(is_usable, by_row[judged.later if way > 0 else judged.earlier], -1)
        others = (known.take((theirs >= 0) & (theirs != own)) for own in range(count))
        folds = [Fold(judged.take(ours == at), own) for at, own in enumerate(others)]
        is_usable = (ours >= 0) & (ours < count)
    seeds, held_out = partial(seeds_of, run, seed=seed), judged.take(is_usable)
    task = RecordingTask(scored, tested, held_out, folds, models, seeds, effort, way < 0)
    return Recording(run, task, known or scored, trained is None and not way, repeats)


def _way_of_training(run: Run, data: Dataset) -> int:
    """Return 1 if these are the training rows, -1 if they are those backwards, and otherwise 0."""
    if run.data is None:
        return int(was_trained_on(run, data))
    ways = (1, -1) if data.bits.shape == run.data.bits.shape else ()
    is_same = (data.take(slice(None, None, way)).digest == run.data.digest for way in ways)
    return next(compress(ways, is_same), 0)


def score_recording(
    run: Run, data: Dataset, seed: int, effort: int
) -> tuple[list[MemberScore], list[np.ndarray], Recording]:
    """Return the members' scores, their values for each row, and the recording's section."""
    recording = _recording(run, data, None, seed, effort)
    measure = partial(
        score_on_recording, task=recording.task, shared=cross_validate(recording.task)
    )
    results = map_members(measure, run.params, "Scoring")
    members, recording.scores = map(list, zip(*results, strict=True))
    values = (np.nan if score.log_probs is None else score.log_probs for score in recording.scores)
    return members, list(map(recording.task.scored.by_row, values)), recording


def analyze_recording(
    run: Run, data: Dataset, seed: int, effort: int
) -> tuple[list[MemberReport], Recording]:
    """Return the members' reports, and the recording's section."""
    test = run.test if run.data is not None and data.digest == run.data.digest else None
    recording = _recording(run, data, test, seed, effort)
    task, reference = recording.task, recording.reference
    measure = partial(
        analyze_on_recording, task=task, shared=cross_validate(task), reference=reference
    )
    results = map_members(measure, run.params, "Measuring")
    members, recording.scores = map(list, zip(*results, strict=True))
    return members, recording
