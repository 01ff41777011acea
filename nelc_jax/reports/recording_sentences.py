"""Sentences and tables on a recording. Each number is called the recording's or the model's."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nelc_jax.data.how_read import SECOND, HowRead
from nelc_jax.data.order import duration_in_words
from nelc_jax.diagnostics.counting import Counts
from nelc_jax.diagnostics.phases import Phases
from nelc_jax.diagnostics.recording import RecordingTask
from nelc_jax.diagnostics.results import CountedCycle, MemberReport, MemberScore
from nelc_jax.errors import option
from nelc_jax.reports.tables import Table, printable, shorten, with_error

_ROUNDING = 1e-3
_ASTRAY = 0.1
_SLOW = 0.6  # The share of a row's surprise that is left, given each column's last value.
_ROWS_SHOWN = 5
_LONGEST_NAME = 30
_LONGEST_ROUTE = 12
_ROUTE_COLUMN = 54
_RATES = {
    "arrow_of_time": "the arrow is {} nats {}",
    "entropy_production_bound": "the bound is {} nats {}",
    "turns": "the main cycle makes {} net turns {}",
}
_OF_THE_MODEL = {"sigma": "own sigma", "main cycle": "own cycle"}


class Fit(NamedTuple):
    """Log-likelihoods of the same steps."""

    model: float
    independent: float
    markov: float
    stderr: float  # of the model's gain over the Markov chains


def route_of(cycle: CountedCycle, room: int = 300) -> str:
    classes = cycle.classes or ()
    fits = len(" -> ".join(classes)) <= room
    names = [
        short_name(name, _LONGEST_NAME if fits else max(room // len(classes), 10))
        for name in classes
    ]
    return " -> ".join(names if len(names) <= _LONGEST_ROUTE else [*names[:4], "...", names[-1]])


def _turns_along(counted: Counts, nodes: Sequence[int]) -> tuple[float, float]:
    """The net turns around a plane, or else the weakest net current on a route, with an error."""
    if counted.turns:
        return counted.turns
    edges = nodes, np.roll(nodes, -1)
    weakest = counted.phase_currents[edges].argmin()
    return counted.phase_currents[edges][weakest], counted.phase_currents_stderr[edges][weakest]


def _nodes(cycle: CountedCycle, names: Sequence[str]) -> list[int]:
    return [names.index(name) for name in cycle.classes or ()]


def _flux_along(cycle: CountedCycle, counted: Counts | None, names: Sequence[str]) -> str:
    return "-" if counted is None else with_error(*_turns_along(counted, _nodes(cycle, names)))


def per_unit_time(
    member: MemberScore | None, turns: tuple[float, float] | None, how_read: HowRead
) -> dict[str, tuple[float, float]]:
    """The rates that were measured per step, each with its error, per unit of the clock."""
    found = {
        name: (getattr(member, name, None), getattr(member, f"{name}_stderr", None))
        for name in _RATES
    }
    found["turns"] = turns or (None, None)
    return {
        name: (value / duration, error / duration)
        for name, (value, error) in found.items()
        if (duration := how_read.step_duration) and value is not None and error is not None
    }


def turns(recording: Counts, names: Sequence[str]) -> tuple[float, float] | None:
    """The main cycle's net turns per step and their error, if there is a cycle."""
    return _turns_along(recording, _nodes(recording.cycles[0], names)) if recording.cycles else None


def rates(found: dict[str, tuple[float, float]], how_read: HowRead) -> list[str]:
    if not (found and how_read.step_duration):
        return []
    unit = how_read.time_unit
    length = printable(duration_in_words(how_read.step_duration, unit))
    per = "per second" if unit == SECOND else "per unit of time"
    parts = (_RATES[name].format(with_error(*pair), per) for name, pair in found.items())
    return [f"A step lasts {length}, so {'; '.join(parts)}."]


def cycle(recording: Counts, chains: Counts, phases: Phases) -> str:
    names, kind = phases.names, "states" if phases.kind == "states" else "phases"
    if len(names) < 3:
        return f"Its rows fall into fewer than three {kind}, so no cycle among them can show."
    if not recording.cycles:
        return f"No cycle among its {len(names)} {kind} stands out from the noise."
    main, *others = recording.cycles
    path = f"Its main cycle runs through the {kind} {route_of(main)}"
    if phases.plane:
        path = f"It turns in a plane, through the sectors {route_of(main)}"
    total = sum(cycle.flux for cycle in recording.cycles)
    return (
        f"{path}, with {_flux_along(main, recording, names)} net turns per step counted in the "
        f"recording. The model's own chain makes {_flux_along(main, chains, names)}."
    ) + bool(others) * f" The recording's {len(others) + 1} cycles together make {total:.2g}."


def short_name(name: str, room: int = _LONGEST_NAME) -> str:
    return printable(shorten(name, room))


def lead(recording: Counts, names: Sequence[str]) -> list[str]:
    return [
        f"The strongest lead is of {short_name(names[leader])} over {short_name(names[follower])}: "
        f"the first correlates with the second a step later by {with_error(*size)} more than the "
        "other way round."
        for leader, follower, *size in recording.leads[:1]
    ]


def fit(member: MemberScore, values: Fit, task: RecordingTask) -> str:
    are_new = len(task.held_out) and task.fold_models is None
    steps = "test steps" if task.test else "steps" if are_new else "training steps"
    found = (
        f"{values.model:z.2f} nats per step against {values.markov:z.2f}, and "
        f"{values.independent:z.2f} for independent columns"
    )
    if not values.model - values.markov > 2 * values.stderr + _ROUNDING:
        lag = option("lag", 4 * task.scored.data._how_read.lag)
        is_slow = bool(values.markov > _SLOW * values.independent + _ROUNDING)
        return (
            f"Member {member.member} was not shown to predict the {steps} better than each "
            f"column's own Markov chain does: {found}. There may be no more to learn, or too few "
            "steps to learn it from."
        ) + (f" The rows change slowly, so {lag} may show more." if is_slow else "")
    bound = "at least " if member.log_likelihood_is_lower_bound else ""
    return (
        f"Member {member.member} predicts the {steps} {bound}"
        f"{with_error(values.model - values.markov, values.stderr)} nats better than each column's "
        f"own Markov chain does: {found}."
    )


def own_chain(member: MemberReport, recording: Counts, past: int) -> str:
    astray, trap = np.abs(recording.phase_frequencies - member.phase_frequencies).sum() / 2, ""
    if member.trapped:
        trap = " That chain gets trapped, so it may not resemble the recording."
    elif astray > _ASTRAY:
        trap = f" Its chain strays from the recording: {astray:.0%} of its time is in other phases."
    if past > 1:
        return f"The model remembers {past} rows, so it has no sigma of its own.{trap}"
    sigma = with_error(member.entropy_production, member.entropy_production_stderr)
    if member.entropy_production is None:
        sigma = f"at most {with_error(member.chain_entropy_production)}"
    elif member.entropy_production < _ROUNDING:
        sigma = f"under {_ROUNDING}"
    return (
        f"Left to run alone, the model's hidden states produce {sigma} nats of entropy per step. "
        "That sigma is the model's own, and neither an estimate of the recording's nor a bound."
    ) + trap


def with_baselines(table: Table, scored: list, test: list) -> Table:
    """The table of members, with rows for the columns alone."""
    table = table._without("chain sigma")._without("diagonal")
    rows = list(table.rows)
    for name, *values in zip(("independent", "Markov"), scored, test, strict=True):
        cells = dict(zip(("log-lik.", "test log-lik."), map(with_error, values), strict=True))
        rows.append([name, *(cells.get(heading, "") for heading in table.headings[1:])])
    note = (
        "Of a step. Independent and Markov: each column alone, without and with its last value. "
        "The arrow and the bound are the recording's; what follows is of the model's own chain."
    )
    headings = [_OF_THE_MODEL.get(heading, heading) for heading in table.headings]
    return Table(headings, rows, [*table.footnotes, note], table.summary_rows + 2)


def phase_table(
    recording: Counts, chains: Counts | None, names: Sequence[str], labels: list[str] | None
) -> Table:
    columns = {"phase": list(map(short_name, names))}
    for title, counts in (("share of the recording", recording), ("of the model", chains)):
        if counts is not None:
            columns[title] = list(
                map(with_error, counts.phase_frequencies, counts.phase_frequencies_stderr)
            )
    if labels:
        columns["commonest label"] = list(map(short_name, labels))
    return Table(list(columns), list(map(list, zip(*columns.values(), strict=True))), [])


def cycle_table(recording: Counts, chains: Counts | None, names: Sequence[str]) -> Table:
    rows = [
        [
            route_of(cycle, _ROUTE_COLUMN),
            with_error(cycle.flux, cycle.flux_stderr),
            with_error(cycle.affinity, cycle.affinity_stderr)
            if np.isfinite(cycle.affinity)
            else "one-way",
            *(_flux_along(cycle, counted, names) for counted in (recording, chains)),
        ]
        for cycle in recording.cycles[:_ROWS_SHOWN]
    ]
    note = "Per step of the recording. Cycles share routes, so a flux may be under its net turns."
    return Table(["cycle", "flux", "affinity", "net turns", "in the model"], rows, [note])


def lead_table(recording: Counts, chains: Counts | None, names: Sequence[str]) -> Table:
    def modelled(i: int, j: int) -> str:
        if chains is None:
            return "-"
        asymmetry = chains.correlations[i, j] - chains.correlations[j, i]
        return with_error(asymmetry, chains.asymmetries_stderr[i, j])

    rows = [
        [short_name(names[i]), short_name(names[j]), with_error(*size), modelled(i, j)]
        for i, j, *size in recording.leads[:_ROWS_SHOWN]
    ]
    note = "Asymmetry: the leader's correlation with the follower a step later, less the reverse."
    return Table(["leader", "follower", "asymmetry", "in the model"], rows, [note])
