"""Text tables: chardet finds the encoding, CleverCSV the separator, and `csv` splits the cells."""

import csv
import re
from array import array
from collections.abc import Iterable, Iterator
from itertools import chain, islice, tee
from pathlib import Path

import numpy as np

from nelc_jax.io.header import Body
from nelc_jax.io.layout import Layout, Line, LineKind, find_layout, has_content, is_comment
from nelc_jax.io.notes import note, quoted, refusal, warn
from nelc_jax.io.spelling import KNOWN_WORDS, parse_number, parse_value
from nelc_jax.io.table import (
    BLOCK_SIZE,
    ENOUGH_ROWS,
    FIRST_ROWS,
    Hints,
    Table,
    Vocabulary,
    check_values,
    concatenate_freeing,
)
from nelc_jax.process_settings import temporarily

MAX_LINE_LENGTH = 2**25
MAX_LINES_ABOVE = 2**20
_WIDE_ENCODINGS = [f"utf-{bits}{order}" for bits in (16, 32) for order in ("", "-le", "-be")]
_ENCODINGS = ["ascii", "utf-8", "utf-8-sig", "cp1252", *_WIDE_ENCODINGS]
_ENCODING_FLAG = "`encoding=NAME`"
_SEPARATORS = {"\t": "tabs", ",": "commas", ";": "semicolons", "|": "bars", " ": "spaces"}
_ONE_COLUMN = "\x1f"  # A separator that no text has.
_SNIFFED_CHARACTERS = 2000  # Of a line.
_DECIMAL_COMMA = re.compile(r"(?<![\w,.])\d+,\d+(?:[eE][-+]?\d+)?(?![\w,.-])")
_GENOTYPE = re.compile(r"(?<![\w|.])[\d.]\|[\d.](?![\w|.])")
_PLAIN_BAR = re.compile(r"[^\d.]\||\|[^\d.]|\|-?\d+,\d+$", re.MULTILINE)  # In no genotype.
_SPACED_NUMBERS = re.compile(r"(^|\s)-?[\d.]+ +-?[\d.]+(\s|$)")
# Names that are made of digits must stay text: those with leading zeros, or too long for a float.
_PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d{0,14})(\.\d*)?([eE][-+]?\d+)?")
_REMARK = re.compile(r"\s+#\s+\S| +#(?=[a-z])")  # Unlike "#2", which may be a cell.


def text_lines(path: Path, encoding: str | None) -> Iterator[str]:
    """The decoded lines, without their ends."""
    return chain.from_iterable(_chunks_of_lines(path, encoding or _encoding_of(path)))


def _encoding_of(path: Path) -> str:
    import chardet

    content = path.read_bytes().rstrip(b"\x1a")  # The end-of-file mark of DOS.
    found = chardet.detect(
        content, max_bytes=len(content) + 1, include_encodings=_ENCODINGS, compat_names=False
    )["encoding"]
    if found is None:
        problem = "this is neither text nor another format that is read."
        raise refusal(f"{problem} If it is text, give {_ENCODING_FLAG}.")
    if found == "cp1252":
        warn(f"The text was read as Windows-1252. If names look wrong, give {_ENCODING_FLAG}.")
    return found


def _chunks_of_lines(path: Path, encoding: str) -> Iterator[list[str]]:
    try:
        with path.open(encoding=encoding) as file:
            while text := file.read(BLOCK_SIZE) + file.readline(MAX_LINE_LENGTH):
                if len(text) >= BLOCK_SIZE + MAX_LINE_LENGTH:
                    raise refusal(f"a line is over the limit of {MAX_LINE_LENGTH:,} characters.")
                # Joined files keep their byte-order marks, and MMseqs2 ends each with a zero byte.
                text = text.replace("\ufeff", "").replace("\0>", ">").rstrip("\x1a\0")
                if "\0" in text:
                    raise refusal(f"it holds a zero byte, so it is damaged or not {encoding}.")
                yield text.splitlines()
    except LookupError:
        raise refusal(f"{encoding!r} is not the name of a text encoding.") from None
    except UnicodeError as error:
        problem = f"the text is cut short or is not {encoding} ({error})."
        raise refusal(f"{problem} {_ENCODING_FLAG} names another encoding.") from None


def text_table(lines: Iterator[str], hints: Hints, separator: str | None = None) -> Table:
    """The table in these lines. The separator is found from the first ones, unless it is given."""
    first = _first_lines(lines)
    separator = separator or _separator_of(list(filter(has_content, first)), hints)
    if separator != _ONE_COLUMN:
        note(f"Cells are separated by {_SEPARATORS[separator]}.")
    with temporarily(csv.field_size_limit, csv.field_size_limit, MAX_LINE_LENGTH):
        lines = _with_quoted_breaks(chain(first, lines), separator)
        first = _first_lines(lines)
        split = enumerate(zip(first, _split(first, separator), strict=True), 1)
        head = [Line(at, text, list(map(str.strip, cells))) for at, (text, cells) in split]
        layout = find_layout(head, separator, hints)
        lines_at_once = max(1, BLOCK_SIZE // (max(map(len, first)) + 8))
        return _read_rows(chain(first[layout.start :], lines), separator, layout, lines_at_once)


def _first_lines(lines: Iterator[str]) -> list[str]:
    """Enough to show the layout: a hundred with content, or fewer if they are long."""
    first, count, size = [], 0, 0
    for line in lines:
        first.append(line)
        if has_content(line):
            count, size = count + 1, size + len(line)
        if count >= (FIRST_ROWS if size < BLOCK_SIZE else ENOUGH_ROWS):
            break
        if len(first) > MAX_LINES_ABOVE:
            raise refusal(f"it begins with over {MAX_LINES_ABOVE:,} comments or blank lines.")
    return first


def _separator_of(lines: list[str], hints: Hints) -> str:
    import clevercsv

    unquoted = re.sub(r'"[^"]*"', "_", "\n".join(map(_without_remark, lines)))
    sample = [line[:_SNIFFED_CHARACTERS] for line in unquoted.splitlines()] or ["_,_"]
    values = [_DECIMAL_COMMA] if _PLAIN_BAR.search(unquoted) else [_GENOTYPE, _DECIMAL_COMMA]
    outline = "\n".join(_outline(line, values) for line in sample)
    dialect = clevercsv.Sniffer().detect(outline, _SEPARATORS, method="consistency")
    if dialect is None:
        advice = "Give it a header, or put its text in double quotes."
        raise refusal(f"its lines can be split at several separators. {advice}")
    found = dialect.delimiter
    return found if found and not _is_one_column(sample, found, hints) else _ONE_COLUMN


def _outline(line: str, values: list[re.Pattern[str]]) -> str:
    """The line's start with an x for each cell. CleverCSV takes much of our data for noise.

    `values` match single values that hold a separator. One alone on its line may be two cells.
    """
    has_others = re.search(r"[;\t]|^\s*-?[\d|]+ +\S|[\d_] +\d\|\d", line)
    for value in values:
        if len(value.findall(line)) > (0 if has_others else 1):
            line = value.sub("x", line)
    marks = re.findall("[,;|\t]", line)
    if set(marks) <= {"\t"} and (not marks or _SPACED_NUMBERS.search(line)):
        marks = [" "] * (len(line.split()) - 1)
    return "x" + "".join(f"{mark}x" for mark in marks[:20])


def _is_one_column(lines: list[str], separator: str, hints: Hints) -> bool:
    """Tell whether a separator is part of the cells, as in "New York" beside "Rome", or 2,5."""
    rows = [line.split(separator.strip(" ") or None) for line in lines]
    later = rows[len(rows) // 2 :]
    is_uneven, has_name = len(set(map(len, later))) > 1, len(rows[0]) == 1 and rows[0] != ["_"]
    if separator != " " or max(map(len, later)) == 1:
        are_numbers = has_name and None not in map(parse_number, lines[1:])
        return (are_numbers and (is_uneven or bool(hints.header))) or max(map(len, later)) == 1
    words = [word for row in later for word in row]
    values = sum(hints.spelling.is_value(word) or word.lower() in KNOWN_WORDS for word in words)
    are_pairs = len(later[0]) == 2 and len({row[0] for row in rows[1:] if row}) < len(rows) - 1
    return 2 * values <= len(words) and "_" not in words and (is_uneven or (has_name and are_pairs))


def _without_remark(line: str) -> str:
    """Drop a comment after a row's last value, but not after a word, as in "plot # 2"."""
    found = _REMARK.search(line) if "#" in line and '"' not in line else None
    before = line[: found.start()] if found else ""
    return before if before and parse_value(re.split(r"[\s,;|]", before)[-1]) is not None else line


def _split(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    """One list of cells for each line. Quotation marks mean nothing in a comment."""
    plain = (_without_comment(line) if "#" in line or '"' in line else line for line in lines)
    if separator == " ":
        plain = (line.replace("\t", " ").strip() for line in plain)
    return csv.reader(plain, delimiter=separator, skipinitialspace=True)


def _without_comment(line: str) -> str:
    return line.replace('"', "") if is_comment(line) else _without_remark(line)


def _with_quoted_breaks(lines: Iterator[str], separator: str) -> Iterator[str]:
    """The lines, where those that one quoted cell spans count as one."""
    for line in lines:
        if '"' in line and line.count('"') % 2 and not is_comment(line):
            parsed, kept = tee(chain([line], lines, ["\0"]))
            next(reader := csv.reader(parsed, delimiter=separator, skipinitialspace=True))
            spanned = list(islice(kept, reader.line_num))
            if spanned[-1] == "\0":
                raise refusal(f"a quotation mark is never closed, in the line {quoted(line)}.")
            line = "\n".join(spanned)
        yield line


def _read_rows(lines: Iterator[str], separator: str, layout: Layout, lines_at_once: int) -> Table:
    # The places grow in one piece. Small pieces among the blocks would keep their memory in use.
    vocabulary, blocks, places, empty_lines = Vocabulary(), [], array("I"), list[int]()
    vocabulary.codes([chr(code) for code in range(128)])  # So a character is its own code.
    first, rows, is_real = layout.start + 1, 0, _real_columns(layout.body)
    while batch := list(islice(lines, lines_at_once)):
        kinds = np.zeros(len(batch), int)
        if is_real.any():
            codes = _load_numbers(batch, separator, is_real, vocabulary)
        else:
            codes = _encode_single_characters(batch, separator, layout)
        if codes is None:
            codes, kinds = _encode_lines(batch, first, separator, layout, vocabulary, is_real)
        blocks.append(codes)
        places.frombytes((first + np.flatnonzero(kinds >= 0)).astype(np.uint32).tobytes())
        empty_lines += (first + np.flatnonzero(kinds == LineKind.EMPTY)).tolist()
        first, rows = first + len(batch), rows + len(codes)
        check_values(rows * layout.body.width)
    if not rows:
        raise refusal("there is a header or a title, but no rows below it.")
    return Table(
        concatenate_freeing(blocks),
        vocabulary.finish(),
        is_text=~is_real if is_real.any() else True,
        column_names=layout.names,
        separator=separator,
        noun="line",
        places=np.asarray(places),
        empty_lines=np.array(empty_lines, int),
    )


def _encode_lines(
    batch: list[str],
    first: int,
    separator: str,
    layout: Layout,
    vocabulary: Vocabulary,
    is_real: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Split lines into cells. Return their codes, and each line's row index or `LineKind`."""

    def place(text: str) -> str:
        return f"line {first + batch.index(text)}"

    # Equal lines are split only once, since a narrow table has few different ones.
    row_of, cells, width = dict.fromkeys(batch, 0), list[str](), layout.body.width
    for text, own in zip(row_of, _split(row_of, separator), strict=True):
        # A row's kind is 0, so it gets its index. The other kinds are negative.
        row_of[text] = row = layout.kind_of(text, own, place) or len(cells) // width
        if row >= 0:
            cells += own
    index = np.fromiter(map(row_of.__getitem__, batch), np.intp, len(batch))
    codes = vocabulary.codes(cells).reshape(-1, width)
    for at in np.flatnonzero(is_real):
        codes = codes.astype(float, copy=False)
        # Where the first rows had none, a comma would mark thousands.
        numbers = [None if "," in cell else parse_number(cell) for cell in cells[at::width]]
        codes[:, at] = np.array(numbers, float)
    return codes[index[index >= 0]], index


def _real_columns(body: Body) -> np.ndarray:
    """Which columns of a list of events are kept as numbers, since words would take far longer."""
    if not (body.hints.has_events and len(body.rows) >= ENOUGH_ROWS):
        return np.zeros(body.width, bool)
    return np.array(
        [
            2 * len(set(cells)) > len(cells) and all(map(_PLAIN_NUMBER.fullmatch, cells))
            for cells in zip(*body.rows, strict=True)
        ]
    )


def _load_numbers(
    batch: list[str], separator: str, is_real: np.ndarray, vocabulary: Vocabulary
) -> np.ndarray | None:
    """Return numbers and codes side by side, if every line is plainly a row."""
    if "#" in "".join(batch) or not all(batch):
        return None
    types = [("", float if real else object) for real in is_real]
    delimiter = separator.strip(" ") or None
    try:
        rows = np.loadtxt(batch, types, None, delimiter, quotechar='"', ndmin=1)
    except ValueError:
        return None
    columns = (rows[name] for name in rows.dtype.names or ())
    parts = [one if one.dtype == float else vocabulary.codes(one.tolist()) for one in columns]
    return np.column_stack(parts) if len(rows) == len(batch) else None


def _encode_single_characters(
    batch: list[str], separator: str, layout: Layout
) -> np.ndarray | None:
    """Return the codes if every cell is one letter or digit, as in most files of bits."""
    width, header = layout.body.width, separator.join(layout.repeated_header or ())
    if set(map(len, batch)) != {2 * width - 1} or header in batch:
        return None
    text = separator.join(batch).encode()
    cells = text[::2]
    is_plain = cells.isalnum() and text[1::2] == separator.encode() * (len(cells) - 1)
    return np.frombuffer(cells, np.uint8).reshape(-1, width) if is_plain else None
