"""A stretch of a member's chain."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from nelc_jax.analysis.classes.assignment import classify, data_classes
from nelc_jax.analysis.samples.drawing import sample_chain
from nelc_jax.analysis.samples.simulation import mean_visible
from nelc_jax.analysis.steady_state import SteadyState
from nelc_jax.plots.style import (
    INK,
    SEQUENTIAL,
    as_labels,
    chosen_member,
    draw_tiles,
    image_shape_of,
    mean_pictures,
    member_figure,
    tile_size,
)
from nelc_jax.reports.results import Report
from nelc_jax.runs.run import expected_rows

_STRIP_STEPS, _SHEET_STEPS, _SHEET_COLUMNS, _RASTER_STEPS = 24, 60, 12, 120
_SHORT_LABEL, _MOST_NAMED_CATEGORIES = 6, 21


def _path(report: Report, steady: SteadyState, steps: int) -> tuple[np.ndarray, np.ndarray, str]:
    """Rows, states and where they start. An RBM starts from data, to show whether it leaves."""
    data = report.data
    if not steady.tied or data is None:
        return *sample_chain(steady, steps), "in the steady state"
    if data.labels is None:
        return *sample_chain(steady, steps, data.bits[0]), "from the first row of data"
    row = data.labels.argmin()
    origin = f'from a "{as_labels(data.class_names)[data.labels[row]]}" of the data'
    return *sample_chain(steady, steps, data.bits[row]), origin


def has_long_labels(report: Report) -> bool:
    """Then the strip has half as many tiles, twice as large."""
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


def trajectory(report: Report, member: int | None = None) -> Figure:
    """The hidden pattern and the binarised mean image of consecutive steps, row by row.

    Data that are not images get rasters of the hidden and the visible bits.
    """
    measured, steady = chosen_member(report, member)
    shape = image_shape_of(report.run, report.data)
    x, z, origin = _path(report, steady, _SHEET_STEPS if shape else _RASTER_STEPS)
    figure = member_figure(report, measured, 11, 6.8)
    if shape is None:
        top, bottom = figure.subplots(2, height_ratios=(1, 3))
        _draw_raster(top, z, "hidden unit")
        _draw_samples(bottom, x, report, steady)
        top.set_title(f"The chain, {origin}", fontsize=10)
        return figure

    axes = figure.subplots()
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
    axes.set_title(
        f"Consecutive steps, row by row, {origin}: hidden units (black: on), mean image",
        fontsize=10,
    )
    return figure
