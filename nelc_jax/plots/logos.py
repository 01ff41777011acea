"""Sequence logos of signed values."""

from functools import cache

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.font_manager import FontProperties
from matplotlib.path import Path
from matplotlib.textpath import TextPath
from matplotlib.transforms import Affine2D

from nelc_jax.plots.style import BLUE, GREY, VERMILION

_MOST_SITES, _LOWEST_LETTER = 60, 0.01
_GREEN, _ORANGE, _PINK = "#009E73", "#E69F00", "#CC79A7"
_BY_CHEMISTRY = {
    "KRH": BLUE,
    "DE": VERMILION,
    "STNQG": _GREEN,
    "FWY": _PINK,
    "C": _ORANGE,
    "AVLIMP": "black",
}
_BY_BASE = {"A": _GREEN, "C": BLUE, "G": _ORANGE, "TU": VERMILION}


@cache
def _glyph(letter: str) -> Path:
    """Filling the unit square; but a narrow letter stays narrow, and the gap is a hollow box."""
    text = "\N{WHITE SQUARE}" if letter == "-" else letter
    path = TextPath((0, 0), text, size=1, prop=FontProperties(family="DejaVu Sans", weight="bold"))
    box = path.get_extents()
    centred = Affine2D().translate(-(box.x0 + box.x1) / 2, -box.y0)
    return centred.scale(0.92 / max(box.width, 0.5), 1 / box.height).transform_path(path)


def draw_logo(axes: Axes, values: np.ndarray, letters: tuple[str, ...]) -> None:
    """From (sites, letters). Of a long alignment, only the sites that change most are drawn."""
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
                colours.append(next((palette[of] for of in palette if letter in of), GREY))
    axes.add_collection(PathCollection(paths, facecolors=colours, linewidths=0))
    axes.axhline(0, color=GREY, linewidth=0.5)
    ticks = np.arange(len(sites))
    is_whole = len(sites) == len(values)
    ticks = ticks[(ticks % 5 == 4) | (ticks == 0)] if is_whole else ticks
    axes.set_xticks(ticks, list(map(str, sites[ticks] + 1)), rotation=0 if is_whole else 90)
    axes.set(xlim=(-0.6, len(sites) - 0.4), ylim=(-1.03 * reach, 1.03 * reach))
    axes.tick_params(labelsize=7)
    axes.spines[["top", "right"]].set_visible(False)
