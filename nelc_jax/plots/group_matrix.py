"""The probability of each next class or phase."""

import numpy as np
from matplotlib.axes import Axes

from nelc_jax.plots.style import literals

_MOST_NAMED, _MOST_NUMBERED = 30, 5


def draw_group_matrix(
    axes: Axes, matrix: np.ndarray, names: tuple[str, ...], noun: str, title: str
) -> None:
    image = axes.imshow(matrix, "Blues", vmin=0, vmax=1)
    axes.set(xlabel=f"next {noun}", ylabel=noun)
    axes.set_title(title, fontsize=10)
    if len(names) <= _MOST_NAMED:
        labels = list(literals(names).values())
        turn = 90 if max(map(len, labels)) > 3 else 0
        axes.set_xticks(range(len(names)), labels, rotation=turn, fontsize=8)
        axes.set_yticks(range(len(names)), labels, fontsize=8)
    if len(names) > _MOST_NUMBERED:
        axes.figure.colorbar(image, ax=axes, shrink=0.8, label="probability")
        return
    for (row, column), value in np.ndenumerate(matrix):
        text, colour = (
            "-" if np.isnan(value) else f"{value:.2f}",
            "white" if value > 0.6 else "black",
        )
        axes.text(column, row, text, ha="center", va="center", fontsize=9, color=colour)
