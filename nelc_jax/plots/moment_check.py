"""The data's means and pair correlations against the model's."""

import numpy as np
from matplotlib.figure import Figure

from nelc_jax.analysis.row_blocks import random_rows
from nelc_jax.analysis.samples.drawing import sample_independent
from nelc_jax.errors import NelcError
from nelc_jax.plots.style import BLUE, GREY, caption, chosen_member, new_figure
from nelc_jax.reports.results import Report

_SAMPLES, _MOST_ROWS, _MOST_COLUMNS = 4096, 20_000, 150


def _pair_covariances(bits: np.ndarray) -> np.ndarray:
    centred = bits - bits.mean(0)
    return (centred.T @ centred / len(bits))[np.triu_indices(bits.shape[1], 1)]


def moments(report: Report, member: int | None = None) -> Figure:
    """Column means and connected pair correlations of the 0/1 bits, model against data."""
    if report.data is None:
        raise NelcError("The plot of moments needs data: pass it to analyze.")
    measured, steady = chosen_member(report, member)
    data, samples = report.data.bits, sample_independent(steady, _SAMPLES)[0]
    means = data.mean(0)
    columns = np.argsort(np.abs(means - 0.5), kind="stable")[:_MOST_COLUMNS]
    thinned = random_rows(data, _MOST_ROWS)[:, columns]
    some = f" of the {len(columns)} most variable columns" * (len(columns) < len(means))
    panels = (
        (r"Means $\langle x_i\rangle$", means, samples.mean(0)),
        (
            rf"Pairs $\langle x_i x_j\rangle - \langle x_i\rangle\langle x_j\rangle${some}",
            _pair_covariances(thinned),
            _pair_covariances(samples[:, columns]),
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
