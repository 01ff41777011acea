"""A recording beside its model: phases and currents, the arrow of time, and lagged correlations."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nelc_jax.data.splits import random_rows
from nelc_jax.data.steps import Steps
from nelc_jax.diagnostics.counting import Counts, Phases
from nelc_jax.diagnostics.results import MemberReport
from nelc_jax.errors import NelcError
from nelc_jax.inference import jackknife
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
    """The recording's phases and net currents on its principal axes, and its model's."""
    recording, counted, measured, chains = _chosen(report, member)
    found, rows = recording.reference.phases, random_rows(recording.whole.bits, _POINTS)
    coding = found.projection.coding
    plane, figure = _plane(found, counted), new_figure(10.5, 9)
    panels = figure.subplot_mosaic("ab;cd", height_ratios=(5, 4))
    widest = max(counted.phase_currents.max(), chains.phase_currents.max())
    for name, counts, whose in (
        ("a", counted, "Counted in the recording"),
        ("b", chains, f"Counted in member {measured.member}'s own chain, over the recorded rows"),
    ):
        _draw_phases(panels[name], found, rows, plane, counts, widest, whose)
    forwards = counted.phase_currents > 0
    values = (
        (counts.phase_currents[forwards], counts.phase_currents_stderr[forwards])
        for counts in (counted, chains)
    )
    draw_against(panels["c"], *np.nan_to_num([*values]).swapaxes(0, 1).reshape(4, -1))
    panels["c"].set(title="Net current between each two phases, per step", **_BOTH_SIDES)
    shape = image_shape_of(report.run, report.data)
    if shape:
        pictures = mean_pictures(coding, found.means, shape)
        draw_tiles(panels["d"], pictures, min(len(pictures), 4), found.names)
    else:
        box = 0.5, coding.units + 0.5, len(found.means) - 0.5, -0.5
        image = panels["d"].imshow(found.means, INK, vmin=0, aspect="auto", extent=box)
        image.set_interpolation("nearest")
        panels["d"].set_yticks(range(len(found.names)), found.names)
        panels["d"].locator_params(axis="x", integer=True, min_n_ticks=1)
        panels["d"].set_xlabel("column" if coding.all_bits else "category, column after column")
        figure.colorbar(image, ax=panels["d"], shrink=0.8, label="mean")
    panels["d"].set_title("The mean row of each phase")
    return _tidy(figure)


def _plane(found: Phases, counted: Counts) -> list[int]:
    """The two principal axes on which the recording's cycles enclose most area, or the first."""
    if not counted.cycles:
        return [0, 1]
    areas = np.abs(found.places.T @ counted.phase_currents @ found.places)
    return sorted(map(int, np.unravel_index(areas.argmax(), areas.shape)))


def _draw_phases(
    axes: Axes,
    found: Phases,
    rows: np.ndarray,
    plane: list[int],
    counted: Counts,
    widest: float,
    whose: str,
) -> None:
    colours = colormaps["tab20"](np.r_[0:20:2, 1:20:2])[: len(found.means)]
    padding = (0, 0), (0, 2)  # There may be fewer than two axes.
    flat = np.pad(found.projection.of_rows(rows), padding)[:, plane]
    places = np.pad(found.places, padding)[:, plane]
    axes.scatter(
        *flat.T, s=6, c=colours[found.nearest(rows)], alpha=0.3, linewidths=0, rasterized=True
    )  # type: ignore[misc]
    sizes = 150 + 900 * counted.phase_frequencies
    axes.scatter(*places.T, s=sizes, c="white", edgecolors=list(colours), linewidths=2, zorder=3)  # type: ignore[misc]
    for name, place in zip(found.names, places, strict=True):
        axes.annotate(name, place, ha="center", va="center", fontsize=9, zorder=4)
    currents = counted.phase_currents
    is_clear = currents > np.maximum(
        _CLEAR_ERRORS * counted.phase_currents_stderr, _FAINTEST_ARROW * widest
    )
    size = "no clear net current"
    if is_clear.any():
        draw_currents(axes, places, sizes, is_clear * currents / widest, "black")
        size = f"widest arrow {currents[is_clear].max():.2g} / step"
    shares = found.projection.shares
    labels = [axis_label(shares, at) for at in plane if at < len(shares)]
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
    task, values = recording.task, recording.scores[measured.member].arrows
    if values is None:
        raise NelcError(f"The arrow of time cannot be drawn, since {task.why_no_arrow}.")
    steps = task.held_out
    weights = steps.even_weights
    sequences = np.asarray(steps.data.sequences)[steps.later]
    has_trials = len(np.unique(sequences)) > jackknife.FEWEST_BLOCKS
    figure = new_figure(11, 6.8 if has_trials else 3.8)
    panels = figure.subplot_mosaic("aab;ccc" if has_trials else "aab")
    size, bound = (
        with_error(getattr(measured, name), getattr(measured, f"{name}_stderr"))
        for name in ("arrow_of_time", "entropy_production_bound")
    )
    figure.suptitle(
        f"The recording's arrow of time, by member {measured.member}: {size} nats / step.   "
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
        times = np.arange(len(steps)) - np.searchsorted(sequences, sequences)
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
    panels = figure.subplot_mosaic("aab;aac")
    asymmetry = np.nan_to_num(counted.correlations - counted.correlations.T)
    kept = np.argsort(-(asymmetry**2).sum(1), kind="stable")[:_MOST_LEADERS]
    kept = kept[np.argsort(-asymmetry[np.ix_(kept, kept)].sum(1), kind="stable")]
    limit = np.abs(asymmetry).max() or 1
    image = panels["a"].imshow(asymmetry[np.ix_(kept, kept)], DIVERGING, vmin=-limit, vmax=limit)
    labels = as_labels([recording.unit_names[at] for at in kept])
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
        title="The model is fitted to the first lag alone",
    )
    panels["c"].legend(frameon=False, fontsize=8)
    return _tidy(figure)
