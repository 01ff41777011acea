"""Opening a file and telling its format from its first bytes."""

import errno
import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Literal, TypeGuard

from nelc_jax.data.mnist import BUILT_IN_NAMES
from nelc_jax.data.reading import Reading

Format = Literal["text", "FASTA", ".npy", ".npz", "IDX", "MATLAB", "MATLAB v7.3", "HDF5"]

_SIGNATURES: dict[bytes, Format] = {
    b"\x93NUMPY": ".npy",
    b"PK\x03\x04": ".npz",
    b"PK\x05\x06": ".npz",
    b"MATLAB 7.3 MAT": "MATLAB v7.3",
    b"MATLAB 5.0 MAT": "MATLAB",
    b"\x89HDF\r\n": "HDF5",
    **{bytes([0, 0, type_code]): "IDX" for type_code in (8, 9, 11, 12, 13, 14)},
}
_REFUSED = {
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): (
        "this is a pickle, which could run code and is never opened. Save it as .npy or CSV."
    ),
    (b"BZh91AY", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"): (
        "it is compressed with bzip2, xz or zstd. Unpack it, or use gzip."
    ),
    (b"\xd0\xcf\x11\xe0", b"PAR1\x15", b"ARROW1\0", b"RDX3\n", b"X\n\0\0"): (
        "Excel, Parquet, Arrow and R data files are not read. Save the table as CSV."
    ),
}
# A name after any comments, and then a line of letters: a table's header may begin with ">" too.
_FASTA = re.compile(
    rb"\s*+([#;][^\r\n]*+\s*+)*+>[^\r\n]*+\s*+(>|$|[-.*?A-Za-z][^,;|\t\r\n]*+\t*+([\r\n]|$))"
)
FASTA_SUFFIXES = (".fasta", ".fa", ".fas", ".afa")
_BINARY_SUFFIXES = (".npy", ".npz", ".h5", ".hdf5")


@contextmanager
def open_file(reading: Reading) -> Iterator[tuple[io.BufferedReader, Format]]:
    """The file's unzipped bytes and their format. Faults met while reading become NelcErrors."""
    try:
        with ExitStack() as stack:
            path = Path(reading.source).expanduser()
            if path.is_dir():
                raise reading.error("this is a folder, not a data file.")
            stream = stack.enter_context(path.open("rb"))
            if stream.peek(2).startswith(b"\x1f\x8b"):
                reading.note("Unpacked gzip.")
                stream = stack.enter_context(io.BufferedReader(gzip.GzipFile(fileobj=stream)))
            yield stream, _detect_format(stream.peek(4096), path, reading)
    except FileNotFoundError:
        raise reading.error(
            f"there is no such file. The built-in names are {', '.join(BUILT_IN_NAMES)}."
        ) from None
    except (OSError, EOFError, zlib.error, zipfile.BadZipFile) as error:
        if _is_the_systems_fault(error):
            raise reading.error(f"it cannot be read ({error.strerror}).") from None
        raise reading.error(f"the file is damaged or cut short ({error}).") from None
    except MemoryError:
        raise reading.error("there is not enough memory. Use fewer rows or columns.") from None


def _is_the_systems_fault(error: Exception) -> TypeGuard[OSError]:
    if not isinstance(error, OSError) or not error.strerror:
        return False
    # An open file gives this when a damaged header sends a library to an impossible address.
    return error.errno != errno.EINVAL or error.filename is not None


def _detect_format(start: bytes, path: Path, reading: Reading) -> Format:
    if not start:
        raise reading.error("the file is empty.")
    for signature, file_format in _SIGNATURES.items():
        if start.startswith(signature):
            return file_format
    for signatures, problem in _REFUSED.items():
        if start.startswith(signatures):
            raise reading.error(problem)
    suffix = path.suffix.lower()
    if suffix == ".mat" and b"\0" in start:  # Version 4 has no signature.
        return "MATLAB"
    if suffix in FASTA_SUFFIXES and start.lstrip().startswith(b">"):
        return "FASTA"
    if suffix in _BINARY_SUFFIXES:
        raise reading.error(f"it does not begin as a {suffix} file does: damaged or misnamed.")
    # Without byte-order marks and the zeros of UTF-16.
    return "FASTA" if _FASTA.match(start.translate(None, b"\0\xef\xbb\xbf\xfe\xff")) else "text"
