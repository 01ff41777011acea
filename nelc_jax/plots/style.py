"""What the figures share: colours that survive colour blindness, and tiles of images."""

import io
import sys
from collections.abc import Sequence
from itertools import takewhile
from typing import Any, cast

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.image import AxesImage
from matplotlib.patches import FancyArrowPatch

from nelc_jax.coding import Coding
from nelc_jax.data import Dataset
from nelc_jax.data.how_read import Categories
from nelc_jax.diagnostics.results import MemberReport
from nelc_jax.errors import NelcError
from nelc_jax.inference.steady_state import SteadyState
from nelc_jax.reports.report import Report
from nelc_jax.reports.tables import printable, with_error
from nelc_jax.runs.run import Run, expected_rows

SEQUENTIAL = "viridis"
DIVERGING = "RdBu_r"
INK = "gray_r"
BLUE = "#0072B2"
VERMILION = "#D55E00"
GREY = "#666666"
SIGMA_LABEL = r"entropy production $\sigma$ (nats / step)"
LABELS = {
    "log_likelihood": "log-likelihood (nats)",
    "test_log_likelihood": "test log-likelihood (nats)",
    "arrow_of_time": "arrow of time (nats / step)",
    "entropy_production_bound": "entropy bound (nats / step)",
    "entropy_production": r"$\sigma$ (nats / step)",
    "decorrelation_time": r"decorrelation time $\tau$ (steps)",
    "mean_diagonal": r"mean diagonal $\langle M_{zz}\rangle$",
    "kl": "KL of the classes (nats)",
    "kl_nearest": "KL by nearest mean (nats)",
    "cycles_regularly": "share cycling regularly",
}
COLUMN = 3.4, 2.7  # inches
_LONGEST_LABEL = 14
_CROWD = 1000
_MNIST_SHAPE = (28, 28)


class _SelfShowingFigure(Figure):
    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=72)
        return buffer.getvalue()


def new_figure(width: float, height: float) -> Figure:
    return _SelfShowingFigure(figsize=(width, height), dpi=150, layout="constrained")


def one_panel(ax: Axes | None) -> tuple[Figure, Axes]:
    """Return the caller's axes with their figure, or new ones as wide as a journal's column."""
    ax = new_figure(*COLUMN).subplots() if ax is None else ax
    return figure_of(ax), ax


def figure_of(ax: Axes) -> Figure:
    """Return the whole figure that the caller's axes lie in."""
    if not isinstance(ax, Axes):
        raise NelcError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    return cast(Figure, ax.figure.figure)


def literals(labels: Sequence[str], room: int = _LONGEST_LABEL) -> dict[str, str]:
    """Users' labels as text that matplotlib will not read as mathematics.

    They are shortened in a way that leaves them different from each other.
    """
    whole = {label: _drawable(printable(label)) for label in labels}
    long = [text for text in whole.values() if len(text) > room]
    shared = len(list(takewhile(lambda chars: len(set(chars)) == 1, zip(*long, strict=False))))
    # Keep the start, or else the end, or else what follows a start that all share.
    for start in (0, sys.maxsize, shared):
        short = {label: _excerpt(text, start, room) for label, text in whole.items()}
        if len(set(short.values())) == len(short):
            break
    else:
        numbered = enumerate(whole.items(), 1)
        short = {
            label: f"{_excerpt(text, 0, room)} ({number})" for number, (label, text) in numbered
        }
    return {label: text.replace("$", r"\$") for label, text in short.items()}


def as_labels(texts: Sequence[str], room: int = _LONGEST_LABEL) -> list[str]:
    """`literals`, in the order of the texts, which may repeat."""
    shown = literals(texts, room)
    return [shown[text] for text in texts]


def _drawable(text: str) -> str:
    """Spell out the characters that no chosen font has, which would all be the same box."""
    if text.isascii():
        return text
    fonts = [get_font(findfont(FontProperties(family=[name]))) for name in rcParams["font.family"]]
    return "".join(
        char if any(font.get_char_index(ord(char)) for font in fonts) else ascii(char)[1:-1]
        for char in text
    )


def _excerpt(text: str, start: int, room: int) -> str:
    if len(text) <= room:
        return text
    if start >= len(text) - room + 3:
        return "..." + text[3 - room :]
    return ("..." if start else "") + text[start : start + room - 3] + "..."


def tile_size(shape: tuple[int, int] | None) -> tuple[float, float]:
    """The width and height of an image whose longer side is 1. Other rows are drawn square."""
    height, width = shape or (1, 1)
    return width / max(height, width), height / max(height, width)


def image_shape_of(run: Run, data: Dataset | None = None) -> tuple[int, int] | None:
    """The shape of a row as an image. Bare parameters of MNIST's width are drawn as MNIST."""
    trained_on = expected_rows(run)
    if (
        data is None
        and not (trained_on.is_known or trained_on.categories)
        and trained_on.columns == np.prod(_MNIST_SHAPE)
    ):
        return _MNIST_SHAPE
    return (data and data.image_shape) or trained_on.image_shape


def shades(codes: np.ndarray, categories: Categories | None) -> np.ndarray:
    """Turn category numbers into shades, from 0 for a column's first category to 1 for its last."""
    return codes / np.maximum([len(symbols) - 1 for symbols in categories or ["01"]], 1)


def mean_pictures(coding: Coding, means: np.ndarray, shape: tuple[int, int] | None) -> np.ndarray:
    """Turn the units' means into images of mean shades, or else into categories by columns."""
    if coding.all_bits:
        return means.reshape(len(means), *(shape or (1, -1)))
    table = coding.by_category(means)
    if shape is None:
        return table.swapaxes(1, 2)
    mean_codes = table @ np.arange(table.shape[2])
    return (mean_codes / np.maximum(np.array(coding.sizes) - 1, 1)).reshape(-1, *shape)


def chosen_member(report: Report, index: int | None) -> tuple[MemberReport, SteadyState]:
    """The given member; by default the best, or without data the first that is not trapped."""
    if index is None:
        index = report._featured or 0
    steady = report._steady(index)
    return report.members[index], steady


def kl_field(report: Report) -> str:
    """The KL that figures show: the paper's own only for the paper's models."""
    return "kl" if report._follows_paper else "kl_nearest"


def caption(report: Report, member: MemberReport) -> str:
    parts = [f"Member {member.member}" + (" (trapped)" if member.trapped else "")]
    sigma = r"its own $\sigma$" if report._recording else r"$\sigma$"
    for label, name, unit in (
        ("log-likelihood", "log_likelihood", " nats"),
        (sigma, "entropy_production", " nats / step"),
        ("KL", kl_field(report), " nats"),
    ):
        if (value := getattr(member, name)) is not None and np.isfinite(value):
            sign = "="
            if name == "log_likelihood" and member.log_likelihood_is_lower_bound:
                sign = "≥"
            elif name == "log_likelihood" and member._is_from_unmixed_chains:
                sign = "of unmixed chains:"
            number = with_error(value, getattr(member, f"{name}_stderr"))
            parts.append(f"{label} {sign} {number}{unit}")
    return ",   ".join(parts)


def member_figure(report: Report, member: MemberReport, width: float, height: float) -> Figure:
    figure = new_figure(width, height)
    figure.suptitle(caption(report, member), fontsize=11)
    return figure


def open_frame(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)


def axis_label(shares: np.ndarray, axis: int) -> str:
    return f"principal axis {axis + 1} ({shares[axis]:.1%} of the variance)"


def draw_against(axes: Axes, x: Any, y: Any, x_error: Any = None, y_error: Any = None) -> None:
    """Pairs of values that should be equal, around the diagonal."""
    axes.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    is_crowded = len(x) > _CROWD
    size, opacity = (2, 0.25) if is_crowded else (6, 0.7)
    style: dict[str, Any] = {"markersize": size, "alpha": opacity, "rasterized": is_crowded}
    axes.errorbar(x, y, y_error, x_error, ".", color=BLUE, linewidth=0.8, **style)
    axes.set_aspect("equal", "datalim")


def mosaic(tiles: np.ndarray, columns: int, gap: tuple[int, int]) -> np.ndarray:
    """Tiles (count, height, width) in rows, with NaN above and to the right of each."""
    spare = -len(tiles) % columns
    padded = np.pad(
        tiles.astype(np.float32), ((0, spare), (gap[0], 0), (0, gap[1])), constant_values=np.nan
    )
    _, height, width = padded.shape
    return padded.reshape(-1, columns, height, width).swapaxes(1, 2).reshape(-1, columns * width)


def draw_tiles(
    axes: Axes, tiles: np.ndarray, columns: int, titles: Sequence[str], limit: float | None = None
) -> AxesImage:
    """Titled tiles as one image: means from 0 to 1, or weights within +-`limit`."""
    _, height, width = tiles.shape
    # A narrow image gets the room of a square one, for its title.
    side = max(height, width)
    gap = max(round(0.3 * side), 1), max(round(0.08 * side), 1) + (side - width) * bool(titles)
    colours, low, high = (INK, 0.0, 1.0) if limit is None else (DIVERGING, -limit, limit)
    image = axes.imshow(mosaic(tiles, columns, gap), colours, vmin=low, vmax=high)
    image.set_interpolation("nearest")
    for index, title in enumerate(titles):
        row, column = divmod(index, columns)
        x = column * (width + gap[1]) + width / 2 - 0.5
        y = row * (height + gap[0]) + gap[0] / 2 - 0.5
        axes.text(x, y, title, ha="center", va="center", fontsize=8)
    axes.set_axis_off()
    return image


def colour_limit(weights: np.ndarray) -> float:
    """A scale that a few extreme weights do not wash out."""
    return float(np.quantile(np.abs(weights), 0.995)) or 1.0


def draw_current(
    axes: Axes, ends: np.ndarray, share: float, colour: str, bend: float, **clearance: Any
) -> None:
    """Draw an arrow between two places, for a current that is this share of the widest."""
    arrow = FancyArrowPatch(
        ends[0],
        ends[1],
        arrowstyle="-|>",
        connectionstyle=f"arc3,rad={bend:.3f}",
        mutation_scale=9 + 10 * share,
        linewidth=0.4 + 5 * share,
        joinstyle="miter",
        color=colour,
        alpha=0.5 + 0.45 * share,
        **clearance,
    )
    axes.add_patch(arrow)


def draw_currents(
    axes: Axes, places: np.ndarray, sizes: np.ndarray, shares: np.ndarray, colour: str
) -> None:
    """Join dots of these sizes by an arrow for each positive share of the widest current."""
    for pair in np.argwhere(shares > 0):
        start, end = sizes[pair] ** 0.5 / 2
        share = 0.7 * shares[*pair]  # Dots lie closer together than a graph's images.
        draw_current(axes, places[pair], share, colour, 0.15, shrinkA=start, shrinkB=end + 3)
