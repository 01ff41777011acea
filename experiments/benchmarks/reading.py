"""Time and peak memory of reading a small and a large text file, and of other kinds of cell.

python -m experiments.benchmarks.reading [--megabytes 50 500] [--style csv|spins|labelled|...]

Reading is linear if the ratio of the times is that of the sizes. Needs Linux.
"""

import argparse
import multiprocessing
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from nelc_jax import NelcWarning, load_data

COLUMNS, BLOCK_ROWS = 784, 50
# style: (the spellings of 0, of 1 and of any others, the separator, the options)
STYLES: dict[str, tuple[tuple[str, ...], str, dict[str, Any]]] = {
    "csv": (("0", "1"), ",", {}),
    "spins": (("-1", "1"), " ", {}),
    "labelled": (("0", "1"), ",", {"labels": -1}),
    "savetxt": ((f"{0:.18e}", f"{1:.18e}"), " ", {}),
    "missing": (("0", "1", "", "NA"), ",", {}),
    "ratings": (("1", "2", "3", "4", "5"), ",", {"categorical": True}),
    "words": (("high", "low", "mid"), ",", {"categorical": True}),
}


def write_table(path: Path, megabytes: float, style: str) -> int:
    """Write about so many megabytes of random rows, and return how many entries are above 0."""
    spellings, separator, options = STYLES[style]
    rng = np.random.default_rng(0)
    codes = rng.permuted(np.indices((BLOCK_ROWS, COLUMNS))[0] % len(spellings), axis=0)
    rows = np.array(spellings)[codes].tolist()
    if "labels" in options:
        rows = [[*row, f"class {number % 10}"] for number, row in enumerate(rows)]
    block = "".join(separator.join(row) + "\n" for row in rows).encode()
    repeats = max(1, round(megabytes * 1e6 / len(block)))
    with path.open("wb") as file:
        for _ in range(repeats):
            file.write(block)
    return repeats * int(np.count_nonzero(codes if "categorical" in options else codes == 1))


def peak_bytes() -> int:
    # Not getrusage, whose peak a new process inherits from its parent.
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024


def measure(path: Path, **options: Any) -> tuple[float, int, int, int]:
    """Seconds, growth of the peak resident memory, bytes of bits, and set bits."""
    warnings.simplefilter("ignore", NelcWarning)
    before, start = peak_bytes(), time.perf_counter()
    data = load_data(path, **options)
    return time.perf_counter() - start, peak_bytes() - before, data.bits.nbytes, data.ones


def measured_apart(path: Path, **options: Any) -> tuple[float, int, int, int]:
    """In a process of its own, because the peak of a process never falls."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, path, **options).result()


def timed(megabytes: float, style: str) -> tuple[float, float, float, int]:
    """The file's megabytes, the seconds, the growth of the peak in megabytes, and the entries."""
    with tempfile.TemporaryDirectory() as folder:
        written = write_table(path := Path(folder, "table.txt"), megabytes, style)
        seconds, growth, entries, ones = measured_apart(path, **STYLES[style][2])
        if ones != written:
            sys.exit(f"Read {ones:,} entries above 0, but wrote {written:,}.")
        return path.stat().st_size / 1e6, seconds, growth / 1e6, entries


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--megabytes", type=float, nargs=2, default=(50, 500))
    parser.add_argument("--style", choices=STYLES, default="csv")
    arguments = parser.parse_args()
    small, large = arguments.megabytes
    cases = [(large, arguments.style), *((small, style) for style in STYLES)]
    results = [timed(*case) for case in cases]
    _, plain_seconds, _, plain_entries = results[1]
    print("| style | MB | seconds | an entry, over csv | entries, MB | growth of the peak, MB |")
    print("| --- " * 6 + "|")
    for (_, style), (size, seconds, growth, entries) in zip(cases, results, strict=True):
        ratio = seconds / entries * plain_entries / plain_seconds
        cells = f"{size:.0f} | {seconds:.2f} | {ratio:.1f} | {entries / 1e6:.0f} | {growth:.0f}"
        print(f"| {style} | {cells} |")


if __name__ == "__main__":
    main()
