"""Half-hidden test digits, and what a model of MNIST makes of the other half.

python -m experiments.benchmarks.complete_digits MODEL [--out FILE]
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

import nelc_jax as nelc
from experiments.common import set_up

DRAWS = 3


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path)
    parser.add_argument("--out", type=Path, default=Path("completed-digits.png"))
    arguments = parser.parse_args(words)
    set_up()
    test = nelc.load_data("mnist-test")
    # The first of each digit without its lower half, and again without its right half.
    first = np.unique(np.asarray(test.labels), return_index=True)[1]
    digits = np.tile(test.bits[first], (2, 1)).reshape(-1, 28, 28)
    halves = digits.astype(float)
    halves[: len(first), 14:] = halves[len(first) :, :, 14:] = np.nan

    rows = {
        "given": halves,
        "probability": nelc.impute(arguments.model, halves, probabilities=True),
        **{
            f"draw {number}": drawn
            for number, drawn in enumerate(nelc.impute(arguments.model, halves, draws=DRAWS), 1)
        },
        "truth": digits,
    }
    sheet = np.vstack([np.hstack(list(images.reshape(-1, 28, 28))) for images in rows.values()])
    figure = Figure(figsize=(11, 3.3), dpi=100, layout="constrained")
    axes = figure.subplots()
    axes.imshow(sheet, colormaps["gray_r"].with_extremes(bad="#9ECAE9"), vmin=0, vmax=1)
    axes.set_yticks(14 + 28 * np.arange(len(rows)), list(rows))
    axes.set_xticks([])
    figure.savefig(arguments.out)


if __name__ == "__main__":
    main()
