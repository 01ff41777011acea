"""What every format is given: a file, opened through any compression or zip archive."""

import bz2
import errno
import gzip
import io
import lzma
import re
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib import import_module
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from nelc_jax.data import limits
from nelc_jax.data.grid import Grid
from nelc_jax.data.mnist import BUILT_IN_NAMES
from nelc_jax.data.notes import fault, listing, note, quoted
from nelc_jax.data.options import Options
from nelc_jax.errors import NelcError

_COMPRESSIONS: dict[str, tuple[bytes, Any]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9]1AY&SY", bz2.open),
    "xz": (rb"\xfd7zXZ", lzma.open),
}
_PACKED_SUFFIX = re.compile(r"(\.(gz|bgz|bz2|xz|zip))+$", re.IGNORECASE)
_NOT_DATA = re.compile(r"/$|(^|/)(__MACOSX/|\.[^/]*$|Thumbs\.db$|desktop\.ini$)")
_PAPERS = re.compile(r"(^|/)(readme|licen[cs]e|citation)[^/]*$", re.IGNORECASE)
_MOST_LAYERS = 4


class File(NamedTuple):
    stream: io.BufferedReader
    suffix: str
    held: ExitStack  # What stays open while the file is read.
    array: str | None  # The caller's choice, unless it has picked a zipped file.
    packed_bytes: Callable[[], int] | None = None  # How much of a compressed file has been read.
    start: bytes = b""
    members: tuple[zipfile.ZipInfo, ...] = ()  # If it is a zip archive.

    @property
    def is_on_disk(self) -> bool:
        return type(self.stream.raw) is io.FileIO and self.stream.seekable()

    def seekable(self) -> io.BufferedReader:
        """For a library that jumps about, which would unpack it again at each jump back."""
        if self.is_on_disk:
            return self.stream
        copy = self.held.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        while piece := self.stream.read(16 * limits.BLOCK_SIZE):
            copy.write(piece)
            if self.packed_bytes:
                limits.check_shrinking(copy.tell(), self.packed_bytes(), limits.GREATEST_SHRINKING)
        copy.seek(0)
        return copy  # type: ignore[return-value]

    def begins_as(self, pattern: bytes) -> bool:
        """As text, without byte-order marks and the zeros of UTF-16."""
        return bool(re.match(pattern, self.start.translate(None, b"\0\xef\xbb\xbf\xfe\xff")))


class Entry(NamedTuple):
    """A table in a file, of which only the shape has been read, if it has one."""

    shape: tuple[int, ...] | None
    open: Callable[[], Grid]
    is_data: bool = True  # False for what is read only when asked for, such as text.


class Format(NamedTuple):
    name: str
    recognises: Callable[[File], object]
    entries: Callable[[File, Options], dict[str, Entry]]  # A table without a name is called "".
    noun: str = "array"


def text_format(
    name: str, recognises: Callable[[File], object], read: Callable[[File, Options], Grid]
) -> Format:
    """One table, whose shape is not known beforehand."""
    return Format(name, recognises, lambda *of: {"": Entry(None, partial(read, *of))}, "table")


def unreadable(problem: str) -> Entry:
    """Something that does no harm unless it is chosen."""

    def refuse() -> Grid:
        raise fault(problem)

    return Entry((), refuse, is_data=False)


@contextmanager
def open_file(name: str, array: str | None, is_known: Callable[[File], Any]) -> Iterator[File]:
    """A zip archive is entered, unless it is a known format. Faults become NelcErrors."""
    try:
        with ExitStack() as held:
            path = Path(name).expanduser()
            if path.is_dir():
                raise fault("this is a folder, not a data file.")
            stream = held.enter_context(path.open("rb"))
            yield _unpacked(File(stream, _suffix(path.name), held, array), is_known)
    except FileNotFoundError:
        raise fault(
            f"there is no such file. The built-in names are {', '.join(BUILT_IN_NAMES)}."
        ) from None
    except MemoryError:
        raise fault("there is not enough memory. Use fewer rows or columns.") from None
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        # EINVAL comes when a damaged header sends a library to an impossible address.
        is_systems = isinstance(error, OSError) and (error.errno != errno.EINVAL or error.filename)
        if reason := is_systems and getattr(error, "strerror", None):
            raise fault(f"it cannot be read ({reason}).") from None
        raise fault(f"the file is damaged or cut short ({error}).") from None


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """The format libraries report damaged files with almost any error."""
    try:
        yield
    except (NelcError, MemoryError, OSError, Warning):
        raise
    except NotImplementedError as error:
        raise fault(f"this {kind} file needs what is not supported ({error}).") from None
    except Exception as error:
        raise fault(f"this {kind} file is damaged or cut short ({error}).") from None


def library(name: str, extra: str, kind: str) -> Any:
    """An optional dependency, or an error that says how to get it."""
    try:
        return import_module(name)
    except ImportError:
        raise fault(f"{kind} files need {name}: pip install {name} (the {extra} extra).") from None


def read_exactly(stream: IO[bytes], size: int) -> bytearray:
    """In pieces, so that a header which overstates the size allocates nothing."""
    data = bytearray()
    while len(data) < size:
        piece = stream.read(min(size - len(data), 16 * limits.BLOCK_SIZE))
        if not piece:
            raise EOFError("it ends before the last value that its header announces")
        data += piece
    return data


def asked_arrays(file: File, options: Options) -> list[str]:
    """The names that the caller gave for the data and what is beside them."""
    return [str(name).removeprefix("/") for name in (file.array, *options.chosen_columns.values())]


def check_members(*members: zipfile.ZipInfo) -> None:
    """By the sizes that they declare, beyond which zipfile gives nothing."""
    size, packed = sum(of.file_size for of in members), sum(of.compress_size for of in members)
    limits.check_unpacked(size)
    limits.check_shrinking(size, packed, limits.GREATEST_USUAL_SHRINKING)


def _suffix(name: str) -> str:
    return PurePosixPath(_PACKED_SUFFIX.sub("", name)).suffix.lower()


def _unpacked(file: File, is_known: Callable[[File], Any]) -> File:
    packed_bytes = file.stream.tell if file.stream.seekable() else None
    for _ in range(_MOST_LAYERS):
        file = file._replace(start=(start := file.stream.peek(4096)), members=())
        if name := next((of for of, how in _COMPRESSIONS.items() if re.match(how[0], start)), None):
            note(f"Unpacked {name}.")
            inner = _COMPRESSIONS[name][1](file.stream)
        elif start.startswith((b"PK\3\4", b"PK\5\6")):
            with parsing("zip"):
                archive = file.held.enter_context(zipfile.ZipFile(stream := file.seekable()))
                file = file._replace(stream=stream, members=tuple(archive.infolist()))
                if file.members and is_known(file):
                    return file
                inner, file = _data_file_in(archive, file)
        else:
            return file
        stream = file.held.enter_context(io.BufferedReader(inner))
        file = file._replace(stream=stream, packed_bytes=packed_bytes)
    raise fault(f"it is packed more than {_MOST_LAYERS - 1} times over. Unpack it.")


def _data_file_in(archive: zipfile.ZipFile, file: File) -> tuple[IO[bytes], File]:
    names = [name for name in archive.namelist() if not _NOT_DATA.search(name)]
    if chosen := [name for name in names if file.array in (name, PurePosixPath(name).name)]:
        names, file = chosen, file._replace(array=None)
    names = [name for name in names if not _PAPERS.search(name)] or names
    if not names:
        raise fault("this zip archive holds no files.")
    if len(names) > 1:
        raise fault(
            "this zip archive holds several files. Choose with --array NAME (array=NAME) from: "
            f"{listing(names, most=40)}."
        )
    member = archive.getinfo(names[0])
    if member.flag_bits & 1:
        raise fault(f"{quoted(names[0])} is encrypted. Unpack it with its password.")
    check_members(member)
    note(f"Unpacked {names[0]} from the zip archive.")
    return archive.open(member), file._replace(suffix=_suffix(names[0]))
