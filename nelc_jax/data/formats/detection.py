"""Telling a file's format from its first bytes."""

import io
import re
from typing import Literal

from nelc_jax.data.formats.unread import why_unread
from nelc_jax.data.reading import Reading

Format = Literal[
    "text", "FASTA", "Stockholm", "VCF", "Excel", "Parquet", "zip",
    ".npy", ".npz", "IDX", "MATLAB", "MATLAB v7.3", "HDF5",
]  # fmt: skip

_HDF5 = b"\x89HDF\r\n"
_SIGNATURES: dict[bytes, Format] = {
    b"\x93NUMPY": ".npy",
    b"PK\x03\x04": "zip",
    b"PK\x05\x06": "zip",
    b"MATLAB 7.3 MAT": "MATLAB v7.3",
    b"MATLAB 5.0 MAT": "MATLAB",
    b"PAR1\x15": "Parquet",
    _HDF5: "HDF5",
    **{bytes([0, 0, type_code]): "IDX" for type_code in (8, 9, 11, 12, 13, 14)},
}
_TEXTS: dict[bytes, Format] = {
    rb'\s*+"?##fileformat=VCF': "VCF",
    rb"\s*+(##[^\r\n]*+\s*+)*+#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO": "VCF",
    rb"\s*+# ?STOCKHOLM": "Stockholm",
    # A name after any comments, and then a line of letters: a table's header may begin with ">".
    rb"\s*+([#;][^\r\n]*+\s*+)*+>[^\r\n]*+\s*+(>|$|[-.*?A-Za-z][^,;|\t\r\n]*+\t*+([\r\n]|$))": (
        "FASTA"
    ),
}
FASTA_SUFFIXES = (".fasta", ".fa", ".fas", ".afa")
WITH_INSERTIONS = (".a2m", ".a3m")
_BINARY_SUFFIXES = (".npy", ".npz", ".h5", ".hdf5")
_USER_BLOCKS = [2**power for power in range(9, 31)]


def detect_format(stream: io.BufferedReader, reading: Reading) -> Format:
    start = stream.peek(4096)
    if not start:
        raise reading.error("the file is empty.")
    for signature, file_format in _SIGNATURES.items():
        if start.startswith(signature):
            return file_format
    if _has_hdf5_after_a_user_block(stream, start, reading):
        return "MATLAB v7.3" if start.startswith(b"MATLAB") else "HDF5"
    if problem := why_unread(start, reading.source):
        raise reading.error(problem)
    # Version 4 has no signature, and the words before that of version 5 are free.
    if (reading.suffix == ".mat" and b"\0" in start) or start[124:128] in (b"\0\1IM", b"\1\0MI"):
        return "MATLAB"
    if reading.suffix in (*FASTA_SUFFIXES, *WITH_INSERTIONS) and start.lstrip().startswith(b">"):
        return "FASTA"
    if reading.suffix in _BINARY_SUFFIXES:
        raise reading.error(
            f"it does not begin as a {reading.suffix} file does: damaged or misnamed."
        )
    # Without byte-order marks and the zeros of UTF-16.
    plain = start.translate(None, b"\0\xef\xbb\xbf\xfe\xff")
    return next((kind for pattern, kind in _TEXTS.items() if re.match(pattern, plain)), "text")


def _has_hdf5_after_a_user_block(stream: io.BufferedReader, start: bytes, reading: Reading) -> bool:
    if reading.packed_bytes or not stream.seekable():
        return any(start.startswith(_HDF5, size) for size in _USER_BLOCKS)
    try:
        return any(stream.seek(size) and stream.read(len(_HDF5)) == _HDF5 for size in _USER_BLOCKS)
    finally:
        stream.seek(0)
