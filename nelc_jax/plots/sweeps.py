"""Curves and phase diagrams over a sweep's settings, or over a run's snapshots."""

import math
from itertools import product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties

from nelc_jax.diagnostics.results import MemberReport
from nelc_jax.errors import NelcError, option
from nelc_jax.plots.style import COLUMN, LABELS, figure_of, new_figure
from nelc_jax.reports.members import comparable_values, scalar_fields
from nelc_jax.reports.report import Report
from nelc_jax.reports.sweep import Sweep

_LOGARITHMIC = "decorrelation_time", "kl", "kl_nearest", "sampling_gain"
_WIDE_RANGE = 8
_MOST_TICKS = 6
_LABEL_ROOM = 4.6, 1.8  # of a diagram's cell, in heights of the font
_LARGEST_DIAGRAM = 10  # inches
_MOST_LINES = 100


def sweep(result: Sweep, field: str | None = None, *, ax: Axes | None = None) -> Figure:
    """Draw the members' median with its error: a curve over one setting, or a diagram over more.

    Args:
        result: what `sweep` returned.
        field: a member's field, for a figure of one panel. By default each main one gets a panel.
        ax: the axes to draw that one panel on. By default it is as wide as a journal's column.

    Example:
        >>> settings = nelc.Settings(models=2, epochs=5)
        >>> result = nelc.sweep("mnist-012", settings, over={"learning_rate": [0.03, 0.1]})
        >>> nelc.plots.sweep(result, "entropy_production").savefig("sigma.pdf")
    """
    if not isinstance(result, Sweep):
        raise NelcError(f"This figure takes what sweep returned, not {type(result).__name__}.")
    fields = [field] if field else list(result._headings) or ["diverged"]
    numeric = [name for name in scalar_fields(MemberReport) if not name.endswith("_method")]
    is_known = fields[0] in numeric and any(
        len(comparable_values(cell.members, fields[0])) for cell in result.cells
    )
    if (field and not is_known) or (ax is not None and not field):
        raise NelcError(f"Name a field that was measured, such as {', '.join(result._headings)}.")
    panels = [ax]
    if ax is None:
        across = 2 if len(fields) == 4 else min(len(fields), 3)
        down = -(-len(fields) // across)
        figure = new_figure(across * COLUMN[0], down * COLUMN[1])
        panels = [figure.add_subplot(down, across, at + 1) for at in range(len(fields))]
    swept = [name for name, values in result.over.items() if len(values) > 1] or list(result.over)[
        :1
    ]
    for axes, name in zip(panels, fields, strict=True):
        assert axes is not None
        figure, label = figure_of(axes), LABELS.get(name, name.replace("_", " "))
        if name == "test_log_likelihood" and "step" not in result.over:
            label = label.replace("test", "validation")
        if len(swept) == 1:
            _draw_curve(axes, result, name, swept[0])
            axes.set_ylabel(label)
        else:
            _draw_diagram(axes, result, name, swept)
            axes.set_title(label, fontsize="medium")
    return figure


def birth(report: Report, field: str | None = None, *, ax: Axes | None = None) -> Figure:
    """Draw the birth of a cycle: each member's snapshots and their median, on a logarithmic axis.

    Args:
        report: what `analyze` returned, of a run with snapshots.
        field: a member's field, for a figure of one panel. By default each main one gets a panel.
        ax: the axes to draw that one panel on. By default it is as wide as a journal's column.

    Example:
        >>> run = nelc.train("mnist-012", nelc.Settings(models=2, epochs=5, snapshots=[1, 8, 64]))
        >>> nelc.plots.birth(nelc.analyze(run), "entropy_production").savefig("birth.pdf")
    """
    if not isinstance(report.snapshots, Sweep):
        raise NelcError(f"This figure needs the report of a run with {option('snapshots')}.")
    return sweep(report.snapshots, field, ax=ax)


def _is_logarithmic(name: str, values: np.ndarray) -> bool:
    finite = values[np.isfinite(values) & (values > 0)]
    return name in _LOGARITHMIC and len(finite) > 0 and finite.max() > _WIDE_RANGE * finite.min()


def _draw_curve(axes: Axes, result: Sweep, name: str, setting: str) -> None:
    is_number = not isinstance(result.over[setting][0], str | bool)
    cells = sorted(result.cells, key=lambda cell: is_number and cell.settings[setting])
    x = _lay_out_x(axes, setting, [cell.settings[setting] for cell in cells], is_number)
    y, low, high = np.array([cell.interval(name) for cell in cells]).T
    shown = np.where(np.isfinite(y), y, np.nan)
    (line,) = axes.plot(x, shown, "o-" if is_number else "o", markersize=4, zorder=3)
    colour = line.get_color()
    if setting == "step" and name != "cycles_regularly":
        own = [[getattr(member, name) for member in cell.members[:_MOST_LINES]] for cell in cells]
        axes.plot(x, np.array(own, float), color=colour, linewidth=0.5, alpha=0.25)
    if _is_logarithmic(name, y):
        axes.set_yscale("log", nonpositive="mask")
    # An end that is infinite, or not positive on a logarithmic axis, is drawn to the frame.
    ends = np.array([low, high])
    fits = np.isfinite(ends) & ((ends > 0) | (axes.get_yscale() != "log"))
    axes.update_datalim(np.column_stack([np.tile(x, 2), ends.ravel()])[fits.ravel()])
    axes.autoscale_view()
    limits = (-0.05, 1.05) if name == "cycles_regularly" else axes.get_ylim()
    axes.vlines(
        x, *np.where(np.isnan(shown), np.nan, ends.clip(min(limits), max(limits))), color=colour
    )
    axes.set_ylim(limits, auto=None if name != "cycles_regularly" else False)
    has_diverged = np.array([any(member.diverged for member in cell.members) for cell in cells])
    for which, height, marker, label in (
        (has_diverged, 0.04, "x", "members diverged"),
        (y == np.inf, 0.96, "^", "infinite or unresolved"),
    ):
        if which.any():
            place = x[which], np.full(which.sum(), height)
            axes.plot(
                *place, marker, color=colour, label=label, transform=axes.get_xaxis_transform()
            )
            axes.legend(fontsize="small")


def _lay_out_x(axes: Axes, setting: str, values: list, is_number: bool) -> np.ndarray:
    """Set up an axis for these values, which are sorted if numbers, and return their places."""
    x = np.array(values if is_number else range(len(values)), float)
    positive = x[x > 0]
    if is_number and len(positive) and (setting == "step" or x[-1] >= _WIDE_RANGE * positive[0]):
        if x[0] > 0:
            axes.set_xscale("log")
        else:
            axes.set_xscale("symlog", linthresh=positive[0], linscale=0.5)
    gaps = np.diff(axes.xaxis.get_transform().transform(x))
    if not is_number or (gaps * _MOST_TICKS >= gaps.sum()).all():
        axes.set_xticks(x, list(map(_text, values)))
        axes.set_xticks([], minor=True)
    axes.set_xlabel("gradient step" if setting == "step" else setting.replace("_", " "))
    return x


def _text(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _label_inches() -> np.ndarray:
    return np.array(_LABEL_ROOM) * FontProperties(size="medium").get_size_in_points() / 72


def roomy_panel(result: Sweep) -> Axes:
    """Make axes for a page, on which even a large diagram has room for its numbers."""
    columns, *others = [len(values) for values in result.over.values() if len(values) > 1] or [1]
    needed = 1.35 * _label_inches() * (columns, math.prod(others)) * bool(others)
    return new_figure(*needed.clip(1.3 * np.array(COLUMN), _LARGEST_DIAGRAM)).subplots()


def _draw_diagram(axes: Axes, result: Sweep, name: str, swept: list[str]) -> None:
    """Give the first setting the columns, and each combination of the others a row."""
    columns = list(map(_text, result.over[swept[0]]))
    rows = [
        ", ".join(map(_text, own)) for own in product(*(result.over[other] for other in swept[1:]))
    ]
    intervals = [cell.interval(name) for cell in result.cells]
    values = np.array([interval.value for interval in intervals]).reshape(len(columns), -1).T
    norm = LogNorm() if _is_logarithmic(name, values) else Normalize()
    norm = Normalize(0, 1) if name == "cycles_regularly" else norm
    image = axes.imshow(values, norm=norm, origin="lower", aspect="auto", interpolation="nearest")
    room = np.divide(axes.bbox.size, values.shape[::-1]) / axes.figure.dpi
    is_labelled = (room >= _label_inches()).all()
    if not is_labelled:
        axes.figure.colorbar(image, ax=axes)
    for at, (cell, interval) in enumerate(zip(result.cells, intervals, strict=True)):
        column, row = divmod(at, len(rows))
        lost = sum(member.diverged for member in cell.members)
        lines = [cell.text(name).replace(" [", "\n[")] if lost < len(cell.members) else []
        lines += [f"{lost} diverged"] if lost else []
        mark = (
            "\N{MULTIPLICATION SIGN}"
            if lost
            else "\N{INFINITY}"
            if interval.value == np.inf
            else ""
        )
        *colour, opacity = image.to_rgba(np.ma.masked_invalid([interval.value]))[0]
        ink = None if not opacity else "black" if np.dot(colour, (0.3, 0.6, 0.1)) > 0.5 else "white"
        if text := "\n".join(lines) if is_labelled else mark:
            axes.text(column, row, text, ha="center", va="center", fontsize="x-small", color=ink)
    for axis, labels, names in ((axes.xaxis, columns, swept[:1]), (axes.yaxis, rows, swept[1:])):
        stride = -(-len(labels) // (_MOST_TICKS * (1 if axis is axes.xaxis else 2)))
        axis.set_ticks(range(0, len(labels), stride), labels[::stride])
        axis.set_label_text(", ".join(names).replace("_", " "))
    axes.grid(False)
