"""The benchmarks' data. Only MNIST is bundled; docs/benchmarks.md says where the rest are."""

import warnings
from pathlib import Path

import numpy as np

import nelc_jax as nelc

Split = tuple[np.ndarray, np.ndarray]


def _genomes(folder: Path) -> Split:
    rows = nelc.load_data(folder / "805_SNP_1000G_real.hapt.zip").bits
    test = nelc.load_data(folder / "805_test.txt.gz").bits
    held = {row.tobytes() for row in test}
    return rows[[row.tobytes() not in held for row in rows]], test


def load_split(name: str, folder: Path | None) -> Split | None:
    """Training and test rows, or None if they are not to be had."""
    sources: tuple[str | Path, str | Path]
    if name in ("mnist", "mnist-012"):
        sources = name, "mnist-test" if name == "mnist" else name
    elif folder is None:
        return None
    elif name == "genomes":
        return _genomes(folder / "genomes")
    elif name == "mnist-random":
        stem = folder / name / "binarized_mnist"
        sources = f"{stem}_train.amat", f"{stem}_test.amat"
    else:
        sources = (
            folder / "density" / f"{name}.train.data",
            folder / "density" / f"{name}.test.data",
        )
    return nelc.load_data(sources[0]).bits, nelc.load_data(sources[1]).bits


def house_votes_folds(folder: Path) -> list[Split]:
    """Five splits that test every row once, with NaN for the votes that were not cast."""
    path = folder / "tables" / "house-votes-84.data"
    with warnings.catch_warnings(action="ignore", category=nelc.NelcWarning):
        codes = nelc.load_data(path, labels="Class").bits
    votes, fold = np.where(codes > 1, np.nan, codes), np.arange(len(codes)) % 5
    return [(votes[fold != held], votes[fold == held]) for held in range(5)]


def kunitz_split(folder: Path) -> tuple[nelc.Dataset, nelc.Dataset]:
    """The distinct sequences in the file's order, with every fifth held out."""
    data = nelc.load_data(folder / "alignments" / "PF00014_mgap6.fasta.gz")
    data = data.take(np.sort(np.unique(data.bits, axis=0, return_index=True)[1]))
    held = np.arange(data.rows) % 5 == 4
    return data.take(~held), data.take(held)


def retina_split(folder: Path) -> Split:
    """The 160 cells in each time bin, with every fifth repeat of the film held out."""
    bins = nelc.load_data(folder / "neurons" / "bint_fishmovie32_100.mat", column_axis=1).bits
    repeats = bins.reshape(297, -1, bins.shape[1])
    held = np.arange(len(repeats)) % 5 == 4
    return np.concatenate(repeats[~held]), np.concatenate(repeats[held])
