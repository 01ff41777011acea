"""The hidden units that matter most, as images, logos or named columns."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nelc_jax.analysis.samples.unit_effects import Effects, strongest_effects
from nelc_jax.coding import Coding
from nelc_jax.data import RowFormat
from nelc_jax.data.alphabets import shared_letters
from nelc_jax.data.how_read import bit_symbols
from nelc_jax.plots.logos import draw_logo
from nelc_jax.plots.style import (
    BLUE,
    DIVERGING,
    VERMILION,
    caption,
    chosen_member,
    colour_limit,
    image_shape_of,
    literals,
    mean_pictures,
    new_figure,
)
from nelc_jax.reports.results import Report
from nelc_jax.runs.run import expected_rows

_IMAGES, _LOGOS, _TABLES = 24, 6, 8
_IMAGES_ACROSS, _TABLES_ACROSS, _BARS, _LONGEST_NAME = 8, 4, 10, 24
_FEWEST_LETTERS, _SHORTEST_BAR = 4, 0.02


def units(report: Report, member: int | None = None) -> Figure:
    """What turning on each of the most influential units does to a row; by default the best's."""
    measured, steady = chosen_member(report, member)
    like, shape = expected_rows(report.run), image_shape_of(report.run, report.data)
    if report.data is not None and not like.column_names:
        like = like._replace(column_names=report.data.column_names)
    letters = shared_letters(like.categories) or ()
    is_alignment = len(letters) >= _FEWEST_LETTERS and "".join(letters).strip("-").isalpha()
    count = _IMAGES if shape else _LOGOS if is_alignment else _TABLES
    states = report._draws(measured.member, steady)[1]
    effects = strongest_effects(steady.params, states, np.asarray(measured.unit_occupancy), count)
    if shape:
        figure = _as_images(effects, steady.coding, shape)
    elif is_alignment:
        figure = _as_logos(effects, steady.coding, letters)
    else:
        figure = _as_tables(effects, steady.coding, like)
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
        draw_logo(axes, changes.reshape(coding.columns, len(letters)), letters)
    figure.supxlabel("site, from 1", fontsize=10)
    figure.supylabel("change in probability when the unit turns on", fontsize=10)
    return figure


def _as_tables(effects: Effects, coding: Coding, like: RowFormat) -> Figure:
    across, bars = min(len(effects.units), _TABLES_ACROSS), min(_BARS, coding.units)
    figure = new_figure(12, 1.3 + (0.7 + 0.2 * bars) * -(-len(effects.units) // across))
    limit = 1.05 * float(np.abs(effects.changes).max()) or 1
    for axes, changes in zip(_panels(figure, effects, across), effects.changes, strict=True):
        shown = np.argsort(-np.abs(changes), kind="stable")[:bars]
        shown = shown[np.abs(changes[shown]) >= _SHORTEST_BAR * np.abs(changes).max()]
        shown = shown[np.argsort(-changes[shown])]
        colours = [VERMILION if change > 0 else BLUE for change in changes[shown]]
        axes.barh(range(len(shown)), changes[shown], color=colours)
        axes.set_yticks(range(len(shown)), _unit_names(shown, coding, like), fontsize=8)
        axes.axvline(0, color="black", linewidth=0.6)
        axes.set(xlim=(-limit, limit), ylim=(bars - 0.4, -0.6))
        axes.tick_params(axis="x", labelsize=8)
        axes.spines[["top", "right"]].set_visible(False)
    word = bit_symbols(like.convention)[1]
    of = "" if like.categories else f" of '{literals([word])[word]}'"
    figure.supxlabel(f"change in the probability{of} when the unit turns on", fontsize=10)
    return figure


def _unit_names(visible: np.ndarray, coding: Coding, like: RowFormat) -> list[str]:
    columns = coding.column[visible].tolist()
    names = [like.column_names[at] if like.column_names else f"column {at + 1}" for at in columns]
    labels = list(map(literals(names, _LONGEST_NAME).get, names))
    if like.categories is None:
        return list(map(str, labels))
    symbols = [
        like.categories[at][code]
        for at, code in zip(columns, coding.category[visible], strict=True)
    ]
    return [f"{label} = {literals(symbols)[of]}" for label, of in zip(labels, symbols, strict=True)]
