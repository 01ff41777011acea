"""Samples beside real rows: on the principal axes, in their spectra, and in means and pairs."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D

from nelc_jax.data import column_means
from nelc_jax.data.pca import Projection
from nelc_jax.data.splits import random_part
from nelc_jax.diagnostics.moments import covariances, most_variable
from nelc_jax.diagnostics.sample_quality import Quality
from nelc_jax.errors import NelcError
from nelc_jax.plots.style import (
    BLUE,
    GREY,
    VERMILION,
    axis_label,
    caption,
    chosen_member,
    draw_against,
    member_figure,
    new_figure,
    open_frame,
)
from nelc_jax.reports.comparison import Comparison
from nelc_jax.reports.report import Report

_MOST_BINS = 40
_MOST_POINTS = 2000
_MOST_ROWS = 20_000
_MOST_COLUMNS = 150


def quality_of(result: Report | Comparison) -> Quality:
    comparison = result.sample_quality if isinstance(result, Report) else result
    if comparison is None:
        raise NelcError(
            "This figure needs a few rows of data: pass them to analyze. The figure takes rows as "
            "independent, so it cannot be drawn for a recording."
        )
    return comparison._quality


def draw_points(axes: Axes, points: np.ndarray, colour: str, opacity: float = 0.35) -> None:
    """Draw points, with a larger dot for repeated ones that would hide each other."""
    distinct, counts = np.unique(points[:_MOST_POINTS].round(4), axis=0, return_counts=True)
    size = (6 if len(points) > 500 else 14) * np.sqrt(counts)
    axes.scatter(
        distinct[:, 0], distinct[:, 1], size, colour, alpha=opacity, linewidths=0, rasterized=True
    )


def samples(result: Report | Comparison) -> Figure:
    """Draw samples beside real rows, on the real rows' principal axes and in their spectra.

    Args:
        result: what `analyze` or `compare` returned.

    Example:
        >>> nelc.plots.samples(report).savefig("samples.pdf")
    """
    quality = quality_of(result)
    projection = quality.projection
    sets = projection.of_rows(quality.real), projection.of_rows(quality.samples)
    pairs = [[axis, axis + 1] for axis in range(0, projection.axes.shape[1] - 1, 2)]
    figure = new_figure(4.3 * len(pairs) + 3.4, 4.9)
    if isinstance(result, Report):
        figure.suptitle(caption(result, result.members[result._featured or 0]), fontsize=11)
    parts = figure.subfigures(1, len(pairs) + 1, False, width_ratios=[*[4.3] * len(pairs), 3.4])[0]
    for part, pair in zip(parts, pairs, strict=False):
        _draw_plane(part, [points[:, pair] for points in sets], projection, pair)
    _draw_spectra(parts[-1].subplots(), quality)
    keys = [Line2D([], [], color=colour, marker="o", linestyle="") for colour in (BLUE, VERMILION)]
    names = [f"{quality.rows:,} real rows", f"{quality.rows:,} samples"]
    figure.legend(keys, names, loc="outside lower center", ncols=2, frameon=False)
    return figure


def _draw_plane(
    part: SubFigure, sets: list[np.ndarray], projection: Projection, pair: list[int]
) -> None:
    panels = part.subplot_mosaic("t.;cr", width_ratios=(5, 1), height_ratios=(1, 5))
    centre, top, right = panels["c"], panels["t"], panels["r"]
    top.sharex(centre)
    right.sharey(centre)
    for points, colour in zip(sets, (BLUE, VERMILION), strict=True):
        draw_points(centre, points, colour)
        for side, (axes, way) in enumerate(((top, "vertical"), (right, "horizontal"))):
            edges = np.histogram_bin_edges(
                np.concatenate(sets)[:, side], min(round(len(points) ** 0.5), _MOST_BINS)
            )
            counts = np.histogram(points[:, side], edges)[0]
            axes.stairs(counts, edges, color=colour, orientation=way, linewidth=1.2)  # type: ignore[arg-type]
            axes.set_axis_off()
    centre.set(
        xlabel=axis_label(projection.shares, pair[0]), ylabel=axis_label(projection.shares, pair[1])
    )


def _draw_spectra(axes: Axes, quality: Quality) -> None:
    ranks = np.arange(1, len(quality.spectra["real"]) + 1)
    axes.plot(ranks, quality.spectra["baseline"], "--", color=GREY, label="half of the real rows")
    for name, colour in (("real", BLUE), ("samples", VERMILION)):
        axes.plot(ranks, quality.spectra[name], "o-", color=colour, markersize=3, linewidth=1)
    axes.set(xlabel="rank", ylabel=r"singular value / $\sqrt{N}$", ylim=(0, None))
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    open_frame(axes)
    axes.legend(frameon=False, fontsize=8)


def moments(report: Report, member: int | None = None) -> Figure:
    """Draw the model's means and connected pair correlations against the data's.

    Args:
        report: what `analyze` returned.
        member: the member to draw. By default it is the one that the summary describes.

    Example:
        >>> nelc.plots.moments(report).savefig("moments.pdf")
    """
    if report.data is None:
        raise NelcError("The plot of moments needs data: pass it to analyze.")
    measured = chosen_member(report, member)[0]
    samples, thinned = report._draws(measured.member)[0], random_part(report.data, _MOST_ROWS)
    coding, means, seen = of_data = column_means(report.data)
    known, units = np.flatnonzero(coding.spread(seen)), most_variable(of_data, _MOST_COLUMNS)
    noun, count = "columns" if coding.all_bits else "categories", len(units.numbers)
    some = f" of the {count} most variable {noun}" if count < len(known) else ""
    panels = (
        (r"Means $\langle x_i\rangle$", means[known], coding.one_hot(samples).mean(0)[known]),
        (
            rf"Pairs $\langle x_i x_j\rangle - \langle x_i\rangle\langle x_j\rangle${some}",
            covariances(thinned.bits, units, thinned.weights)[units.pairs],
            covariances(samples, units)[units.pairs],
        ),
    )
    drawn = [panel for panel in panels if np.isfinite(panel[1]).any()] or panels[:1]
    figure = member_figure(report, measured, 10, 5.2)
    for axes, (title, observed, modelled) in zip(
        figure.subplots(1, len(drawn), squeeze=False)[0], drawn, strict=True
    ):
        draw_against(axes, observed, modelled)
        axes.locator_params(nbins=5)
        axes.set(xlabel="data", ylabel=f"model ({len(samples):,} samples)")
        axes.set_title(title, fontsize=10)
    return figure
