"""The graph of net probability currents."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, Rectangle

from nelc_jax.analysis.results import MemberReport
from nelc_jax.analysis.samples.simulation import mean_visible
from nelc_jax.analysis.states import numbered_states
from nelc_jax.analysis.steady_state import SteadyState
from nelc_jax.errors import NelcError
from nelc_jax.plots.groups import groups_of
from nelc_jax.plots.style import (
    BLUE,
    GREY,
    INK,
    chosen_member,
    image_shape_of,
    literals,
    mean_pictures,
    member_figure,
    tile_size,
)
from nelc_jax.reports.results import Report

_MOST_NODES, _RAREST_NODE, _FAINTEST_ARROW, _WIDEST_ARROW = 16, 0.004, 0.03, 7
_LISTED_CYCLES, _LISTED_NODES = 8, 6
_SHORT_NAME, _LETTER_WIDTH = 8, 0.02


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


def cycles(report: Report, member: int | None = None) -> Figure:
    """States as their mean images, joined by arrows as wide as the net current.

    Beyond 8 hidden units the nodes are the data's classes, or else the chain's phases.
    The default member is the best.
    """
    measured, steady = chosen_member(report, member)
    graph = _graph(report, measured, steady)
    nodes = np.argsort(-graph.mass)[:_MOST_NODES]
    nodes = nodes[graph.mass[nodes] >= min(_RAREST_NODE, graph.mass.max() / 2)]
    nodes = nodes[_order_along_flow(graph.currents[np.ix_(nodes, nodes)])]
    angles = 2 * np.pi * np.arange(len(nodes)) / len(nodes)
    positions = np.stack([np.sin(angles), np.cos(angles)], axis=1)

    figure = member_figure(report, measured, 11, 6.6)
    axes, listing = figure.subplots(1, 2, width_ratios=(3, 2))
    shape, half = image_shape_of(report.run, report.data), min(0.2, 1.6 / len(nodes))
    frames, (across, up) = [], (half * side for side in tile_size(shape))
    for node, (x, y) in zip(nodes, positions, strict=True):
        pixels = mean_pictures(steady.coding, graph.means[node, None], shape)[0]
        box = x - across, x + across, y - up, y + up
        axes.imshow(pixels, INK, vmin=0, vmax=1, extent=box, zorder=3)
        frame = Rectangle(box[::2], 2 * across, 2 * up, fill=False, edgecolor=GREY, zorder=4)
        frames.append(axes.add_patch(frame))
        reach = 1 + (half + 0.13) / max(abs(x), abs(y))
        label = f"{graph.names[node]}\n{graph.mass[node]:.1%}"
        # In the layout, a label beyond the axes would push their title into the figure's.
        axes.text(
            reach * x, reach * y, label, ha="center", va="center", fontsize=8, in_layout=False
        )
    currents = graph.currents[np.ix_(nodes, nodes)] * bool(measured.cycles)
    _draw_arrows(axes, currents, positions, frames)
    side = 1.5 + _LETTER_WIDTH * max(max(map(len, graph.names)) - _SHORT_NAME, 0)
    axes.set(xlim=(-side, side), ylim=(-1.45, 1.45))
    axes.set_axis_off()
    title = f"{graph.kind.capitalize()} holding {graph.mass[nodes].sum():.0%} of the probability"
    widest = f"; widest arrow: net current {currents.max():.2g} / step" * bool(currents.any())
    axes.set_title(title + widest, fontsize=10)
    _list_cycles(listing, measured, literals(report.class_names))
    return figure


def _order_along_flow(currents: np.ndarray) -> np.ndarray:
    """The phases of the leading eigenvector of the currents run along the main circulation."""
    return np.argsort(np.angle(np.linalg.eigh(1j * currents)[1][:, 0]))


def _draw_arrows(axes: Axes, currents: np.ndarray, positions: np.ndarray, frames: list) -> None:
    for source, target in np.argwhere(currents > _FAINTEST_ARROW * currents.max()):
        share = currents[source, target] / currents.max()
        # Bending towards the centre keeps an arrow clear of the nodes that it passes.
        (x, y), (next_x, next_y) = positions[source], positions[target]
        bend = 0.3 * np.sign(y * next_x - x * next_y) * (1 + x * next_x + y * next_y) / 2
        arrow = FancyArrowPatch(
            positions[source],
            positions[target],
            patchA=frames[source],
            patchB=frames[target],
            shrinkB=4 + 5 * share,
            arrowstyle="-|>",
            connectionstyle=f"arc3,rad={bend:.3f}",
            mutation_scale=9 + 12 * share,
            linewidth=_WIDEST_ARROW * share,
            joinstyle="miter",
            color=BLUE,
            alpha=0.45 + 0.5 * share,
        )
        axes.add_patch(arrow)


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
