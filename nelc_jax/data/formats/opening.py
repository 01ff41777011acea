"""Opening a file, through any compression or zip archive around it."""

import bz2
import errno
import gzip
import io
import lzma
import re
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path, PurePosixPath
from typing import IO, Any, TypeGuard

from nelc_jax.data.formats.detection import Format, detect_format
from nelc_jax.data.formats.unread import why_zip_is_unread
from nelc_jax.data.mnist import BUILT_IN_NAMES
from nelc_jax.data.reading import BLOCK_SIZE, Reading, listing, quoted
from nelc_jax.errors import NelcError

_COMPRESSIONS: dict[str, tuple[bytes, Any]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9]1AY&SY", bz2.open),
    "xz": (rb"\xfd7zXZ", lzma.open),
}
_PACKED_SUFFIX = re.compile(r"(\.(gz|bgz|bz2|xz|zip))+$", re.IGNORECASE)
_NOT_DATA = re.compile(r"/$|(^|/)(__MACOSX/|\.[^/]*$|Thumbs\.db$|desktop\.ini$)")
_PAPERS = re.compile(r"(^|/)(readme|licen[cs]e|citation)[^/]*$", re.IGNORECASE)
# Their libraries jump about in a file, which would unpack it again at each jump back.
_NEED_A_REAL_FILE = ("zip", "Parquet", "MATLAB", "MATLAB v7.3", "HDF5")
_MOST_LAYERS = 4


@contextmanager
def open_file(reading: Reading) -> Iterator[tuple[io.BufferedReader, Format]]:
    """The file's unpacked bytes and their format. Faults met while reading become NelcErrors."""
    try:
        with reading.held as stack:
            path = Path(reading.source).expanduser()
            if path.is_dir():
                raise reading.error("this is a folder, not a data file.")
            reading.suffix = _suffix(path.name)
            yield _unpacked(stack.enter_context(path.open("rb")), reading)
    except FileNotFoundError:
        raise reading.error(
            f"there is no such file. The built-in names are {', '.join(BUILT_IN_NAMES)}."
        ) from None
    except MemoryError:
        raise reading.error("there is not enough memory. Use fewer rows or columns.") from None
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        if _is_the_systems_fault(error):
            raise reading.error(f"it cannot be read ({error.strerror}).") from None
        raise reading.error(f"the file is damaged or cut short ({error}).") from None


@contextmanager
def parsing(kind: Format, reading: Reading) -> Iterator[None]:
    """The format libraries report damaged files with almost any error."""
    try:
        yield
    except (NelcError, MemoryError, OSError, Warning):
        raise
    except NotImplementedError as error:
        raise reading.error(f"this {kind} file needs what is not supported ({error}).") from None
    except Exception as error:
        raise reading.error(f"this {kind} file is damaged or cut short ({error}).") from None


def library(name: str, extra: str, kind: str, reading: Reading) -> Any:
    """An optional dependency, or an error that says how to get it."""
    try:
        return import_module(name)
    except ImportError:
        raise reading.error(
            f"{kind} files need {name}: pip install {name} (the {extra} extra)."
        ) from None


def _suffix(name: str) -> str:
    return PurePosixPath(_PACKED_SUFFIX.sub("", name)).suffix.lower()


def _unpacked(file: io.BufferedReader, reading: Reading) -> tuple[io.BufferedReader, Format]:
    stream, inner, stack = file, None, reading.held
    for _ in range(_MOST_LAYERS):
        start = stream.peek(16)
        if name := next((of for of, how in _COMPRESSIONS.items() if re.match(how[0], start)), None):
            reading.note(f"Unpacked {name}.")
            inner = _COMPRESSIONS[name][1](stream)
        else:
            kind = detect_format(stream, reading)
            if kind in _NEED_A_REAL_FILE and (inner or not stream.seekable()):
                stream = _spooled(stream, reading)
            if kind != "zip":
                return stream, kind
            with parsing(kind, reading):
                archive = stack.enter_context(zipfile.ZipFile(stream))
                if whole := _kind_of_archive(archive, reading):
                    return stream, whole
                inner = _data_file_in(archive, reading)
        reading.packed_bytes = file.tell if file.seekable() else None
        stream = stack.enter_context(io.BufferedReader(inner))  # type: ignore[arg-type]
    raise reading.error(f"it is packed more than {_MOST_LAYERS - 1} times over. Unpack it.")


def _spooled(stream: IO[bytes], reading: Reading) -> io.BufferedReader:
    copy = reading.held.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    while piece := stream.read(16 * BLOCK_SIZE):
        copy.write(piece)
        reading.check_shrinking(copy.tell())
    copy.seek(0)
    return copy  # type: ignore[return-value]


def _kind_of_archive(archive: zipfile.ZipFile, reading: Reading) -> Format | None:
    """The format, if the archive as a whole is one."""
    names = archive.namelist()
    if any(map(is_array_file, names)):
        return ".npz"
    if problem := why_zip_is_unread(names, reading.source):
        raise reading.error(problem)
    if "[Content_Types].xml" not in names or not any(name.startswith("xl/") for name in names):
        return None
    members = archive.infolist()
    reading.check_member(*map(sum, zip(*map(_sizes, members), strict=True)))
    return "Excel"


def is_array_file(name: str) -> bool:
    return name.endswith(".npy") and not name.startswith("__MACOSX/")


def _sizes(member: zipfile.ZipInfo) -> tuple[int, int]:
    return member.file_size, member.compress_size


def _data_file_in(archive: zipfile.ZipFile, reading: Reading) -> IO[bytes]:
    names = [name for name in archive.namelist() if not _NOT_DATA.search(name)]
    if chosen := [name for name in names if reading.array in (name, PurePosixPath(name).name)]:
        names, reading.array = chosen, None
    names = [name for name in names if not _PAPERS.search(name)] or names
    if not names:
        raise reading.error("this zip archive holds no files.")
    if len(names) > 1:
        raise reading.error(
            "this zip archive holds several files. Choose with --array NAME (array=NAME) from: "
            f"{listing(names, most=40)}."
        )
    member = archive.getinfo(names[0])
    if member.flag_bits & 1:
        raise reading.error(f"{quoted(names[0])} is encrypted. Unpack it with its password.")
    # zipfile gives no more than the size that is declared.
    reading.check_member(*_sizes(member))
    reading.note(f"Unpacked {names[0]} from the zip archive.")
    reading.suffix = _suffix(names[0])
    return archive.open(member)


def _is_the_systems_fault(error: Exception) -> TypeGuard[OSError]:
    if not isinstance(error, OSError) or not error.strerror:
        return False
    # An open file gives this when a damaged header sends a library to an impossible address.
    return error.errno != errno.EINVAL or error.filename is not None
