"""Probability currents: as a graph of states or classes, and on the data's principal plane."""

from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from nelc_jax.diagnostics.classes import data_classes, phase_names
from nelc_jax.diagnostics.results import MemberReport
from nelc_jax.errors import NelcError
from nelc_jax.inference.sampling import sample_chain
from nelc_jax.inference.simulation import mean_visible, numbered_states
from nelc_jax.inference.steady_state import SteadyState
from nelc_jax.plots.recording import phases
from nelc_jax.plots.sample_quality import draw_points, quality_of
from nelc_jax.plots.style import (
    BLUE,
    GREY,
    INK,
    SEQUENTIAL,
    VERMILION,
    as_labels,
    axis_label,
    chosen_member,
    draw_current,
    draw_currents,
    image_shape_of,
    literals,
    mean_pictures,
    member_figure,
    one_panel,
    tile_size,
)
from nelc_jax.reports.report import Report

_MOST_NAMED = 30
_MOST_NUMBERED = 5

_MOST_NODES = 16
_GRAPH_INCHES = 4.8
_RAREST_NODE = 0.004
_FAINTEST_ARROW = 0.03
_LISTED_CYCLES = 8
_LISTED_NODES = 6
_SHORT_NAME = 8
_LETTER_WIDTH = 0.02

_PATH_STEPS = 30
_FIELD_STEPS = 16_384
_FIELD_BINS = 11
_MOST_DRAWN_ENTRIES = 2**25
_SIGNIFICANCE = 4
_FEWEST_VISITS = 10
_MOST_GROUPS = 8
_RAREST_GROUP = 0.01
_FAINTEST_GROUP_ARROW = 0.1
_MOST_IN_MATRIX = 30
_DATA_COLOUR = "#999999"
# Okabe and Ito's, which survive colour blindness.
_GROUP_COLOURS = "#E69F00", "#56B4E9", "#009E73", "#F0E442", "#D55E00", "#CC79A7", "white", "black"


class Groups(NamedTuple):
    noun: str
    names: tuple[str, ...]
    means: np.ndarray
    frequencies: np.ndarray
    matrix: np.ndarray
    currents: np.ndarray
    in_data: np.ndarray | None = None  # the classes' real frequencies


def groups_of(report: Report, member: MemberReport) -> Groups | None:
    """The member's phases, or else the data's classes, with the flow between them."""
    if member.phase_means is not None:
        arrays = (
            member.phase_means,
            member.phase_frequencies,
            member.phase_matrix,
            member.phase_currents,
        )
        return Groups("phase", phase_names(len(member.phase_means)), *map(np.asarray, arrays))
    if (classes := data_classes(report.data)) is None or member.class_currents is None:
        return None
    arrays = (
        classes.means,
        member.class_frequencies_nearest,
        member.class_matrix_nearest,
        member.class_currents,
    )
    groups = Groups("class", classes.names, *map(np.asarray, arrays))
    return groups._replace(in_data=classes.frequencies)


def draw_group_matrix(
    axes: Axes, matrix: np.ndarray, names: tuple[str, ...], noun: str, title: str
) -> None:
    image = axes.imshow(matrix, "Blues", vmin=0, vmax=1)
    axes.set(xlabel=f"next {noun}", ylabel=noun)
    axes.set_title(title, fontsize=10)
    if len(names) <= _MOST_NAMED:
        labels = as_labels(names)
        turn = 90 if max(map(len, labels)) > 3 else 0
        axes.set_xticks(range(len(names)), labels, rotation=turn, fontsize=8)
        axes.set_yticks(range(len(names)), labels, fontsize=8)
    if len(names) > _MOST_NUMBERED:
        axes.figure.colorbar(image, ax=axes, shrink=0.8, label="probability")
        return
    for (row, column), value in np.ndenumerate(matrix):
        text = "-" if np.isnan(value) else f"{value:.2f}"
        colour = "white" if value > 0.6 else "black"
        axes.text(column, row, text, ha="center", va="center", fontsize=9, color=colour)


class _Graph(NamedTuple):
    kind: str
    currents: np.ndarray
    mass: np.ndarray
    means: np.ndarray
    names: list[str]


def _graph(report: Report, measured: MemberReport, steady: SteadyState) -> _Graph:
    shown = literals(report.class_names)
    if measured.currents is not None and measured.stationary is not None:
        names = [f"z{state}" for state in range(len(measured.stationary))]
        if measured.class_map_nearest is not None:
            labels = (shown[report.class_names[index]] for index in measured.class_map_nearest)
            names = [f'{name} "{label}"' for name, label in zip(names, labels, strict=True)]
        means = mean_visible(steady.params, numbered_states(steady.hidden))
        return _Graph("states", measured.currents, measured.stationary, means, names)
    if (groups := groups_of(report, measured)) is None:
        raise NelcError("This model has too many states to draw, and neither labels nor phases.")
    kind, names = "phases", list(groups.names)
    if groups.noun == "class":
        kind, names = "classes", [f'"{shown[name]}"' for name in names]
    return _Graph(kind, groups.currents, groups.frequencies, groups.means, names)


def cycles(report: Report, member: int | None = None, *, ax: Axes | None = None) -> Figure:
    """Draw states as their mean images, joined by arrows as wide as the net current.

    Beyond 8 hidden units the nodes are the data's classes, or else the chain's phases.

    Args:
        report: what `analyze` returned.
        member: the member to draw. By default it is the one that the summary describes.
        ax: axes on which to draw the graph alone, without its title and the list of cycles.

    Example:
        >>> nelc.plots.cycles(report).savefig("cycles.pdf")
    """
    measured, steady = chosen_member(report, member)
    graph = _graph(report, measured, steady)
    nodes = np.argsort(-graph.mass)[:_MOST_NODES]
    nodes = nodes[graph.mass[nodes] >= min(_RAREST_NODE, graph.mass.max() / 2)]
    nodes = nodes[_order_along_flow(graph.currents[np.ix_(nodes, nodes)])]
    angles = 2 * np.pi * np.arange(len(nodes)) / len(nodes)
    positions = np.stack([np.sin(angles), np.cos(angles)], axis=1)

    if ax is None:
        figure = member_figure(report, measured, 11, 6.6)
        axes, listing = figure.subplots(1, 2, width_ratios=(3, 2))
    else:
        figure, axes = one_panel(ax)
    # Text keeps its size, so in small axes it needs more of their room.
    zoom = max(_GRAPH_INCHES * figure.dpi / min(axes.bbox.size), 1)
    shape, half = image_shape_of(report.run, report.data), min(0.2, 1.6 / len(nodes))
    frames, (across, up) = [], (half * side for side in tile_size(shape))
    for node, (x, y) in zip(nodes, positions, strict=True):
        pixels = mean_pictures(steady.coding, graph.means[node, None], shape)[0]
        box = x - across, x + across, y - up, y + up
        axes.imshow(pixels, INK, vmin=0, vmax=1, extent=box, zorder=3)
        frame = Rectangle(box[::2], 2 * across, 2 * up, fill=False, edgecolor=GREY, zorder=4)
        frames.append(axes.add_patch(frame))
        reach = 1 + (half + 0.13 * zoom) / max(abs(x), abs(y))
        label = f"{graph.names[node]}\n{graph.mass[node]:.1%}"
        # In the layout, a label beyond the axes would push their title into the figure's.
        axes.text(
            reach * x, reach * y, label, ha="center", va="center", fontsize="small", in_layout=False
        )
    currents = graph.currents[np.ix_(nodes, nodes)] * bool(measured.cycles)
    _draw_arrows(axes, currents, positions, frames, BLUE if ax is None else "C0", 1 / zoom)
    side = 1.2 + zoom * (0.3 + _LETTER_WIDTH * max(max(map(len, graph.names)) - _SHORT_NAME, 0))
    axes.set(xlim=(-side, side), ylim=(-1.2 - 0.25 * zoom, 1.2 + 0.25 * zoom))
    axes.set_axis_off()
    if ax is not None:
        return figure
    title = f"{graph.kind.capitalize()} holding {graph.mass[nodes].sum():.0%} of the probability"
    widest = f"; widest arrow: net current {currents.max():.2g} / step" if currents.any() else ""
    axes.set_title(title + widest, fontsize=10)
    _list_cycles(listing, measured, literals(report.class_names))
    return figure


def _order_along_flow(currents: np.ndarray) -> np.ndarray:
    """Order nodes along the main circulation, by the phase of the currents' eigenvector."""
    return np.argsort(np.angle(np.linalg.eigh(1j * currents)[1][:, 0]))


def _draw_arrows(
    axes: Axes,
    currents: np.ndarray,
    positions: np.ndarray,
    frames: list,
    colour: str,
    widest: float,
) -> None:
    for source, target in np.argwhere(currents > _FAINTEST_ARROW * currents.max()):
        share = widest * currents[source, target] / currents.max()
        # Bending towards the centre keeps an arrow clear of the nodes that it passes.
        (x, y), (next_x, next_y) = positions[source], positions[target]
        bend = 0.3 * np.sign(y * next_x - x * next_y) * (1 + x * next_x + y * next_y) / 2
        clearance = {"patchA": frames[source], "patchB": frames[target], "shrinkB": 4 + 5 * share}
        draw_current(axes, positions[[source, target]], share, colour, bend, **clearance)


def _list_cycles(axes: Axes, measured: MemberReport, labels: dict[str, str]) -> None:
    def route(nodes: tuple) -> str:
        shown = [labels.get(node, str(node)) for node in nodes[:_LISTED_NODES]]
        return " \N{RIGHTWARDS ARROW} ".join([*shown, "..."][: len(nodes)])

    lines = []
    if main := measured.main_cycle:
        kind = "Alternation" if len(main) == 2 else "Main cycle"
        names = tuple(labels.get(name) or literals([name])[name] for name in main)
        lines.append(f"{kind} {route(names)},\nin {measured.main_cycle_share:.0%} of the steps\n")
    for cycle in (measured.cycles or [])[:_LISTED_CYCLES]:
        if cycle.classes:
            kind = "classes" if measured.phase_means is None else "phases"
            lines.append(f"{kind} {route(cycle.classes)}")
        if cycle.states:
            lines.append(f"states {route(cycle.states)}")
        affinity = f"{cycle.affinity:.1f} nats" if np.isfinite(cycle.affinity) else "unresolved"
        lines.append(f"flux {cycle.flux:.2g} / step, affinity {affinity}\n")
    if not measured.cycles:
        lines.append("No net current stands out from the noise.")
    text = "\n".join(lines)
    axes.text(0.05, 0.5, text, va="center", fontsize=9)
    axes.set_axis_off()


def flow(report: Report, member: int | None = None) -> Figure:
    """Draw a stretch of the chain and its net currents, on the data's first two principal axes.

    For a recording, it draws the currents between the phases, in the recording and in the model.

    Args:
        report: what `analyze` returned.
        member: the member to draw. By default it is the one that the summary describes.

    Example:
        >>> nelc.plots.flow(report).savefig("flow.pdf")
    """
    if report._recording:
        return phases(report, member)
    quality = quality_of(report)
    plane = quality.projection
    if plane.axes.shape[1] < 2:
        raise NelcError("Data of one variable have no plane to draw.")
    measured, steady = chosen_member(report, member)
    steps = min(_FIELD_STEPS, max(_MOST_DRAWN_ENTRIES // steady.coding.columns, _PATH_STEPS))
    rows = sample_chain(steady, steps + 2)[0]
    path = plane.of_rows(rows)[:, :2]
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
        title += f"\nfor the {len(kept)} commonest" if len(kept) < len(groups.names) else ""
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
    """Draw the mean of half the way from the last row to the next, which is 0 in equilibrium."""
    here, moves = path[1:-1], (path[2:] - path[:-2]) / 2

    def by_place(values: np.ndarray) -> np.ndarray:
        sums = (np.histogramdd(here, _FIELD_BINS, weights=column)[0] for column in values.T)
        return np.stack([table.ravel() for table in sums], 1)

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
    nodes = np.argsort(-groups.frequencies)[:_MOST_GROUPS]
    nodes = nodes[groups.frequencies[nodes] >= min(_RAREST_GROUP, groups.frequencies.max())]
    sizes = 40 + 900 * groups.frequencies[nodes]
    names = as_labels(groups.names)
    for node, size, colour in zip(nodes, sizes, _GROUP_COLOURS, strict=False):
        label = f"{names[node]}: {groups.frequencies[node]:.0%}"
        if groups.in_data is not None:
            label += f" ({groups.in_data[node]:.0%})"
        x, y = places[node]
        axes.scatter(x, y, size, colour, edgecolors="black", zorder=3, label=f" {label}")
    legend = axes.legend(fontsize=8, loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=3)
    for handle in legend.legend_handles:
        handle.set(sizes=[40])  # type: ignore[union-attr]
    currents = groups.currents[np.ix_(nodes, nodes)]
    flows = bool(measured.cycles) and currents.max() > 1e-9
    if flows:
        shares = currents / currents.max()
        draw_currents(axes, places[nodes], sizes, shares * (shares > _FAINTEST_GROUP_ARROW), BLUE)

    noun = "classes" if groups.noun == "class" else "phases"
    whose = " (and the data's)" if groups.in_data is not None else ""
    some = f"{len(nodes)} commonest " if len(nodes) < len(places) else ""
    widest = f"widest arrow {currents.max():.2g} / step" if flows else "no net current"
    widest = "two carry no net current" if len(places) == 2 else widest
    axes.set_title(f"The model's{whose} share of the {some}{noun};\n{widest}", fontsize=10)
