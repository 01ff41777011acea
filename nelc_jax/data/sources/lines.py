"""From the bytes of a text file to blocks, lines and cells."""

import codecs
import csv
import io
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

from nelc_jax.data import limits
from nelc_jax.data.notes import fault, note, warn
from nelc_jax.data.sources.opening import File
from nelc_jax.data.spelling import SPREADSHEET_ERROR

MAX_LINE_LENGTH, _BLOCK_LENGTH, _SURELY_FEW_LINES = 2**25, 2**17, 2**22
_READ_AHEAD = 2**17  # Packed bytes that a decompressor may have taken and not yet unpacked.
COMMENT_MARKS = ("#", "%", "//", "!")

_ENCODING_FLAG = "--encoding NAME (encoding=NAME)"
# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_UNICODE_LINE_END = re.compile("[\x85\u2028\u2029]")
_OPEN_QUOTE = re.compile(r'(^|[,;\t|])"([^"]|"")*$')
_MOST_LINES_IN_A_CELL = 20
# From the stand-in for each byte that is not UTF-8. Escapes keep five undefined ones distinct.
_AS_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "backslashreplace") for byte in range(128, 256)
}


class Line(NamedTuple):
    """One line or, as a block, many whole lines; `number` is that of the first."""

    number: int
    text: str


def is_comment(text: str) -> bool:
    return text.lstrip().startswith(COMMENT_MARKS) and not SPREADSHEET_ERROR.match(text.lstrip())


def read_blocks(
    file: File, encoding: str | None, has_names: bool = False, litter: str = ""
) -> Iterator[Line]:
    """The decoded text in blocks of whole lines, each line ending in "\\n".

    Blocks that shrank suspiciously are held back, so a bomb is refused before work is spent on it.
    Lines that have names of their own never shrink as much as a sparse table's can.
    """
    usual, greatest = limits.GREATEST_USUAL_SHRINKING, limits.GREATEST_SHRINKING
    of_lines, held, size = usual if has_names else greatest, [], 0
    for block in _decoded(file, encoding or _marked_encoding(file.start), litter):
        held.append(block)
        size += len(block.text)
        packed = file.packed_bytes() if file.packed_bytes else size
        limits.check_shrinking(size, packed, greatest)
        if block.number > _SURELY_FEW_LINES:
            limits.check_shrinking(size, packed, of_lines, is_large=True)
        if size > limits.SURELY_SMALL or size <= of_lines * (packed - _READ_AHEAD):
            yield from held
            held = []
    yield from held


def _decoded(file: File, encoding: str | None, litter: str) -> Iterator[Line]:
    try:
        errors = "strict" if encoding else "surrogateescape"
        text = file.held.enter_context(io.TextIOWrapper(file.stream, encoding or "utf-8", errors))
    except LookupError:
        raise fault(f"{encoding!r} is not the name of a text encoding.") from None
    if encoding:
        note(f"The text is encoded as {encoding}.")
    number = 1
    try:
        while block := _next_block(text, number):
            if "\0" in (block := block.replace(litter, "") if litter else block):
                line = number + block.count("\n", 0, block.index("\0"))
                raise fault(
                    "it holds a zero byte, so this is neither text nor another format that is "
                    f"read. If it is text, give {_ENCODING_FLAG}.",
                    f"line {line}",
                )
            if not block.isascii():
                block = block if encoding else _repair_code_page(block)
                block = _UNICODE_LINE_END.sub("\n", block.replace("\ufeff", ""))
            if not block.endswith("\n"):
                block = block.removesuffix("\x1a")  # The end-of-file mark of DOS.
                if block and not block.endswith("\n"):
                    note("The last line has no line end: check that it is complete.")
                    block += "\n"
            yield Line(number, block)
            number += block.count("\n")
    except UnicodeError as error:
        raise fault(
            f"the text is cut short or is not {encoding} ({error}). "
            f"{_ENCODING_FLAG} names another encoding."
        ) from None


def split_lines(block: Line, with_blanks: bool = False) -> Iterator[Line]:
    """A quoted cell may go on over several lines."""
    numbered = enumerate(block.text.split("\n")[:-1], block.number)
    for number, text in numbered:
        if text.count('"') % 2 and not is_comment(text) and _OPEN_QUOTE.search(text):
            parts = [text]
            for _, more in numbered:
                parts.append(more)
                if more.count('"') % 2:
                    break
            else:
                raise fault("a quotation mark is never closed.", f"line {number}")
            text = "\n".join(parts)
        if with_blanks or text.strip(" "):
            yield Line(number, text)


def split_cells(text: str, separator: str | None) -> list[str]:
    """A line's cells, unquoted and unpadded. None stands for any run of spaces and tabs."""
    if '"' in text:
        line = text if separator else text.strip().replace("\t", " ")
        with suppress(csv.Error):  # Not a quoted cell after all, or one of absurd length.
            cells = next(csv.reader([line], delimiter=separator or " ", skipinitialspace=True))
            return list(map(str.strip, cells))
    return list(map(str.strip, text.split(separator)))


def _next_block(text: io.TextIOWrapper, number: int) -> str:
    block = text.read(_BLOCK_LENGTH)
    rest = text.readline(MAX_LINE_LENGTH)
    if len(rest) == MAX_LINE_LENGTH:
        line = number + block.count("\n")
        raise fault(
            f"it is over the limit of {MAX_LINE_LENGTH:,} characters. Put one sample on each line.",
            f"line {line}",
        )
    block += rest
    for _ in range(_MOST_LINES_IN_A_CELL):
        if '"' not in block or block.count('"') % 2 == 0:
            break
        block += text.readline(MAX_LINE_LENGTH)
    return block


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero beside each digit.
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) <= len(start) / 100:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _repair_code_page(block: str) -> str:
    repaired = block.translate(_AS_WINDOWS_1252)
    if repaired != block:
        warn(
            "Text that is not UTF-8 was read as Windows-1252. If names or labels look "
            f"wrong, give {_ENCODING_FLAG}."
        )
    return repaired


def filled_lines(blocks: Iterable[Line]) -> Iterator[Line]:
    """The lines that are not blank, stripped, for formats that know no quoting."""
    for block in blocks:
        for number, text in enumerate(block.text.split("\n"), block.number):
            if text := text.strip():
                yield Line(number, text)
