"""Opening a file: unpacking it, and handing it to the reader of its format."""

import os
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain, islice
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import IO, NamedTuple

from nelc_jax.io import alignments, arrays, excel, vcf
from nelc_jax.io.contents import Contents, Entries, Entry, reporting_damage
from nelc_jax.io.notes import listing, note, refusal
from nelc_jax.io.table import BLOCK_SIZE, Hints, Table, check_bytes
from nelc_jax.io.text import text_lines, text_table

_PACKED_SUFFIX = re.compile(r"(\.(gz|bgz|bz2|xz|zst|zip))+$", re.IGNORECASE)
_LITTER = re.compile(r"/$|(^|/)(__MACOSX/|\.[^/]*$|Thumbs\.db$|desktop\.ini$)")
_PAPERS = re.compile(r"(^|/)(readme|licen[cs]e|citation)[^/]*$", re.IGNORECASE)
_MOST_LAYERS = 4
_FIRST_BYTES = 4096
_FIRST_LINES = 200


class Format(NamedTuple):
    name: str
    signature: bytes  # The pattern of its first bytes.
    suffixes: tuple[str, ...]  # For a binary file without a signature.
    entries: Callable[[Path, Hints, ExitStack], Entries]
    noun: str = "array"


_NPZ = Format(".npz", rb"(?!)", (".npz",), arrays.npz_entries)
_EXCEL = Format("Excel", rb"(?!)", (".xlsx",), excel.entries, "sheet")
_BINARY_FORMATS = (
    Format(".npy", rb"\x93NUMPY", (".npy",), arrays.npy_entries),
    Format("IDX", rb"\0\0[\x08\x09\x0b-\x0e]", (), arrays.idx_entries),
    Format("Parquet", rb"PAR1\x15", (".parquet",), arrays.parquet_entries),
    Format("MATLAB v7.3", rb"(?s)MATLAB.{506}\x89HDF", (), arrays.v73_entries),
    Format("MATLAB", rb"(?s)MATLAB 5|.{124}(\0\x01IM|\x01\0MI)", (".mat",), arrays.matlab_entries),
    Format("HDF5", rb"(?s)(.{512})*?\x89HDF", (".h5", ".hdf5", ".h5ad"), arrays.hdf5_entries),
    _NPZ,
    _EXCEL,
)
_TO_FASTA = "With HMMER: esl-reformat afa FILE > alignment.fasta"
_TO_CSV = 'In Python: pandas.read_{}(FILE).to_csv("table.csv", index=False)'
# How to export the formats that are not read, by their suffixes.
_EXPORTS = {
    ".pkl .pickle .pt": "A pickle could run code, and is never opened. Save it with numpy.save.",
    ".rda .rdata": 'In R: write.csv(get(load(FILE)[1]), "table.csv")',
    ".rds": 'In R: write.csv(readRDS(FILE), "table.csv")',
    ".xls .xlsb .ods": "Save it as .xlsx, or run: soffice --headless --convert-to xlsx FILE",
    ".feather .arrow": _TO_CSV.format("feather"),
    ".dta": _TO_CSV.format("stata"),
    ".sav": _TO_CSV.format("spss"),
    ".sqlite .db": 'Run: sqlite3 -header -csv FILE "select * from NAME" > table.csv',
    ".nc": "Make it HDF5: nccopy -k nc4 FILE table.h5",
    ".mtx": 'In Python: scipy.sparse.save_npz("table.npz", scipy.io.mmread(FILE))',
    ".bcf": "Run: bcftools view FILE -Oz -o genotypes.vcf.gz",
    ".bed .pgen": "Run: plink2 --bfile STEM --export vcf, with --pfile for a .pgen file.",
    ".clustal .phy .phylip": _TO_FASTA,
    ".nex .nexus": 'With Biopython: AlignIO.convert(FILE, "nexus", "alignment.fasta", "fasta")',
    ".tar .tgz .7z .rar": "Unpack the archive first.",
}


@contextmanager
def open_file(name: str, choice: str | None, hints: Hints) -> Iterator[Contents]:
    """The tables in a file. `choice` may pick one of them, or a file in a zip archive."""
    path = Path(name).expanduser()
    if path.is_dir():
        raise refusal("this is a folder, not a data file.")
    with ExitStack() as held:
        with reporting_damage():
            path, suffix, choice = _unpack(path, choice, held)
            with path.open("rb") as file:
                start = file.read(_FIRST_BYTES)
            if not start:
                raise refusal("the file is empty.")
            if kind := _binary_format(path, start, suffix):
                note(f"Format: {kind.name}.")
                entries = kind.entries(path, hints, held)
            else:
                entries = {"": Entry(None, lambda: _read_text(path, suffix, hints))}
        if not entries:
            raise refusal("it holds no arrays.")
        yield Contents(entries, kind.noun if kind else "table", suffix, choice)


def _binary_format(path: Path, start: bytes, suffix: str) -> Format | None:
    if start.startswith(b"PK\3\4"):  # Any other archive has been unpacked.
        with zipfile.ZipFile(path) as archive:
            check_bytes(sum(member.file_size for member in archive.infolist()), path.stat().st_size)
            return _zipped_format(archive)
    by_signature = (kind for kind in _BINARY_FORMATS if re.match(kind.signature, start))
    by_suffix = (kind for kind in _BINARY_FORMATS if suffix in kind.suffixes and b"\0" in start)
    kind = next(chain(by_signature, by_suffix), None)
    if kind is None:
        _refuse_other_formats(suffix)
    return kind


def _zipped_format(archive: zipfile.ZipFile) -> Format | None:
    names = [name for name in archive.namelist() if not _LITTER.search(name)]
    if "xl/workbook.xml" in names:
        return _EXCEL
    return _NPZ if any(name.endswith(".npy") for name in names) else None


def _refuse_other_formats(suffix: str) -> None:
    for suffixes, export in _EXPORTS.items():
        if suffix in suffixes.split():
            raise refusal(f"{suffix} files are not read. {export}")


def _read_text(path: Path, suffix: str, hints: Hints) -> Table:
    lines = text_lines(path, hints.encoding)
    first = list(islice(lines, _FIRST_LINES))
    start, lines = "".join(f"{line[:_FIRST_BYTES]}\n" for line in first), chain(first, lines)
    if vcf.START.match(start):
        note("Format: VCF.")
        return vcf.read_vcf(lines, hints)
    if hints.may_be_alignment and (table := alignments.read_alignment(start, lines, suffix, hints)):
        return table
    if re.search(r"^# type: .*\n(# ndims|(.*\n)*# type: )", start, re.MULTILINE):
        raise refusal("this is Octave's own text format. In Octave: load it, and then save -v7.")
    if start.startswith("%%MatrixMarket"):
        _refuse_other_formats(".mtx")
    note("Format: text.")
    return text_table(lines, hints)


def _suffix(name: str) -> str:
    return PurePosixPath(_PACKED_SUFFIX.sub("", name)).suffix.lower()


def _unpack(path: Path, choice: str | None, held: ExitStack) -> tuple[Path, str, str | None]:
    """A plain file on disk, its suffix, and what is left of the caller's choice."""
    from xopen import xopen

    suffix, packed = _suffix(path.name), path.stat().st_size

    def copy_of(stream: IO[bytes]) -> Path:
        copy = Path(held.enter_context(TemporaryDirectory()), "unpacked")
        with copy.open("wb") as file:
            while piece := stream.read(16 * BLOCK_SIZE):
                check_bytes(file.tell() + len(piece), packed or None)
                file.write(piece)
        return copy

    for _ in range(_MOST_LAYERS):
        # Without the name, xopen goes by the content: a browser may have unpacked a .gz file.
        with (
            os.fdopen(os.open(path, os.O_RDONLY), "rb") as raw,
            xopen(raw, "rb", threads=0) as stream,
        ):
            if stream is not raw or not raw.seekable():
                path = copy_of(stream)
                continue
            if not raw.peek().startswith((b"PK\3\4", b"PK\5\6")):
                return path, suffix, choice
            archive = zipfile.ZipFile(raw)
            if _zipped_format(archive):
                return path, suffix, choice
            _refuse_other_formats(suffix)
            member, choice = _member_of(archive, choice)
            check_bytes(archive.getinfo(member).file_size, packed or None)
            path, suffix = copy_of(archive.open(member)), _suffix(member)
    raise refusal(f"it is packed more than {_MOST_LAYERS - 1} times over. Unpack it.")


def _member_of(archive: zipfile.ZipFile, choice: str | None) -> tuple[str, str | None]:
    """The data file in a zip archive, and the caller's choice unless it picked that file."""
    names = [name for name in archive.namelist() if not _LITTER.search(name)]
    if chosen := [name for name in names if choice in (name, PurePosixPath(name).name)]:
        names, choice = chosen, None
    names = [name for name in names if not _PAPERS.search(name)] or names
    if not names:
        raise refusal("this zip archive holds no files.")
    if len(names) > 1:
        raise refusal(
            "this zip archive holds several files. Choose with `array=NAME` from: "
            f"{listing(names, most=40)}."
        )
    note(f"Unpacked {names[0]} from the zip archive.")
    return names[0], choice
