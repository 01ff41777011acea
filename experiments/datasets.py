"""The benchmarks' data. Only MNIST is bundled; docs/benchmarks.md says where the rest are."""

import zipfile
from pathlib import Path

import numpy as np

import nelc_jax as nelc

Split = tuple[np.ndarray, np.ndarray]


def _genomes(folder: Path) -> Split:
    with zipfile.ZipFile(folder / "805_SNP_1000G_real.hapt.zip") as archive:
        lines = archive.read(archive.namelist()[0]).decode().splitlines()
    rows = np.array([line.split()[2:] for line in lines], np.uint8)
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
