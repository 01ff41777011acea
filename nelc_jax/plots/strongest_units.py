"""The hidden units that matter most, as images, logos or named columns."""

from functools import cache, partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.path import Path
from matplotlib.textpath import TextPath
from matplotlib.transforms import Affine2D

from nelc_jax.coding import Coding
from nelc_jax.data import RowFormat
from nelc_jax.data.how_read import bit_symbols
from nelc_jax.diagnostics.units import Effects, strongest_effects
from nelc_jax.io.spelling import shared_letters
from nelc_jax.models.params import without_past
from nelc_jax.plots.style import (
    BLUE,
    DIVERGING,
    GREY,
    VERMILION,
    as_labels,
    caption,
    chosen_member,
    colour_limit,
    image_shape_of,
    mean_pictures,
    new_figure,
    open_frame,
)
from nelc_jax.reports.report import Report
from nelc_jax.reports.tables import unit_names

_IMAGES = 24
_LOGOS = 6
_TABLES = 8
_IMAGES_ACROSS = 8
_TABLES_ACROSS = 4
_BARS = 10
_LONGEST_NAME = 24
_FEWEST_LETTERS = 4
_SHORTEST_BAR = 0.02
_MOST_SITES = 60
_LOWEST_LETTER = 0.01
_GREEN = "#009E73"
_ORANGE = "#E69F00"
_PINK = "#CC79A7"
_BY_CHEMISTRY = {
    "KRH": BLUE,
    "DE": VERMILION,
    "STNQG": _GREEN,
    "FWY": _PINK,
    "C": _ORANGE,
    "AVLIMP": "black",
}
_BY_BASE = {"A": _GREEN, "C": BLUE, "G": _ORANGE, "TU": VERMILION}


def units(report: Report, member: int | None = None) -> Figure:
    """Draw how a row changes when each of the most influential hidden units turns on.

    Args:
        report: what `analyze` returned.
        member: the member to draw. By default it is the one that the summary describes.

    Example:
        >>> nelc.plots.units(report).savefig("units.pdf")
    """
    measured, steady = chosen_member(report, member)
    expected, shape = report._row_format, image_shape_of(report.run, report.data)
    letters = shared_letters(expected.categories) or ()
    is_alignment = len(letters) >= _FEWEST_LETTERS and "".join(letters).strip("-").isalpha()
    count = _IMAGES if shape else _LOGOS if is_alignment else _TABLES
    states = report._draws(measured.member)[1]
    effects = strongest_effects(
        without_past(steady.params), states, np.asarray(measured.unit_occupancy), count
    )
    if shape:
        figure = _as_images(effects, steady.coding, shape)
    elif is_alignment:
        figure = _as_logos(effects, steady.coding, letters)
    else:
        figure = _as_tables(effects, steady.coding, expected)
    which = f"The {len(effects.units)} of {steady.hidden} hidden units that move a row most"
    which = "The hidden units, strongest first" if len(effects.units) == steady.hidden else which
    figure.suptitle(f"{caption(report, measured)}\n{which}", fontsize=11)
    return figure


def _panels(figure: Figure, effects: Effects, across: int) -> list[Axes]:
    down = -(-len(effects.units) // across)
    panels = []
    for at, (unit, rate) in enumerate(zip(effects.units, effects.rates, strict=True), 1):
        panels.append(figure.add_subplot(down, across, at))
        panels[-1].set_title(
            f"unit {unit}: {100 * rate:.2g}% on".replace("1e+02", "100"), fontsize=9
        )
    return panels


def _as_images(effects: Effects, coding: Coding, shape: tuple[int, int]) -> Figure:
    across = min(len(effects.units), _IMAGES_ACROSS)
    height = 0.3 + 1.25 * float(np.clip(shape[0] / shape[1], 0.3, 2))
    figure = new_figure(11, max(0.9 + height * -(-len(effects.units) // across), 3))
    panels = _panels(figure, effects, across)
    images = mean_pictures(coding, effects.changes, shape)
    limit = colour_limit(images)
    for axes, image in zip(panels, images, strict=True):
        drawn = axes.imshow(image, DIVERGING, vmin=-limit, vmax=limit, interpolation="nearest")
        axes.set(xticks=[], yticks=[])
    figure.colorbar(drawn, ax=panels, shrink=0.8, label="change when the unit turns on")
    return figure


def _as_logos(effects: Effects, coding: Coding, letters: tuple[str, ...]) -> Figure:
    figure = new_figure(11, 1.1 + 1.55 * len(effects.units))
    for axes, changes in zip(_panels(figure, effects, 1), effects.changes, strict=True):
        _draw_logo(axes, changes.reshape(coding.columns, len(letters)), letters)
    figure.supxlabel("site, from 1", fontsize=10)
    figure.supylabel("change in probability when the unit turns on", fontsize=10)
    return figure


def _as_tables(effects: Effects, coding: Coding, expected: RowFormat) -> Figure:
    across, bars = min(len(effects.units), _TABLES_ACROSS), min(_BARS, coding.units)
    figure = new_figure(12, 1.3 + (0.7 + 0.2 * bars) * -(-len(effects.units) // across))
    limit = 1.05 * float(np.abs(effects.changes).max()) or 1
    for axes, changes in zip(_panels(figure, effects, across), effects.changes, strict=True):
        shown = np.argsort(-np.abs(changes), kind="stable")[:bars]
        shown = shown[np.abs(changes[shown]) >= _SHORTEST_BAR * np.abs(changes).max()]
        shown = shown[np.argsort(-changes[shown])]
        colours = [VERMILION if change > 0 else BLUE for change in changes[shown]]
        axes.barh(range(len(shown)), changes[shown], color=colours)
        names = unit_names(
            shown, coding, expected, partial(as_labels, room=_LONGEST_NAME), as_labels
        )
        axes.set_yticks(range(len(shown)), names, fontsize=8)
        axes.axvline(0, color="black", linewidth=0.6)
        axes.set(xlim=(-limit, limit), ylim=(bars - 0.4, -0.6))
        axes.tick_params(axis="x", labelsize=8)
        open_frame(axes)
    word = bit_symbols(expected.convention)[1]
    symbol = "" if expected.categories else f" of '{as_labels([word])[0]}'"
    figure.supxlabel(f"change in the probability{symbol} when the unit turns on", fontsize=10)
    return figure


@cache
def _glyph(letter: str) -> Path:
    """Return a letter that fills the unit square. A narrow one stays narrow, and a gap is a box."""
    text = "\N{WHITE SQUARE}" if letter == "-" else letter
    path = TextPath((0, 0), text, size=1, prop=FontProperties(family="DejaVu Sans", weight="bold"))
    box = path.get_extents()
    centred = Affine2D().translate(-(box.x0 + box.x1) / 2, -box.y0)
    return centred.scale(0.92 / max(box.width, 0.5), 1 / box.height).transform_path(path)


def _draw_logo(axes: Axes, values: np.ndarray, letters: tuple[str, ...]) -> None:
    """Draw a sequence logo of signed values (sites, letters), at the sites that change most."""
    sites = np.sort(np.argsort(-np.abs(values).sum(1), kind="stable")[:_MOST_SITES])
    reach = float(np.abs(values).sum(1).max()) / 2 or 1.0
    palette = _BY_BASE if set(letters) <= set("-ACGTUN") else _BY_CHEMISTRY
    paths, colours = [], []
    for position, row in enumerate(values[sites]):
        ends = {True: 0.0, False: 0.0}
        for index in np.argsort(np.abs(row)):
            value, letter = float(row[index]), letters[index]
            bottom = ends[value > 0] + min(value, 0)
            ends[value > 0] += value
            if abs(value) > _LOWEST_LETTER * reach:
                placed = Affine2D().scale(1, abs(value)).translate(position, bottom)
                paths.append(placed.transform_path(_glyph(letter)))
                colours.append(next((palette[group] for group in palette if letter in group), GREY))
    axes.add_collection(PathCollection(paths, facecolors=colours, linewidths=0))
    axes.axhline(0, color=GREY, linewidth=0.5)
    ticks = np.arange(len(sites))
    is_whole = len(sites) == len(values)
    ticks = ticks[(ticks % 5 == 4) | (ticks == 0)] if is_whole else ticks
    axes.set_xticks(ticks, list(map(str, sites[ticks] + 1)), rotation=0 if is_whole else 90)
    axes.set(xlim=(-0.6, len(sites) - 0.4), ylim=(-1.03 * reach, 1.03 * reach))
    axes.tick_params(labelsize=7)
    open_frame(axes)
