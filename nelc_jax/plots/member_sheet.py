"""One member's weights, biases, class matrix and chain: the paper's figures 3 to 5."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nelc_jax.analysis.results import MemberReport
from nelc_jax.coding import Coding
from nelc_jax.plots.groups import draw_group_matrix
from nelc_jax.plots.paths import draw_strip, has_long_labels
from nelc_jax.plots.style import (
    BLUE,
    DIVERGING,
    GREY,
    as_labels,
    chosen_member,
    colour_limit,
    draw_tiles,
    image_shape_of,
    member_figure,
)
from nelc_jax.reports.results import Report

_MOST_TILES, _TILE_COLUMNS = 64, 8
_MOST_NAMED_COLUMNS = 30
_RANGE = "range over categories: "


def member(report: Report, member: int | None = None) -> Figure:
    """The sheet of one member, by default the best. An RBM's encoder is its decoder."""
    measured, steady = chosen_member(report, member)
    params = report.run.member(measured.member)
    shape = image_shape_of(report.run, report.data)
    weights = {"decoder weights $w$": np.asarray(params.w).T}
    if not steady.tied:
        weights[r"encoder weights $\bar w$"] = np.asarray(params.w_bar)
    a, coding = np.asarray(params.a), steady.coding
    if not coding.all_bits:
        weights = {_RANGE + title: _ranges(coding, values) for title, values in weights.items()}
        a = _ranges(coding, a)
    tile_rows = -(-min(steady.hidden, _MOST_TILES) // _TILE_COLUMNS) if shape else 1
    height = max(len(weights) * (0.5 + 1.15 * tile_rows), 3.6) if shape else 4.4
    strip_height = (1.7 if has_long_labels(report) else 1.05) if shape else 2.4

    figure = member_figure(report, measured, 12, height + strip_height + 0.4)
    upper, lower = figure.subfigures(2, squeeze=False, height_ratios=(height, strip_height))[:, 0]
    left, right = upper.subfigures(1, 2, width_ratios=(3, 2) if tile_rows == 1 else (3, 1))
    for axes, (title, values) in zip(
        left.subplots(len(weights), squeeze=False)[:, 0], weights.items(), strict=True
    ):
        _draw_weights(axes, title, values, measured, shape, report)
    layout = "ac;bc" if tile_rows == 1 else "a;b;c"
    panels = right.subplot_mosaic(layout if measured.class_matrix is not None else "a;b")
    _draw_biases(panels["a"], panels["b"], a, np.asarray(params.a_bar), shape)
    panels["a"].set_title(_RANGE * (not coding.all_bits) + "visible bias $a$", fontsize=10)
    if measured.class_matrix is not None:
        matrix, rule = measured.class_matrix, "overlap"
        if not report._follows_paper or "class_map" in measured.notes:
            matrix, rule = np.asarray(measured.class_matrix_nearest), "nearest mean"
        title = f"class matrix $\\widetilde M$\n(by {rule})"
        draw_group_matrix(panels["c"], matrix, report.class_names, "class", title)
    draw_strip(lower.subplots(), report, steady)
    return figure


def _ranges(coding: Coding, values: np.ndarray) -> np.ndarray:
    """For each column, by how much its categories' values differ. A bit's first has the value 0."""
    highest, lowest = (
        of.reduceat(values, coding.first_unit, -1) for of in (np.maximum, np.minimum)
    )
    return np.where(coding.is_bit, np.abs(highest), highest - lowest)


def _draw_weights(
    axes: Axes,
    title: str,
    weights: np.ndarray,
    measured: MemberReport,
    shape: tuple[int, int] | None,
    report: Report,
) -> None:
    limit = colour_limit(weights)
    if shape is None:
        colours, lowest = ("Reds", 0) if title.startswith(_RANGE) else (DIVERGING, -limit)
        image = axes.imshow(weights, colours, vmin=lowest, vmax=limit, aspect="auto")
        image.set_interpolation("nearest")
        axes.set(xlabel="column", ylabel="hidden unit")
        axes.locator_params(integer=True, min_n_ticks=1)
        names = report.data and report.data.column_names
        if names and len(names) <= _MOST_NAMED_COLUMNS:
            axes.set_xticks(range(len(names)), as_labels(names), rotation=90, fontsize=7)
    else:
        shown = weights[:_MOST_TILES].reshape(-1, *shape)
        rates = np.asarray(measured.unit_occupancy)[:_MOST_TILES]
        titles = [f"unit {unit}: {rate:.0%} on" for unit, rate in enumerate(rates)]
        image = draw_tiles(axes, shown, min(len(shown), _TILE_COLUMNS), titles, limit)
        title += f" (first {len(shown)} of {len(weights)} units)" * (len(shown) < len(weights))
    axes.set_title(title, fontsize=10)
    axes.figure.colorbar(image, ax=axes, shrink=0.8, pad=0.01)


def _draw_biases(
    visible: Axes, hidden: Axes, a: np.ndarray, a_bar: np.ndarray, shape: tuple[int, int] | None
) -> None:
    if shape is None:
        _draw_points(visible, a, "column")
    else:
        image = draw_tiles(visible, a.reshape(1, *shape), 1, [], colour_limit(a))
        visible.figure.colorbar(image, ax=visible, shrink=0.8)
    _draw_points(hidden, a_bar, "hidden unit")
    hidden.set_title(r"hidden bias $\bar a$", fontsize=10)


def _draw_points(axes: Axes, values: np.ndarray, label: str) -> None:
    axes.axhline(0, color=GREY, linewidth=0.6)
    axes.plot(values, "o", color=BLUE, markersize=4)
    axes.set_xlabel(label)
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
