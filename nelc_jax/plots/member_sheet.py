"""One member's weights, biases and class matrix, and a stretch of its chain."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from nelc_jax.coding import Coding
from nelc_jax.diagnostics.classes import classify, data_classes
from nelc_jax.diagnostics.results import MemberReport
from nelc_jax.inference.sampling import sample_chain
from nelc_jax.inference.simulation import mean_visible
from nelc_jax.inference.steady_state import SteadyState
from nelc_jax.plots.currents import draw_group_matrix
from nelc_jax.plots.style import (
    BLUE,
    DIVERGING,
    GREY,
    INK,
    SEQUENTIAL,
    as_labels,
    chosen_member,
    colour_limit,
    draw_tiles,
    figure_of,
    image_shape_of,
    mean_pictures,
    member_figure,
    tile_size,
)
from nelc_jax.reports.report import Report
from nelc_jax.runs.run import expected_rows

_MOST_TILES = 64
_TILE_COLUMNS = 8
_MOST_NAMED_COLUMNS = 30
_RANGE = "range over categories: "

_STRIP_STEPS = 24
_SHEET_STEPS = 60
_SHEET_COLUMNS = 12
_RASTER_STEPS = 120
_SHORT_LABEL = 6
_MOST_NAMED_CATEGORIES = 21


def member(report: Report, member: int | None = None) -> Figure:
    """Draw one member's weights, biases, class matrix and chain, as in the paper's figures 3 to 5.

    Args:
        report: what `analyze` returned.
        member: the member to draw. By default it is the one that the summary describes.

    Example:
        >>> nelc.plots.member(report, 0).savefig("member.pdf")
    """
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
    panels["a"].set_title((_RANGE if not coding.all_bits else "") + "visible bias $a$", fontsize=10)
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
        extreme.reduceat(values, coding.first_unit, -1) for extreme in (np.maximum, np.minimum)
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
        title += (
            f" (first {len(shown)} of {len(weights)} units)" if len(shown) < len(weights) else ""
        )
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


def _path(report: Report, steady: SteadyState, steps: int) -> tuple[np.ndarray, np.ndarray, str]:
    """Rows, states and where they start. An RBM starts from data, to show whether it leaves."""
    data = report.data
    if not steady.tied or data is None:
        return *sample_chain(steady, steps), "in the steady state"
    if data.labels is None:
        return *sample_chain(steady, steps, data.bits[:1]), "from the first row of data"
    row = data.labels.argmin()
    origin = f'from a "{as_labels(data.class_names)[data.labels[row]]}" of the data'
    return *sample_chain(steady, steps, data.bits[[row]]), origin


def has_long_labels(report: Report) -> bool:
    """Tell whether the strip needs half as many tiles, twice as large, for its labels."""
    return any(len(text) > _SHORT_LABEL for text in as_labels(report.class_names))


def draw_strip(axes: Axes, report: Report, steady: SteadyState) -> None:
    """Consecutive mean images under their nearest class, or a raster for other data."""
    shape = image_shape_of(report.run, report.data)
    tiles = _STRIP_STEPS // (1 + has_long_labels(report))
    x, z, origin = _path(report, steady, tiles if shape else _RASTER_STEPS)
    if shape is None:
        _draw_samples(axes, x, report, steady)
        axes.set_title(f"Samples of the chain, {origin}", fontsize=10)
        return
    titles, key = [], ""
    if classes := data_classes(report.data):
        nearest = classify(steady.params, classes, z)[1]
        shown = as_labels(classes.names)
        titles, key = [shown[index] for index in nearest], ", and nearest class"
    draw_tiles(
        axes, mean_pictures(steady.coding, mean_visible(steady.params, z), shape), len(z), titles
    )
    axes.set_title(f"Mean image at consecutive steps{key}, {origin}", fontsize=10)


def _draw_raster(axes: Axes, bits: np.ndarray, label: str) -> None:
    axes.imshow(bits.T, INK, vmin=0, vmax=1, aspect="auto", interpolation="nearest")
    axes.set(xlabel="step", ylabel=label)
    axes.locator_params(integer=True, min_n_ticks=1)


def _draw_samples(axes: Axes, codes: np.ndarray, report: Report, steady: SteadyState) -> None:
    if steady.coding.all_bits:
        _draw_raster(axes, codes, "column")
        return
    categories, count = expected_rows(report.run).categories or (), max(steady.coding.sizes)
    colours = colormaps[SEQUENTIAL].resampled(count)
    image = axes.imshow(
        codes.T, colours, vmin=-0.5, vmax=count - 0.5, aspect="auto", interpolation="nearest"
    )
    axes.set(xlabel="step", ylabel="column")
    axes.locator_params(integer=True, min_n_ticks=1)
    key = axes.figure.colorbar(image, ax=axes, pad=0.01, ticks=MaxNLocator(integer=True))
    if len(set(categories)) == 1 and count <= _MOST_NAMED_CATEGORIES:
        key.set_ticks(range(count), labels=as_labels(categories[0]), fontsize=6)
    else:
        key.set_label("category number")


def trajectory(report: Report, member: int | None = None, *, ax: Axes | None = None) -> Figure:
    """Draw the hidden pattern and the mean image of consecutive steps of the chain.

    Data that are not images get rasters of the hidden and the visible bits.

    Args:
        report: what `analyze` returned.
        member: the member to draw. By default it is the one that the summary describes.
        ax: axes on which to draw the images or the visible raster alone, without a title.

    Example:
        >>> nelc.plots.trajectory(report).savefig("trajectory.pdf")
    """
    measured, steady = chosen_member(report, member)
    shape = image_shape_of(report.run, report.data)
    x, z, origin = _path(report, steady, _SHEET_STEPS if shape else _RASTER_STEPS)
    figure = member_figure(report, measured, 11, 6.8) if ax is None else figure_of(ax)
    if shape is None and ax is not None:
        _draw_samples(ax, x, report, steady)
        return figure
    if shape is None:
        top, bottom = figure.subplots(2, height_ratios=(1, 3))
        _draw_raster(top, z, "hidden unit")
        _draw_samples(bottom, x, report, steady)
        top.set_title(f"The chain, {origin}", fontsize=10)
        return figure

    axes = ax or figure.subplots()
    images = mean_pictures(steady.coding, mean_visible(steady.params, z), shape)
    images = images > 0.5 if steady.coding.all_bits else images
    width, height = tile_size(shape)
    pitch = height + 0.35
    for step, (image, bits) in enumerate(zip(images, z, strict=True)):
        row, column = divmod(step, _SHEET_COLUMNS)
        left, top = 1.1 * column, pitch * row
        # Grey for off, so that a pattern's full length shows.
        for pixels, box in (
            (np.where(bits, 1, 0.15)[None], (left, left + 1, top + 0.14, top)),
            (image, (left, left + width, top + 0.18 + height, top + 0.18)),
        ):
            axes.imshow(pixels, INK, vmin=0, vmax=1, extent=box, interpolation="nearest")
    axes.set(xlim=(0, 1.1 * _SHEET_COLUMNS), ylim=(pitch * len(z) / _SHEET_COLUMNS, -0.05))
    axes.set_axis_off()
    if ax is None:
        title = f"Consecutive steps, row by row, {origin}: hidden units (black: on), mean image"
        axes.set_title(title, fontsize=10)
    return figure
