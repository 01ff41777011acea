"""A recording beside its model: phases and currents, the arrow of time, and lagged correlations."""

from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nelc_jax.data.frames import frames_of
from nelc_jax.data.splits import random_rows
from nelc_jax.data.steps import Steps, weighty_steps
from nelc_jax.diagnostics.counting import Counts
from nelc_jax.diagnostics.phases import Phases
from nelc_jax.diagnostics.results import MemberReport
from nelc_jax.errors import NelcError
from nelc_jax.inference import jackknife
from nelc_jax.io.notes import counted as counted_in_words
from nelc_jax.plots.style import (
    BLUE,
    DIVERGING,
    GREY,
    INK,
    VERMILION,
    as_labels,
    axis_label,
    chosen_member,
    draw_against,
    draw_currents,
    draw_tiles,
    image_shape_of,
    mean_pictures,
    new_figure,
    open_frame,
)
from nelc_jax.reports.recording import Recording
from nelc_jax.reports.report import Report
from nelc_jax.reports.tables import with_error

_POINTS = 3000
_FAINTEST_ARROW = 0.08
_CLEAR_ERRORS = 3
_MOST_NAMED = 30
_MOST_LEADERS = 60
_MOST_TIMES = 100
_FEW_PHASES = 12
_LONGEST_NAME = 20
_BOTH_SIDES = {"xlabel": "in the recording", "ylabel": "in the model's own chain"}


def _chosen(report: Report, member: int | None) -> tuple[Recording, Counts, MemberReport, Counts]:
    """Return the recording with its counts, and the member with those of its own chains."""
    if report._recording is None or report.recording is None:
        raise NelcError("This figure needs a recording: read the rows with ordered=True.")
    measured = chosen_member(report, member)[0]
    return report._recording, report.recording, measured, report._recording.chains_of(measured)


def _tidy(figure: Figure) -> Figure:
    for axes in figure.axes:
        axes.title.set_fontsize(10)
        if not axes.images and axes.get_label() != "<colorbar>":
            open_frame(axes)
    return figure


def phases(report: Report, member: int | None = None) -> Figure:
    """The recording's phases and net currents, and its model's."""
    recording, counted, measured, chains = _chosen(report, member)
    found, coding = recording.reference.phases, recording.whole._coding
    layout, figure = _layout(found, counted, weighty_steps(recording.whole)), new_figure(10.5, 9)
    panels = figure.subplot_mosaic("ab;cd", height_ratios=(5, 4))
    over = ", over the recorded rows" * bool(len(layout.points))
    widest = max(counted.phase_currents.max(), chains.phase_currents.max())
    for name, counts, whose in (
        ("a", counted, "Counted in the recording"),
        ("b", chains, f"Counted in member {measured.member}'s own chain{over}"),
    ):
        _draw_phases(panels[name], layout, counts, widest, whose)
    forwards = counted.phase_currents > 0
    values = (
        (counts.phase_currents[forwards], counts.phase_currents_stderr[forwards])
        for counts in (counted, chains)
    )
    draw_against(panels["c"], *np.nan_to_num([*values]).swapaxes(0, 1).reshape(4, -1))
    panels["c"].locator_params(nbins=4)
    panels["c"].set(title="Net current between each two phases, per step", **_BOTH_SIDES)
    shape = image_shape_of(report.run, report.data)
    if shape:
        pictures = mean_pictures(coding, found.means, shape)
        draw_tiles(panels["d"], pictures, min(len(pictures), 4), layout.names)
    else:
        box = 0.5, coding.units + 0.5, len(found.means) - 0.5, -0.5
        image = panels["d"].imshow(found.means, INK, vmin=0, aspect="auto", extent=box)
        image.set_interpolation("nearest")
        panels["d"].set_yticks(range(len(layout.names)), layout.names, fontsize=layout.font)
        panels["d"].locator_params(axis="x", integer=True, min_n_ticks=1)
        panels["d"].set_xlabel("column" if coding.all_bits else "category, column after column")
        figure.colorbar(image, ax=panels["d"], shrink=0.8, label="mean")
    panels["d"].set_title("The mean row of each phase")
    return _tidy(figure)


class _Layout(NamedTuple):
    names: list[str]
    places: np.ndarray  # of the phases
    points: np.ndarray  # of some rows, if they are not their phases
    phases: np.ndarray  # of those
    labels: list[str]  # of the axes

    @property
    def font(self) -> int:
        return 9 if len(self.names) <= _FEW_PHASES else 7 if len(self.names) <= _MOST_LEADERS else 3


def _layout(found: Phases, counted: Counts, steps: Steps) -> _Layout:
    """Put states on a circle, sectors in their plane, and clusters where cycles enclose most."""
    names, rows = (
        as_labels(found.names, _LONGEST_NAME),
        random_rows(np.arange(steps.data.rows), _POINTS),
    )
    if found.kind == "states":
        routes = (name for cycle in counted.cycles for name in cycle.classes or ())
        order = list(dict.fromkeys([*routes, *found.names]))
        angles = 2 * np.pi * np.array([order.index(name) for name in found.names]) / len(order)
        places = np.column_stack([np.sin(angles), np.cos(angles)])
        return _Layout(names, places, np.empty((0, 2)), rows[:0], [])
    phases = found.along(steps)[rows]
    if found.plane:
        points = found.plane.points(steps)[rows]
        middles = found.first_angle + 2 * np.pi * np.arange(len(names)) / len(names)
        places = np.quantile(np.abs(points), 0.75) * np.column_stack(
            [np.cos(middles), np.sin(middles)]
        )
        smoothed = ", smoothed in time" * bool(found.plane.smoothing)
        labels = [f"first axis of the turning{smoothed}", f"second axis{smoothed}"]
        return _Layout(names, places, np.column_stack([points.real, points.imag]), phases, labels)
    projection, plane = found.projection, [0, 1]
    places, points = projection.of_means(found.means), projection.of_rows(steps.data.bits[rows])
    if counted.cycles:
        areas = np.abs(places.T @ counted.phase_currents @ places)
        plane = sorted(map(int, np.unravel_index(areas.argmax(), areas.shape)))
    labels = [axis_label(projection.shares, at) for at in plane if at < len(projection.shares)]
    # There may be fewer than two axes.
    places, points = (np.pad(own, ((0, 0), (0, 2)))[:, plane] for own in (places, points))
    return _Layout(names, places, points, phases, labels)


def _draw_phases(axes: Axes, layout: _Layout, counted: Counts, widest: float, whose: str) -> None:
    names, places, points, phases, labels = layout
    colours = colormaps["tab20"](np.resize(np.r_[0:20:2, 1:20:2], len(names)))
    axes.scatter(*points.T, s=6, c=colours[phases], alpha=0.3, linewidths=0, rasterized=True)  # type: ignore[misc]
    sizes = (150 + 900 * counted.phase_frequencies) * min(_FEW_PHASES / len(names), 1)
    axes.scatter(*places.T, s=sizes, c="white", edgecolors=list(colours), linewidths=2, zorder=3)  # type: ignore[misc]
    for name, place in zip(names, places, strict=True):
        # A state's name may be long, so it stands outside the circle.
        spot = (
            place
            if len(points)
            else (1.1 + 0.025 * len(name) * abs(place[0]) + 1 / (len(names) + 4)) * place
        )
        axes.annotate(name, spot, ha="center", va="center", fontsize=layout.font, zorder=4)
    axes.margins(0.08)
    if not len(points):
        axes.set(xlim=(-1.6, 1.6), ylim=(-1.45, 1.45), aspect="equal")
        axes.set_axis_off()
    currents = counted.phase_currents
    is_clear = currents > np.maximum(
        _CLEAR_ERRORS * counted.phase_currents_stderr, _FAINTEST_ARROW * widest
    )
    size = "no clear net current"
    if is_clear.any():
        draw_currents(axes, places, sizes, is_clear * currents / widest, "black")
        size = f"widest arrow {currents[is_clear].max():.2g} / step"

    axes.set(**dict(zip(("xlabel", "ylabel"), labels, strict=False)))
    axes.set_title(f"{whose}:\n{size}")


def arrow(report: Report, member: int | None = None) -> Figure:
    """Draw a recording's arrow of time along its held-out steps, and its histogram.

    Args:
        report: what `analyze` returned.
        member: the member to draw. By default it is the one that the summary describes.

    Example:
        >>> nelc.plots.arrow(recording_report).savefig("arrow.pdf")
    """
    recording, _, measured, _ = _chosen(report, member)
    task, found = recording.task, recording.scores[measured.member].arrow
    if found is None:
        raise NelcError(f"The arrow of time cannot be drawn, since {task.why_no_arrow}.")
    steps, values, weights = task.held_out, found.values, task.held_out.even_weights
    sequences = np.asarray(steps.data.sequences)[steps.later]
    has_trials = len(np.unique(sequences)) > jackknife.FEWEST_BLOCKS
    figure = new_figure(11, 6.8 if has_trials else 3.8)
    panels = figure.subplot_mosaic("aab;ccc" if has_trials else "aab")
    bound = with_error(*found.bound) if found.bound else "none"
    whose = "cross-validated" if task.fold_models else f"by member {measured.member}"
    figure.suptitle(
        f"The recording's arrow of time, {whose}: {with_error(*found.size)} nats / step.   "
        f"Lower bound on its entropy production: {bound}",
        fontsize=11,
    )
    shown = np.unique(np.linspace(0, len(steps) - 1, _POINTS).astype(int))
    panels["a"].plot(shown + 1, np.cumsum(values * weights)[shown] / weights.mean(), color=BLUE)
    panels["a"].axhline(0, color=GREY, linewidth=0.8)
    panels["a"].set(
        xlabel="held-out step",
        ylabel="summed arrow (nats)",
        title="A steady arrow climbs in a straight line",
    )
    limit = np.quantile(np.abs(values), 0.999) + 1e-3
    edges = np.linspace(-limit, limit, 42)
    for sign, colour, label in ((1, BLUE, "as recorded"), (-1, VERMILION, "reversed")):
        shares = np.histogram(sign * values, edges, weights=weights / weights.sum())[0]
        panels["b"].stairs(shares, edges, color=colour, label=label)
    panels["b"].set(
        xlabel="arrow of one step (nats)",
        ylabel="share of the steps",
        yscale="log",
        title="In equilibrium the two agree",
    )
    panels["b"].legend(frameon=False, fontsize=8)
    if has_trials:
        frames = frames_of(steps.data)
        times = frames.ages[frames.places[steps.earlier]]
        _draw_by_time(panels["c"], steps, times, values)
    return _tidy(figure)


def _draw_by_time(axes: Axes, steps: Steps, times: np.ndarray, arrows: np.ndarray) -> None:
    """Draw the mean arrow against `times`, each step's place within its sequence."""
    width = -(-(times.max() + 1) // _MOST_TIMES)
    sums, totals = np.zeros((2, steps.blocks.max() + 1, times.max() // width + 1))
    np.add.at(sums, (steps.blocks, times // width), arrows * steps.even_weights)
    np.add.at(totals, (steps.blocks, times // width), steps.even_weights)
    replicates = jackknife.ratio_replicates(sums, totals)
    at, means, errors = (
        width * (np.arange(sums.shape[1]) + 0.5),
        replicates[0],
        jackknife.block_stderr(replicates),
    )
    axes.fill_between(at, means - errors, means + errors, color=BLUE, alpha=0.25, linewidth=0)
    axes.plot(at, means, ".-", color=BLUE, markersize=3, linewidth=1)
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.set(xlabel="step within its sequence", ylabel="arrow (nats / step)")
    axes.set_title("The mean over the sequences, with one standard error")


def leads(report: Report, member: int | None = None) -> Figure:
    """Draw which variables of a recording lead which, and its correlations beside the model's.

    Args:
        report: what `analyze` returned.
        member: the member to draw. By default it is the one that the summary describes.

    Example:
        >>> nelc.plots.leads(recording_report).savefig("leads.pdf")
    """
    recording, counted, measured, chains = _chosen(report, member)
    figure = new_figure(11, 7)
    # The scatter's limits widen after the layout, which can put a tick's label at the edge.
    figure.set_layout_engine("constrained", rect=(0, 0, 0.985, 1))
    panels = figure.subplot_mosaic("aab;aac")
    asymmetry = np.nan_to_num(counted.correlations - counted.correlations.T)
    kept = np.argsort(-(asymmetry**2).sum(1), kind="stable")[:_MOST_LEADERS]
    kept = kept[np.argsort(-asymmetry[np.ix_(kept, kept)].sum(1), kind="stable")]
    limit = np.abs(asymmetry).max() or 1
    image = panels["a"].imshow(asymmetry[np.ix_(kept, kept)], DIVERGING, vmin=-limit, vmax=limit)
    labels = as_labels([recording.unit_names[at] for at in kept], _LONGEST_NAME)
    size = 8 if len(kept) <= _MOST_NAMED else 5
    panels["a"].set_xticks(range(len(kept)), labels, rotation=90, fontsize=size)
    panels["a"].set_yticks(range(len(kept)), labels, fontsize=size)
    some = (
        f"\n(the {len(kept)} variables with the strongest leads)"
        if len(kept) < len(asymmetry)
        else ""
    )
    noise = np.median(np.nan_to_num(counted.asymmetries_stderr[np.ix_(kept, kept)]))
    panels["a"].set_title(f"In the recording, red means that the one on the left leads{some}")
    label = f"correlation a step later, less the reverse (typical error {noise:.1g})"
    figure.colorbar(image, ax=panels["a"], shrink=0.7, label=label)
    draw_against(panels["b"], counted.correlations.ravel(), chains.correlations.ravel())
    panels["b"].set(title="Correlations of all pairs, a step apart", **_BOTH_SIDES)
    for counts, colour, name in (
        (counted, BLUE, "recording"),
        (chains, VERMILION, f"member {measured.member}"),
    ):
        errors = np.nan_to_num(counts.autocorrelations_stderr)
        panels["c"].errorbar(
            counts.lags, counts.autocorrelations, errors, fmt=".-", color=colour, label=name
        )
    panels["c"].axhline(0, color=GREY, linewidth=0.8)
    panels["c"].set(
        xlabel="lag (rows)",
        ylabel="mean autocorrelation",
        title=f"The model remembers {counted_in_words(report.run.params.past, 'row')}",
    )
    panels["c"].legend(frameon=False, fontsize=8)
    return _tidy(figure)
