"""Time and peak memory of reading a small and a large text file.

python -m experiments.bench_reading [--megabytes 50 500] [--style csv|spins|labelled|savetxt]

Reading is linear if the ratio of the times is that of the sizes. Needs Linux.
"""

import argparse
import multiprocessing
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from nelc_jax import load_data

COLUMNS = 784
# style: (spelling of 0, spelling of 1, separator, whether a label ends each row)
STYLES = {
    "csv": ("0", "1", ",", False),
    "spins": ("-1", "1", " ", False),
    "labelled": ("0", "1", ",", True),
    "savetxt": (f"{0:.18e}", f"{1:.18e}", " ", False),
}


def write_table(path: Path, megabytes: float, style: str) -> int:
    """Write about so many megabytes of random rows, and return how many bits are set."""
    zero, one, separator, labelled = STYLES[style]
    bits = np.random.default_rng(0).integers(0, 2, (50, COLUMNS))
    rows = np.array([zero, one])[bits].tolist()
    if labelled:
        rows = [[*row, f"class {number % 10}"] for number, row in enumerate(rows)]
    block = "".join(separator.join(row) + "\n" for row in rows).encode()
    repeats = max(1, round(megabytes * 1e6 / len(block)))
    with path.open("wb") as file:
        for _ in range(repeats):
            file.write(block)
    return repeats * int(bits.sum())


def peak_bytes() -> int:
    # Not getrusage, whose peak a new process inherits from its parent.
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024


def measure(path: Path, **options: Any) -> tuple[float, int, int, int]:
    """Seconds, growth of the peak resident memory, bytes of bits, and set bits."""
    before, start = peak_bytes(), time.perf_counter()
    data = load_data(path, **options)
    return time.perf_counter() - start, peak_bytes() - before, data.bits.nbytes, data.ones


def measured_apart(path: Path, **options: Any) -> tuple[float, int, int, int]:
    """In a process of its own, because the peak of a process never falls."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, path, **options).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--megabytes", type=float, nargs=2, default=(50, 500))
    parser.add_argument("--style", choices=STYLES, default="csv")
    arguments = parser.parse_args()
    times, sizes = [], []
    print("file MB  seconds   MB/s  bits MB  peak growth MB  peak / bits")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.txt"
        for megabytes in arguments.megabytes:
            written_ones = write_table(path, megabytes, arguments.style)
            labels = -1 if STYLES[arguments.style][3] else None
            seconds, growth, bits, ones = measured_apart(path, labels=labels)
            if ones != written_ones:
                sys.exit(f"Read {ones:,} set bits, but wrote {written_ones:,}.")
            size = path.stat().st_size / 1e6
            times.append(seconds)
            sizes.append(size)
            print(
                f"{size:7.0f}  {seconds:7.2f}  {size / seconds:5.0f}  {bits / 1e6:7.1f}  "
                f"{growth / 1e6:14.1f}  {growth / bits:11.2f}"
            )
    print(f"{sizes[1] / sizes[0]:.1f} times the size took {times[1] / times[0]:.1f} times as long.")


if __name__ == "__main__":
    main()
