"""The whole ensemble in one figure: the paper's figure 2."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgba_array
from matplotlib.figure import Figure

from nelc_jax.errors import NelcError
from nelc_jax.plots.style import (
    GREY,
    LABELS,
    SEQUENTIAL,
    SIGMA_LABEL,
    kl_field,
    new_figure,
    one_panel,
    open_frame,
)
from nelc_jax.reports.report import Report

# On a finer scale, the noise of models in equilibrium would look like a signal.
_LEAST_SIGMA_RANGE = 0.1
_LEAST_SHARE_OF_RANGE = 0.2
_AGAINST_SIGMA = "kl", "kl_nearest", "decorrelation_time", "mean_diagonal"
_CURVES = {"log_likelihood": "log-likelihood (nats)", "entropy_production": SIGMA_LABEL}


def ensemble(report: Report, field: str | None = None, *, ax: Axes | None = None) -> Figure:
    """Draw likelihood and sigma through training, and KL, tau and the mean diagonal against sigma.

    A panel with nothing to show is left out.

    Args:
        report: what `analyze` returned.
        field: for one panel alone, its quantity: `log_likelihood`, `entropy_production`, `kl`,
            `kl_nearest`, `decorrelation_time` or `mean_diagonal`.
        ax: the axes to draw that panel on. By default it is as wide as a journal's column.

    Example:
        >>> nelc.plots.ensemble(report).savefig("ensemble.pdf")
    """
    monitored, measured = _monitored_fields(report), _measured_fields(report)
    if field or ax is not None:
        known = [*monitored, *(name for name in _AGAINST_SIGMA if _drawable(report, name).any())]
        if field not in known:
            raise NelcError(f"For one panel of this report, name one of: {', '.join(known)}.")
        figure, ax = one_panel(ax)
        colours = to_rgba_array(["C0"] * len(report.members))
        (_curves if field in monitored else _against_sigma)(
            ax, report, field, LABELS[field], colours
        )
        return figure
    rows = [row for row in (monitored, list(measured)) if row]
    figure = new_figure(11, 3.4 * max(len(rows), 1))
    if not rows:
        figure.text(0.5, 0.5, "Nothing was monitored or resolved.", ha="center", color=GREY)
        return figure
    panels = figure.subplot_mosaic(
        [[name for name in row for _ in range(6 // len(row))] for row in rows]
    )
    sigma = report.values("entropy_production")
    known = sigma[np.isfinite(sigma)]
    low, high = (known.min(), known.max()) if len(known) else (0, 0)
    scale = ScalarMappable(Normalize(low, max(high, low + _LEAST_SIGMA_RANGE)), SEQUENTIAL)
    colours = scale.to_rgba(np.nan_to_num(sigma))

    for name in monitored:
        _curves(panels[name], report, name, _CURVES[name], colours)
    for name, label in measured.items():
        _against_sigma(panels[name], report, name, label, colours)
    if axes := panels.get("mean_diagonal"):
        baseline = 2.0 ** -report.run.params.w.shape[2]
        axes.axhline(baseline, color=GREY, linestyle="--", label=r"random jumps, $1/2^L$")
        axes.set_ylim(top=max(12 * baseline, axes.get_ylim()[1]))
        axes.legend(frameon=False, loc="upper right")
    for letter, name in zip("abcde", (*monitored, *measured), strict=False):
        panels[name].set_title(f"({letter})", loc="left", fontweight="bold")
        open_frame(panels[name])
    if report.run.params.past == 1:
        figure.colorbar(scale, ax=panels[rows[0][-1]], label=r"final $\sigma$ (nats / step)")
    return figure


def has_panels(report: Report) -> bool:
    return bool(_monitored_fields(report) or _measured_fields(report))


def _monitored_fields(report: Report) -> list[str]:
    return [name for name in _CURVES if np.isfinite(report.run.history.get(name, [])).any()]


def _measured_fields(report: Report) -> dict[str, str]:
    """The labels of the fields that can be drawn against sigma."""
    names = kl_field(report), *_AGAINST_SIGMA[2:]
    return {name: LABELS[name] for name in names if _drawable(report, name).any()}


def _drawable(report: Report, name: str) -> np.ndarray:
    values = report.values(name)
    return np.isfinite(report.values("entropy_production")) & np.isfinite(values) & (values > 0)


def _curves(axes: Axes, report: Report, name: str, label: str, colours: np.ndarray) -> None:
    axes.set(xlabel="epoch", ylabel=label)
    history = report.run.history[name]
    for values, colour in zip(history, colours, strict=True):
        epochs = np.flatnonzero(np.isfinite(values))
        axes.plot(epochs + 1, values[epochs], ".-", color=colour, linewidth=0.9, markersize=3)
    later = history[:, 1:][np.isfinite(history[:, 1:])]
    if name == "log_likelihood" and len(later) > 1:
        # The first epoch is far below the rest, and would flatten them.
        margin = 0.15 * np.ptp(later) + 1e-3
        axes.set_ylim(later.min() - margin, np.nanmax(history) + margin / 3)
    elif name != "log_likelihood":
        axes.set_ylim(bottom=0)


def _against_sigma(axes: Axes, report: Report, name: str, label: str, colours: np.ndarray) -> None:
    axes.set(xlabel=SIGMA_LABEL, ylabel=label)
    x, y = report.values("entropy_production"), report.values(name)
    shown = _drawable(report, name)
    y_error, x_error = [
        report.values(f"{field}_stderr")[shown] for field in (name, "entropy_production")
    ]
    axes.errorbar(
        x[shown], y[shown], y_error, x_error, fmt="none", ecolor=GREY, linewidth=0.7, zorder=1
    )
    axes.scatter(
        x[shown], y[shown], c=colours[shown], edgecolors="black", linewidths=0.4, clip_on=False
    )
    if y[shown].max() > 10 * y[shown].min() or name == "mean_diagonal":
        axes.set_yscale("log")
    elif np.ptp(y[shown]) < _LEAST_SHARE_OF_RANGE * y[shown].max():
        axes.set_ylim(0, 1.3 * y[shown].max())
    left, right = axes.get_xlim()
    spare = max(_LEAST_SIGMA_RANGE - (right - left), 0)
    axes.set_xlim(left - 0.05 * spare, right + spare)
    if not shown.all():
        note = f"{(~shown).sum()} infinite or unresolved"
        axes.set_title(note, loc="right", fontsize="small", color=GREY)
