"""Time and peak memory of reading a table in each format, and then one of ten times the rows.

python -m experiments.benchmarks.formats [--rows 5000] [--only vcf ...]

Needs Linux, and the hdf5, tables and vcf extras.
"""

import argparse
import gzip
import sys
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import pandas as pd
import scipy.io

from experiments.benchmarks.reading import measured_apart

COLUMNS, GROWTH = 800, 10


def lines(bits: np.ndarray, symbols: str, separator: str) -> Iterator[str]:
    spelled = np.frombuffer(symbols.encode(), np.uint8)
    return (separator.join(spelled[row].tobytes().decode()) for row in bits)


def as_text(rows: Iterable[str]) -> bytes:
    return "".join(f"{row}\n" for row in rows).encode()


def write_hapt(path: Path, bits: np.ndarray) -> None:
    rows = (f"Real p{at}_A {row}" for at, row in enumerate(lines(bits, "01", " ")))
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("genomes.hapt", as_text(rows))


def write_a3m(path: Path, bits: np.ndarray) -> None:
    rows = (f">s{at}\n{'t' * (at % 9)}{row}" for at, row in enumerate(lines(bits, "-A", "")))
    path.write_bytes(as_text(rows))


def write_stockholm(path: Path, bits: np.ndarray) -> None:
    blocks = (enumerate(lines(part, "-A", "")) for part in np.array_split(bits, 4, axis=1))
    rows = (f"s{at} {row}" for block in blocks for at, row in block)
    path.write_bytes(as_text(["# STOCKHOLM 1.0", *rows, "//"]))


def write_vcf(path: Path, bits: np.ndarray) -> None:
    people = "\t".join(f"p{person}" for person in range(len(bits) // 2))
    header = f"##fileformat=VCFv4.2\n#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT {people}"
    calls = np.array(["0|0", "0|1", "1|0", "1|1"], object)[2 * bits[::2] + bits[1::2]]
    sites = (f"1 {at} . A C . . . GT {' '.join(site)}" for at, site in enumerate(calls.T, 1))
    path.write_bytes(gzip.compress(as_text([header, *sites]).replace(b" ", b"\t"), 1))


def write_hdf5_by_columns(path: Path, bits: np.ndarray) -> None:
    with h5py.File(path, "w") as file:
        file.create_dataset("x", data=bits, chunks=(len(bits), 1), compression="gzip")


def frame(bits: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(bits).add_prefix("x")


class Case(NamedTuple):
    write: Callable[[Path, np.ndarray], Any]
    transpose: bool = False
    fewer_rows: int = 1


CASES = {
    "hapt.zip": Case(write_hapt),
    "words.csv": Case(lambda path, bits: path.write_bytes(as_text(lines(bits, "ny", ",")))),
    "raster.csv": Case(
        lambda path, bits: path.write_bytes(as_text(lines(bits.T, "01", ","))), transpose=True
    ),
    "raster.mat": Case(
        lambda path, bits: scipy.io.savemat(path, {"s": {"x": bits.T}}, do_compression=True),
        transpose=True,
    ),
    "columns.h5": Case(write_hdf5_by_columns),
    "family.a3m": Case(write_a3m),
    "family.sto": Case(write_stockholm),
    "phased.vcf.gz": Case(write_vcf),
    "table.parquet": Case(lambda path, bits: frame(bits).to_parquet(path)),
    "table.xlsx": Case(lambda path, bits: frame(bits).to_excel(path), fewer_rows=25),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=5000, help="a multiple of 50")
    parser.add_argument("--only", nargs="+", choices=CASES, default=CASES)
    arguments = parser.parse_args()
    print(f"| file | rows | seconds | with {GROWTH} x the rows | peak, MB | with {GROWTH} x |")
    print("| --- " * 6 + "|")
    with tempfile.TemporaryDirectory() as folder:
        for name in arguments.only:
            case, path, results = CASES[name], Path(folder, name), []
            rows = arguments.rows // case.fewer_rows
            for count in (rows, GROWTH * rows):
                bits = np.random.default_rng(0).integers(0, 2, (count, COLUMNS), np.uint8)
                case.write(path, bits)
                seconds, growth, size, ones = measured_apart(path, transpose=case.transpose)
                if (size, ones) != (bits.size, bits.sum()):
                    sys.exit(f"{name}: read {ones:,} set bits, but wrote {bits.sum():,}.")
                results.append((seconds, growth / 1e6))
            (short, small), (long, large) = results
            print(f"| `{name}` | {rows:,} | {short:.2f} | {long:.2f} | {small:.0f} | {large:.0f} |")


if __name__ == "__main__":
    main()
