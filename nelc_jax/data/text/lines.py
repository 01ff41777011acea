"""From the bytes of a text file to blocks, lines and cells."""

import codecs
import csv
import io
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from nelc_jax.data.reading import BLOCK_SIZE, Reading

MAX_LINE_LENGTH = 2**25
COMMENT_MARKS = ("#", "%", "//", "!")
# Such as #N/A, #DIV/0! or #NAME?, in any language: a bad cell, though it begins like a comment.
SPREADSHEET_ERROR = re.compile(r"#(N/[ABD]|NV|¡?[A-Z/0]+[!?]|#{3,}(?=[,;\t]))(?!\w)")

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
EMPTY_ROW = re.compile(r"[\s,;|]*")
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

    @property
    def is_comment(self) -> bool:
        text = self.text.lstrip()
        return text.startswith(COMMENT_MARKS) and not SPREADSHEET_ERROR.match(text)


def read_blocks(stream: io.BufferedReader, reading: Reading, litter: str = "") -> Iterator[Line]:
    """The decoded text in blocks of whole lines, each line ending in "\\n"."""
    encoding = reading.encoding or _marked_encoding(stream.peek(4096))
    try:
        errors = "strict" if encoding else "surrogateescape"
        text = reading.held.enter_context(io.TextIOWrapper(stream, encoding or "utf-8", errors))
    except LookupError:
        raise reading.error(f"{encoding!r} is not the name of a text encoding.") from None
    if encoding:
        reading.note(f"The text is encoded as {encoding}.")
    number, size = 1, 0
    try:
        while block := _next_block(text, number, reading):
            size += len(block)
            reading.check_shrinking(size, number)
            if litter:
                block = block.replace(litter, "")
            if not block.isascii():
                block = block if encoding else _repair_code_page(block, reading)
                block = _UNICODE_LINE_END.sub("\n", block.replace("\ufeff", ""))
            if not block.endswith("\n"):
                block = block.removesuffix("\x1a")  # The end-of-file mark of DOS.
                if block and not block.endswith("\n"):
                    reading.note("The last line has no line end: check that it is complete.")
                    block += "\n"
            if "\0" in block:
                line = number + block.count("\n", 0, block.index("\0"))
                raise reading.error(
                    "it holds a zero byte, so this is neither text nor another format that is "
                    f"read. If it is text, give {_ENCODING_FLAG}.",
                    f"line {line}",
                )
            yield Line(number, block)
            number += block.count("\n")
    except UnicodeError as error:
        raise reading.error(
            f"the text is cut short or is not {encoding} ({error}). "
            f"{_ENCODING_FLAG} names another encoding."
        ) from None


def split_lines(block: Line, reading: Reading) -> list[Line]:
    """The block's lines that are not blank. A quoted cell may go on over several lines."""
    lines = []
    numbered = enumerate(block.text.split("\n"), block.number)
    for number, text in numbered:
        if EMPTY_ROW.fullmatch(text):
            if text.strip():
                reading.note("Skipped rows in which every cell is empty.")
            continue
        line = Line(number, text)
        if text.count('"') % 2 and not line.is_comment and _OPEN_QUOTE.search(text):
            parts = [text]
            for _, more in numbered:
                parts.append(more)
                if more.count('"') % 2:
                    break
            else:
                raise reading.error("a quotation mark is never closed.", f"line {number}")
            line = Line(number, "\n".join(parts))
        lines.append(line)
    return lines


def split_cells(text: str, separator: str | None) -> list[str]:
    """A line's cells, unquoted. The separator None stands for any run of spaces and tabs."""
    if '"' not in text:
        return text.split(separator)
    if separator is None:
        text = text.strip().replace("\t", " ")
    try:
        return next(csv.reader([text], delimiter=separator or " ", skipinitialspace=True))
    except csv.Error:  # Not a quoted cell after all, or one of absurd length.
        return text.split(separator)


def trim_cells(cells: list[str]) -> list[str]:
    """The cells without padding, and without the empty ones at the end."""
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _next_block(text: io.TextIOWrapper, number: int, reading: Reading) -> str:
    block = text.read(BLOCK_SIZE)
    rest = text.readline(MAX_LINE_LENGTH)
    if len(rest) == MAX_LINE_LENGTH:
        line = number + block.count("\n")
        raise reading.error(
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


def _repair_code_page(block: str, reading: Reading) -> str:
    repaired = block.translate(_AS_WINDOWS_1252)
    if repaired != block:
        reading.warn(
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
