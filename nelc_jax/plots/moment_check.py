"""The data's means and pair correlations against the model's."""

import numpy as np
from matplotlib.figure import Figure

from nelc_jax.analysis.row_blocks import random_part
from nelc_jax.analysis.samples.drawing import sample_independent
from nelc_jax.coding import MISSING, Coding
from nelc_jax.data import column_means
from nelc_jax.errors import NelcError
from nelc_jax.plots.style import BLUE, GREY, caption, chosen_member, new_figure
from nelc_jax.reports.results import Report

_SAMPLES, _MOST_ROWS, _MOST_COLUMNS = 4096, 20_000, 150


def _pair_covariances(
    codes: np.ndarray, weights: np.ndarray | None, coding: Coding, units: np.ndarray
) -> np.ndarray:
    """Of units in different columns, each pair over the rows that have both. NaN if none has."""
    columns = coding.column[units]
    on, seen = codes[:, columns] == coding.category[units], codes[:, columns] != MISSING
    weights = np.ones((len(codes), 1)) if weights is None else weights[:, None]
    with np.errstate(invalid="ignore"):
        both = (weights * seen).T @ seen
        means = (weights * on).T @ seen / both
        covariances = (weights * on).T @ on / both - means * means.T
    return covariances[np.triu(columns[:, None] != columns)]


def moments(report: Report, member: int | None = None) -> Figure:
    """Means and connected pair correlations of the bits or categories, model against data."""
    if report.data is None:
        raise NelcError("The plot of moments needs data: pass it to analyze.")
    measured, steady = chosen_member(report, member)
    samples, thinned = sample_independent(steady, _SAMPLES)[0], random_part(report.data, _MOST_ROWS)
    coding, means, seen = column_means(report.data)
    known = np.flatnonzero(coding.spread(seen))
    units = known[np.argsort(np.abs(means[known] - 0.5), kind="stable")[:_MOST_COLUMNS]]
    noun = "columns" if coding.all_bits else "categories"
    some = f" of the {len(units)} most variable {noun}" * (len(units) < len(known))
    panels = (
        (r"Means $\langle x_i\rangle$", means[known], coding.one_hot(samples).mean(0)[known]),
        (
            rf"Pairs $\langle x_i x_j\rangle - \langle x_i\rangle\langle x_j\rangle${some}",
            _pair_covariances(thinned.bits, thinned.weights, coding, units),
            _pair_covariances(samples, None, coding, units),
        ),
    )
    figure = new_figure(10, 5.2)
    figure.suptitle(caption(measured), fontsize=11)
    for axes, (title, observed, modelled) in zip(figure.subplots(1, 2), panels, strict=True):
        axes.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
        crowded = len(observed) > 1000
        size, opacity = (2, 0.25) if crowded else (6, 0.7)
        axes.plot(observed, modelled, ".", color=BLUE, markersize=size, alpha=opacity)
        axes.set(xlabel="data", ylabel=f"model ({_SAMPLES:,} samples)")
        axes.set_aspect("equal", "datalim")
        axes.set_title(title, fontsize=10)
    return figure
