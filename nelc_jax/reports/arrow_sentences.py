"""Whether a recording is irreversible, which is certain, and by how much, which needs more."""

from typing import NamedTuple

import numpy as np

from nelc_jax.data.splits import were_split
from nelc_jax.diagnostics.arrow import FALSE_ALARMS, Arrow
from nelc_jax.diagnostics.recording import RecordingTask
from nelc_jax.errors import option
from nelc_jax.io.notes import counted
from nelc_jax.reports.tables import with_error

DRIFT = (
    "The recording drifts: its rows change from the start of a sequence to its end. A drift, or a "
    "relaxation from the start, can pass for an arrow of time without any steady cycle. Cut it "
    "out, or try the steady parts alone."
)
_FEW_SEQUENCES = 8


class Evidence(NamedTuple):
    arrow: Arrow | None
    signs: list[str]  # what else shows irreversibility in the rows: "cycles" or "leads"
    may_be_drift: bool
    is_bare: bool  # Bare parameters do not know which steps they were trained on.


def copies(count: int, steps: int, task: RecordingTask) -> str:
    whose = "" if task.fold_models else "are in the training rows too, or "
    return (
        f"{count:,} of the {steps:,} steps {whose}repeat earlier rows, as overlapping windows do. "
        "The arrow of time and the bound leave them out, but the log-likelihood does not."
    )


def padding(rows: int) -> str:
    return (
        f"{rows:,} rows at the ends of sequences never change, and were taken as padding. The "
        "arrow of time, the bound and the cycles leave them out, but training and the "
        "log-likelihood do not, unless they are NaN. A state that is never left looks the same."
    )


def verdict(member: int, task: RecordingTask, evidence: Evidence) -> list[str]:
    arrow, signs, may_be_drift, is_bare = evidence
    rate = f"A reversible one would pass these tests in under {FALSE_ALARMS:.0%} of trials."
    if arrow is None:
        untested = f"arrow of time was not tested, since {task.why_no_arrow}. {_remedy(task)}"
        if signs and not may_be_drift:
            return [f"The recording is irreversible, as its {signs[0]} show. Its {untested}"]
        return [f"The recording's {untested}"]
    found = _size(member, task, arrow, is_bare)
    if arrow.sign < 0:
        return [
            f"These steps are likelier backwards, as if they were reversed: the arrow is {found}."
        ]
    if may_be_drift:
        return [
            "The recording drifts, and shows no steady arrow of time beyond what the drift can "
            f"make: the arrow is {found}."
        ]
    if arrow.sign > 0 and is_bare:
        return [
            f"The arrow is {found}. That and the bound show irreversibility only if the model was "
            "trained on none of these steps, which its run folder can check and its parameters "
            "cannot."
        ]
    if arrow.sign > 0:
        return [
            f"The recording is irreversible: its arrow of time is {found}. {rate}",
            _bound(arrow),
        ]
    if signs := [*signs, *["lagged products"] * arrow.products_tell]:
        return [
            f"The recording is irreversible, as its {signs[0]} show. {rate} The model's measure "
            f"of its arrow of time is too rough to tell: {found}.",
            _bound(arrow),
        ]
    return [
        f"No arrow of time shows in the recording: it is {found}. A weaker one, or one that the "
        "model has not learned, would be missed."
    ]


def _remedy(task: RecordingTask) -> str:
    if task.fold_models:
        return "Give a longer recording."
    if len(task.held_out):
        return "Hold more out, or score a recording that the model has not seen."
    holdout = option("holdout", 0.2, "train")
    return f"Train with {holdout}, or score a recording that the model has not seen."


def _size(member: int, task: RecordingTask, arrow: Arrow, is_bare: bool) -> str:
    """Give the arrow with the steps and the sequences that it rests on."""
    steps = task.held_out
    lag, own = steps.data._how_read.lag, np.unique(np.asarray(steps.data.sequences)[steps.later])
    found = f"{with_error(*arrow.size)} nats per step" + (lag > 1) * f" of {lag:,} rows"
    if task.fold_models:
        some = "all" if len(steps) == len(task.scored) else f"{len(steps):,} of"
        return f"{found}, cross-validated on {some} its {len(task.scored):,} steps"
    found += f", by member {member} on {len(steps):,} {'held-out ' * (not is_bare)}steps"
    if task.test is None:
        return f"{found} of {counted(len(own), 'sequence')}"
    scored, tested = (
        np.unique(np.asarray(part.data.sequences)) for part in (task.scored, task.test)
    )
    is_split = were_split(task.scored.data, task.test.data)
    total = len(np.union1d(scored, tested)) if is_split else len(scored) + len(tested)
    found += (
        " from its one sequence" if total == 1 else f" from {len(own):,} of its {total:,} sequences"
    )
    is_few = len(own) < min(total, _FEW_SEQUENCES)
    return found + is_few * ", which may not speak for the others"


def _bound(arrow: Arrow) -> str:
    if arrow.bound is None:
        return (
            "No bound on its entropy production is given. Short windows are more irreversible per "
            "step than long paths are, as happens when a variable has inertia."
        )
    if not arrow.bound.value > 2 * arrow.bound.stderr:
        return (
            "The steps are too few to say by how much: the lower bound on its entropy production "
            f"is {with_error(*arrow.bound)}."
        )
    claim = (
        "If a steady Markov system lies behind the rows, and none of its variables is a velocity, "
        f"it produces at least {with_error(*arrow.bound)} nats of entropy per step, whether or not "
        "the model is right. The arrow is the rows' own rate only as far as the model is right."
    )
    if arrow.bound == arrow.by_windows:
        return claim
    return (
        f"{claim} Short windows suggest more, {with_error(*arrow.by_windows)}, than it has learned."
    )
