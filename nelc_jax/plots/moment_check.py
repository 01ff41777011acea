"""The data's means and pair correlations against the model's."""

import numpy as np
from matplotlib.figure import Figure

from nelc_jax.analysis.quality.moments import covariances, most_variable
from nelc_jax.analysis.row_choice import random_part
from nelc_jax.data import column_means
from nelc_jax.errors import NelcError
from nelc_jax.plots.style import BLUE, GREY, caption, chosen_member, new_figure
from nelc_jax.reports.results import Report

_MOST_ROWS, _MOST_COLUMNS = 20_000, 150


def moments(report: Report, member: int | None = None) -> Figure:
    """Means and connected pair correlations of the bits or categories, model against data."""
    if report.data is None:
        raise NelcError("The plot of moments needs data: pass it to analyze.")
    measured, steady = chosen_member(report, member)
    samples, thinned = (
        report._draws(measured.member, steady)[0],
        random_part(report.data, _MOST_ROWS),
    )
    coding, means, seen = of_data = column_means(report.data)
    known, units = np.flatnonzero(coding.spread(seen)), most_variable(of_data, _MOST_COLUMNS)
    noun, count = "columns" if coding.all_bits else "categories", len(units.numbers)
    some = f" of the {count} most variable {noun}" * (count < len(known))
    panels = (
        (r"Means $\langle x_i\rangle$", means[known], coding.one_hot(samples).mean(0)[known]),
        (
            rf"Pairs $\langle x_i x_j\rangle - \langle x_i\rangle\langle x_j\rangle${some}",
            covariances(thinned.bits, units, thinned.weights)[units.pairs],
            covariances(samples, units)[units.pairs],
        ),
    )
    drawn = [panel for panel in panels if np.isfinite(panel[1]).any()] or panels[:1]
    figure = new_figure(10, 5.2)
    figure.suptitle(caption(report, measured), fontsize=11)
    for axes, (title, observed, modelled) in zip(
        figure.subplots(1, len(drawn), squeeze=False)[0], drawn, strict=True
    ):
        axes.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
        crowded = len(observed) > 1000
        size, opacity = (2, 0.25) if crowded else (6, 0.7)
        axes.plot(
            observed, modelled, ".", color=BLUE, markersize=size, alpha=opacity, rasterized=crowded
        )
        axes.set(xlabel="data", ylabel=f"model ({len(samples):,} samples)")
        axes.set_aspect("equal", "datalim")
        axes.set_title(title, fontsize=10)
    return figure
