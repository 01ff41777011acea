"""The chain's path and its currents, on the data's principal plane."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from nelc_jax.analysis.results import MemberReport
from nelc_jax.analysis.samples.drawing import sample_chain
from nelc_jax.errors import NelcError
from nelc_jax.plots.groups import Groups, draw_currents, draw_group_matrix, groups_of
from nelc_jax.plots.recording import phases
from nelc_jax.plots.sample_quality import draw_points, quality_of
from nelc_jax.plots.style import (
    BLUE,
    SEQUENTIAL,
    VERMILION,
    axis_label,
    chosen_member,
    literals,
    member_figure,
)
from nelc_jax.reports.recording import RecordingReport
from nelc_jax.reports.results import Report

_PATH_STEPS, _FIELD_STEPS, _FIELD_BINS, _MOST_DRAWN_ENTRIES = 30, 16_384, 11, 2**25
_SIGNIFICANCE, _FEWEST_VISITS = 4, 10
_MOST_NODES, _RAREST_NODE, _FAINTEST_ARROW, _MOST_IN_MATRIX = 8, 0.01, 0.1, 30
_DATA_COLOUR = "#999999"


def flow(report: Report, member: int | None = None) -> Figure:
    """A stretch of the chain, its mean current at each place, and that between classes or phases.

    All lie on the plane of `samples`. The default member is the best. For a recording it is the
    currents between its phases, as counted in it and in the member's chain.
    """
    if isinstance(report, RecordingReport):
        return phases(report, member)
    quality = quality_of(report)
    plane = quality.plane
    if plane.axes.shape[1] < 2:
        raise NelcError("Data of one variable have no plane to draw.")
    measured, steady = chosen_member(report, member)
    steps = min(_FIELD_STEPS, max(_MOST_DRAWN_ENTRIES // steady.coding.columns, _PATH_STEPS))
    rows = sample_chain(steady, steps + 2)[0]
    path = np.concatenate([plane.of_rows(part)[:, :2] for part in np.array_split(rows, 8)])
    groups = groups_of(report, measured)
    groups = groups if groups and len(groups.names) > 1 else None

    figure = member_figure(report, measured, 10.5, 9.2 if groups else 5)
    panels = figure.subplot_mosaic("ab;cd" if groups else "ab")
    data = plane.of_rows(quality.real)[:, :2]
    for axes in (panels[name] for name in "abc" if name in panels):
        draw_points(axes, data, _DATA_COLOUR, 0.3)
        axes.set(xlabel=axis_label(plane.shares, 0), ylabel=axis_label(plane.shares, 1))
        if axes is not panels["a"]:
            axes.sharex(panels["a"])
            axes.sharey(panels["a"])
    _draw_path(panels["a"], path[: _PATH_STEPS + 1])
    _draw_field(panels["b"], path)
    if groups:
        _draw_groups(panels["c"], groups, plane.of_means(groups.means)[:, :2], measured)
        title = f"Where each {groups.noun} goes next (by nearest mean)"
        kept = np.sort(np.argsort(-groups.frequencies, kind="stable")[:_MOST_IN_MATRIX])
        title += f"\nfor the {len(kept)} commonest" * (len(kept) < len(groups.names))
        names = tuple(groups.names[at] for at in kept)
        draw_group_matrix(panels["d"], groups.matrix[np.ix_(kept, kept)], names, groups.noun, title)
    return figure


def _draw_path(axes: Axes, path: np.ndarray) -> None:
    steps = np.arange(len(path))
    colours = colormaps[SEQUENTIAL](steps[:-1] / steps[-1])
    moves = np.diff(path, axis=0)
    style = {"angles": "xy", "scale_units": "xy", "scale": 1, "width": 0.004, "headwidth": 4}
    axes.quiver(*path[:-1].T, *moves.T, color=colours, **style)  # type: ignore[arg-type]
    points = axes.scatter(path[:, 0], path[:, 1], 12, steps, cmap=SEQUENTIAL, zorder=3)
    axes.figure.colorbar(points, cax=axes.inset_axes((1.01, 0.2, 0.025, 0.6)), label="step")
    axes.set_title(f"{len(moves)} steps of the chain, over the real rows", fontsize=10)


def _draw_field(axes: Axes, path: np.ndarray) -> None:
    """Half the way from the previous row to the next has a mean of zero in equilibrium."""
    here, moves = path[1:-1], (path[2:] - path[:-2]) / 2

    def by_place(values: np.ndarray) -> np.ndarray:
        sums = (np.histogramdd(here, _FIELD_BINS, weights=of)[0] for of in values.T)
        return np.stack([of.ravel() for of in sums], 1)

    visits, sums, squares = map(by_place, (np.ones_like(here), moves, moves**2))
    # Each sum over its own error.
    scores = np.hypot(*(sums / np.sqrt(np.maximum(squares, 1e-12))).T)
    shown = (visits[:, 0] >= _FEWEST_VISITS) & (scores > _SIGNIFICANCE)
    title = f"Net current in this plane, over {len(here):,} steps"
    if shown.any():
        places, reach = by_place(here)[shown] / visits[shown], np.ptp(here, axis=0) / _FIELD_BINS
        scale = np.hypot(*(sums[shown] / np.maximum(reach, 1e-12)).T).max() / 1.3
        style = {"angles": "xy", "scale_units": "xy", "pivot": "middle", "width": 0.005}
        axes.quiver(*places.T, *sums[shown].T, scale=scale, color=VERMILION, **style)  # type: ignore[arg-type]
    else:
        axes.plot(*here[:2000].T, color=VERMILION, linewidth=0.3, alpha=0.15, rasterized=True)
        title = f"No net current shows in this plane in {len(here):,} steps"
    axes.set_title(title, fontsize=10)


def _draw_groups(axes: Axes, groups: Groups, places: np.ndarray, measured: MemberReport) -> None:
    nodes = np.argsort(-groups.frequencies)[:_MOST_NODES]
    nodes = nodes[groups.frequencies[nodes] >= min(_RAREST_NODE, groups.frequencies.max())]
    sizes = 40 + 900 * groups.frequencies[nodes]
    axes.scatter(places[nodes, 0], places[nodes, 1], sizes, "white", edgecolors="black", zorder=3)
    currents = groups.currents[np.ix_(nodes, nodes)]
    flows = bool(measured.cycles) and currents.max() > 1e-9
    if flows:
        shares = currents / currents.max()
        draw_currents(axes, places[nodes], sizes, shares * (shares > _FAINTEST_ARROW), BLUE)
    _name_nodes(axes, groups, places, nodes, sizes)
    noun = "classes" if groups.noun == "class" else "phases"
    whose = " (and the data's)" * (groups.in_data is not None)
    some = f"{len(nodes)} commonest " * (len(nodes) < len(places))
    widest = f"widest arrow {currents.max():.2g} / step" if flows else "no net current"
    widest = "two carry no net current" if len(places) == 2 else widest
    axes.set_title(f"The model's{whose} share of the {some}{noun};\n{widest}", fontsize=10)


def _name_nodes(
    axes: Axes, groups: Groups, places: np.ndarray, nodes: np.ndarray, sizes: np.ndarray
) -> None:
    """Each name goes above or below its node, and further out until it is clear of others."""
    names, spans = literals(groups.names), axes.dataLim.size
    taken: list[np.ndarray] = []
    for node, size in zip(nodes, sizes, strict=True):
        # In points, roughly, of a panel about 280 points wide.
        at = 280 * places[node] / np.maximum(spans, 1e-12)
        offsets = [
            side * (size**0.5 / 2 + 8 + 11 * far) for far in range(_MOST_NODES) for side in (1, -1)
        ]
        offset = next(
            (
                of
                for of in offsets
                if all((np.abs(at + np.array([0, of]) - other) > (70, 10)).any() for other in taken)
            ),
            offsets[-1],
        )
        taken += [at + np.array([0, offset]), at]
        axes.annotate(
            f"{names[groups.names[node]]}: {groups.frequencies[node]:.0%}"
            + ("" if groups.in_data is None else f" ({groups.in_data[node]:.0%})"),
            tuple(places[node]),
            (0, offset),
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize=8,
            path_effects=[withStroke(linewidth=2.5, foreground="white")],
            arrowprops={
                "arrowstyle": "-",
                "linewidth": 0.4,
                "shrinkA": 0,
                "shrinkB": size**0.5 / 2,
            },
            zorder=5,
        ).set_in_layout(False)
