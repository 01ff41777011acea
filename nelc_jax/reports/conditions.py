"""A recording's labels as conditions: the arrow under each, and the currents between them."""

import math
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from nelc_jax.data import Dataset
from nelc_jax.data.steps import weighty_steps
from nelc_jax.diagnostics.arrow import FALSE_ALARMS, MOST_LABELS, Arrow, Condition, Measured
from nelc_jax.diagnostics.counted_cycles import Fluxes
from nelc_jax.diagnostics.results import CountedCycle
from nelc_jax.inference import jackknife
from nelc_jax.reports.recording_sentences import route_of, short_name
from nelc_jax.reports.tables import Table, with_error

_NAMED = 4
_ROWS_SHOWN = 10


@dataclass
class Conditions:
    """docs/recordings.md defines the fields."""

    labels: list[dict] = field(default_factory=list)
    differences: list[dict] = field(default_factory=list)
    currents: list[dict] = field(default_factory=list)
    cycles: list[CountedCycle] = field(default_factory=list)


def compare_labels(data: Dataset, arrow: Arrow | None) -> Conditions | None:
    if data.labels is None:
        return None
    present, numbers = np.unique(data.labels, return_inverse=True)
    if len(present) > MOST_LABELS:
        return None
    names, measured = [data.class_names[own] for own in present], arrow.conditions if arrow else []
    by_name = {own.label: own for own in measured}
    found = Conditions()
    for own in (by_name.get(name, Condition(name, 0, None, None)) for name in names):
        found.labels.append(
            {"label": own.label, "steps": own.steps} | _entries(own.arrow, own.bound)
        )
    pairs = list(combinations((own for own in measured if own.arrow), 2))
    for pair in pairs:
        one, other = sorted(pair, key=lambda own: own.arrow or (), reverse=True)
        arrows, bounds = _less(one.arrow, other.arrow), _less(one.bound, other.bound, least=0)
        needed = jackknife.errors_needed(
            min(one.blocks, other.blocks), FALSE_ALARMS / 2 / len(pairs)
        )
        is_sure = bool(arrows and arrows.value > needed * arrows.stderr)
        about = {"first": one.label, "second": other.label, "is_significant": is_sure}
        found.differences.append(about | _entries(arrows, bounds))
    found.differences.sort(key=lambda own: (not own["is_significant"], -own["arrow_of_time"]))
    fluxes = Fluxes.between(weighty_steps(data), numbers, names)
    flux, currents, errors = (
        fluxes.replicates[0],
        fluxes.currents[0],
        jackknife.block_stderr(fluxes.currents),
    )
    for ends in np.argwhere(np.triu(flux + flux.T, 1)):
        start, end = ends if currents[*ends] >= 0 else ends[::-1]
        values = {"current": currents[start, end], "current_stderr": errors[start, end]}
        found.currents.append({"from": names[start], "to": names[end]} | values)
    found.currents.sort(key=lambda own: -own["current"])
    found.cycles = fluxes.sure_cycles()
    return found


def _less(
    one: Measured | None, other: Measured | None, least: float = -math.inf
) -> Measured | None:
    if one is None or other is None:
        return None
    difference = max(one.value, least) - max(other.value, least)
    return Measured(difference, math.hypot(one.stderr, other.stderr))


def _entries(arrow: Measured | None, bound: Measured | None) -> dict[str, float | None]:
    pairs = {"arrow_of_time": arrow, "entropy_production_bound": bound}
    return {
        name + end: value
        for name, pair in pairs.items()
        for end, value in zip(("", "_stderr"), pair or (None, None), strict=True)
    }


def _spelled(entry: dict, name: str = "arrow_of_time") -> str:
    return with_error(entry[name], entry[f"{name}_stderr"])


def sentences(found: Conditions | None) -> list[str]:
    if found is None:
        return []
    said, measured = [], [own for own in found.labels if own["arrow_of_time"] is not None]
    if 0 < len(measured) <= _NAMED:
        each = ", ".join(f"{_spelled(own)} under {short_name(own['label'])}" for own in measured)
        said.append(f"By label, the arrow is {each}.")
    if absent := len(found.labels) - len(measured):
        said.append(
            f"Too few held-out steps lie within {absent} of the {len(found.labels)} labels."
        )
    for top in found.differences[:1]:
        first, second = short_name(top["first"]), short_name(top["second"])
        size = f"under {first} than under {second}, by {_spelled(top)}"
        said.append(
            f"It is larger {size}."
            if top["is_significant"]
            else f"No difference between the labels stands out: at most it is larger {size}."
        )
    if any(own["is_significant"] for own in found.differences):
        said.append("The models learn all labels together, so the strongest is likely understated.")
    for main in found.cycles[:1]:
        turns = with_error(main.flux, main.flux_stderr)
        said.append(f"The labels go round {route_of(main)}, with {turns} net turns per step.")
    return [" ".join(said)] if said else []


def tables(found: Conditions | None) -> list[tuple[str, Table]]:
    if found is None:
        return []

    def cells(entry: dict) -> list[str]:
        return [_spelled(entry), _spelled(entry, "entropy_production_bound")]

    labels = [[short_name(own["label"]), f"{own['steps']:,}", *cells(own)] for own in found.labels]
    labels += [
        [f"{short_name(own['first'])} less {short_name(own['second'])}", "", *cells(own)]
        for own in found.differences[:_ROWS_SHOWN]
    ]
    currents = [
        [short_name(own["from"]), short_name(own["to"]), _spelled(own, "current")]
        for own in found.currents[:_ROWS_SHOWN]
    ]
    note = "By the same models. All bounds have the cap of the rarest label, so that they compare."
    return [
        ("Conditions", Table(["label", "held-out steps", "arrow", "bound"], labels, [note])),
        ("Currents between labels", Table(["from", "to", "net current per step"], currents, [])),
    ]
