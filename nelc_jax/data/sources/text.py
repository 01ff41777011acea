"""A text table: its separator, its comments and its cells."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

from nelc_jax.data.grid import ENOUGH_ROWS, FIRST_ROWS, Block, Grid, Record, Sheet
from nelc_jax.data.limits import BLOCK_SIZE
from nelc_jax.data.notes import fault, note, warn
from nelc_jax.data.options import Options
from nelc_jax.data.sources.alignment import are_bare_sequences, bare_sequences
from nelc_jax.data.sources.lines import (
    COMMENT_MARKS,
    MAX_LINE_LENGTH,
    Line,
    is_comment,
    read_blocks,
    split_cells,
    split_lines,
)
from nelc_jax.data.sources.opening import File, text_format
from nelc_jax.data.sources.tokens import tokenized
from nelc_jax.data.spelling import KNOWN_WORDS, SPREADSHEET_ERROR, Spelling, parse_value

_SEPARATORS = {"\t": "tabs", ",": "commas", ";": "semicolons", "|": "bars", None: "spaces"}
# Cells between semicolons may have decimal commas, and genotypes between commas have bars.
_PRECEDENCE = "\t", ";", ",", "|"
_MOST_NUMBERS_IN_A_NAME, _MOST_COMMENTS = 2, 2**20
_EMPTY_ROW = re.compile(r"[\s,;|]*")
_ANY_REMARK, _SPACED_REMARK = re.compile(r"\s#"), re.compile(r"\s#\s+\S")
_GENOTYPE, _DECIMAL_COMMAS = re.compile(r"[\d.]\|[\d.]"), re.compile(r"(-?\d+,\d+(\||$))+")
_QUOTED = re.compile(r' *"([^"\n]|"")*" *')
_OCTAVE = re.compile(r"^# name: .*\n(# type: (global )?(matrix|scalar)\n(?!# ndims))?", re.M)


def _read(file: File, options: Options) -> Grid:
    blocks = read_blocks(file, options.encoding)
    if file.begins_as(rb"(#.*\s+)?# name: .*\s+# type: "):
        blocks = _of_one_octave_matrix(blocks)
    first = next(blocks, Line(1, ""))
    if are_bare_sequences(first, options):
        return bare_sequences(chain([first], blocks), options)
    head, taken = _first_lines(chain([first], blocks), options)
    texts = [line.text for line in head if _has_content(line.text)] or [of.text for of in head]
    dialect = _dialect(texts[:FIRST_ROWS] or [""], options)
    parts = (part for block in chain(taken, blocks) for part in dialect.parts(block))
    return Grid(sheet=Sheet(list(map(dialect.record, head)), parts, dialect.separator))


def _of_one_octave_matrix(blocks: Iterator[Line]) -> Iterator[Line]:
    """Octave's own text format is a table only if it holds one plain matrix."""
    found: list[re.Match[str]] = []
    for block in blocks:
        found += _OCTAVE.finditer(block.text)
        if len(found) > 1 or not all(variable[1] for variable in found):
            raise fault("this is Octave's own text format. In Octave: load it, and then save -v7.")
        yield block


def _has_content(text: str) -> bool:
    return not (is_comment(text) or _EMPTY_ROW.fullmatch(text))


def _first_lines(blocks: Iterable[Line], options: Options) -> tuple[list[Line], list[Line]]:
    """Enough lines to show the layout, or fewer if they are long; and the blocks they are from."""
    head, taken = [], []
    count = size = read = 0
    for block in blocks:
        taken.append(block)
        read += len(block.text)
        for line in split_lines(block) if block.text.strip("\n ") else ():
            head.append(line)
            if _has_content(line.text):
                count, size = count + 1, size + len(line.text)
            enough = FIRST_ROWS if size < BLOCK_SIZE else ENOUGH_ROWS
            if count >= enough and not options.lists_labels:
                return head, taken
        if read - size > MAX_LINE_LENGTH or len(head) - count > _MOST_COMMENTS:
            raise fault(
                f"its first comments and blank lines are over the limit of {MAX_LINE_LENGTH:,} "
                f"characters or {_MOST_COMMENTS:,} comments."
            )
    return head, taken


class _Dialect(NamedTuple):
    separator: str | None
    remark: re.Pattern[str]  # What begins a comment after a row.
    blanks_are_rows: bool = False  # As in a table of one column.

    def cells(self, text: str) -> list[str]:
        """A remark follows only a value, so that a name may be "plot #2"."""
        found = self.remark.search(text) if "#" in text and '"' not in text else None
        if found and not SPREADSHEET_ERROR.search(text):
            cells = split_cells(text[: found.start()], self.separator)
            if cells and parse_value(cells[-1]) is not None:
                return cells
        return split_cells(text, self.separator)

    def record(self, line: Line) -> Record:
        number, text = line
        if is_comment(text):
            said = split_cells(text.strip().lstrip("".join(COMMENT_MARKS)), self.separator)
            return Record(number, split_cells(text, self.separator), text, said)
        if not _EMPTY_ROW.fullmatch(text):
            return Record(number, self.cells(text), text)
        is_blank = not text.strip(" " if self.separator == "\t" else None)
        return Record(number, [""] * (1 if is_blank else max(len(self.cells(text)), 2)), text)

    def parts(self, block: Line) -> Iterator[Block | list[Record]]:
        """Tries all lines as arrays, then those with content, and then goes cell by cell.

        The rows keep their order, but comments and empty lines may come after them.
        """
        if self.blanks_are_rows and '"' in block.text:  # pandas writes a lone missing entry so.
            block = block._replace(text=re.sub('(?m)^""$', "?", block.text))
        if regular := self._regular(block.text, range(block.number, 2**62)):
            yield regular
            return
        lines = list(split_lines(block, self.blanks_are_rows))
        filled = [line for line in lines if _has_content(line.text)]
        text = "".join(f"{line.text}\n" for line in filled)
        numbers = [line.number for line in filled]
        if len(text) < len(block.text) and (regular := self._regular(text, numbers)):
            lines = [line for line in lines if not _has_content(line.text)]
            yield regular
        yield list(map(self.record, lines))

    def _regular(self, text: str, numbers: Sequence[int]) -> Block | None:
        if not (found := text and tokenized(text, self.separator)):
            return None
        values, words = found
        if words is not None and (words := self._plain(words)) is None:
            return None
        return Block(values, words, numbers[: len(values)], "line")

    def _needs_its_line(self, word: str) -> bool:
        has_odd_space = not self.separator and word.split() != [word]
        has_remark = "#" in word and self.remark.search(word)
        return bool(has_odd_space or has_remark or (word.strip() and not _has_content(word)))

    def _plain(self, words: list[str]) -> list[str] | None:
        """Without quotes and padding; or None, if a cell's meaning depends on its line."""
        plain = []
        for word in words:
            cell = word.strip()
            if '"' in word:
                if not _QUOTED.fullmatch(word):
                    return None
                cell = cell[1:-1].replace('""', '"').strip()
            elif word and self._needs_its_line(word):
                return None
            plain.append(cell)
        return plain


def _dialect(texts: list[str], options: Options) -> _Dialect:
    bare = [re.sub(r"(?<=\d)\s+#(?!N/A).*", "", text) if "#" in text else text for text in texts]
    separator = _separator(bare, options.spelling)
    loose, strict = (_Dialect(separator, remark) for remark in (_ANY_REMARK, _SPACED_REMARK))
    widths = [len(strict.cells(text)) for text in texts]
    if widths[-1] > 1:
        note(f"Cells are separated by {_SEPARATORS[separator]}.")
    # Where nothing else tells, "#2" after a row is a cell if the caller expects some text.
    if (options.chosen_columns or options.drop or options.wants_categories) and bare != texts:
        alike = Counter(len(loose.cells(text)) for text in texts)
        loose = loose if max(alike.values()) > max(Counter(widths).values()) else strict
    return loose._replace(blanks_are_rows=widths[-1] == 1)


def _separator(texts: list[str], spelling: Spelling) -> str | None:
    """The one that gives the most values, unless another splits the lines more evenly."""
    fits = {separator: _fit(texts, separator, spelling) for separator in _SEPARATORS}
    best = max(fits, key=lambda of: (fits[of][0] > 0, fits[of][0] - fits[of][1]))
    values, others = fits[best]
    if values and not others:
        return best
    even = {separator: _evenness(texts, separator) for separator in _SEPARATORS}
    rival = max(_PRECEDENCE, key=even.__getitem__)
    are_spaced = values > others and all(
        text.split(None, 1)[1:] for text in texts[len(texts) // 2 :]
    )
    if values and (best or are_spaced) and even[best] >= even[rival]:
        return best
    if even[rival][0] < 0.5 and even[None][0] == 1:
        return None
    if rival == ";" and even[","] == even[";"] > (0, 0):
        warn("Split at semicolons, though commas fit too. A header would settle it.")
    return rival


def _fit(texts: list[str], separator: str | None, spelling: Spelling) -> tuple[int, int]:
    """How many values and how many other cells it makes of the later lines, which are rows."""

    def is_value(cell: str) -> bool:
        return spelling.is_entry(cell) or (cell.isalpha() and cell.lower() in KNOWN_WORDS)

    def values_in(part: str) -> list[str]:
        """Between tabs, "cell 7" is a name, and only "0 7" is two values."""
        count = sum(map(spelling.is_entry, pieces := part.split()))
        return pieces if count == len(pieces) or count > _MOST_NUMBERS_IN_A_NAME else [part]

    found: Counter[str] = Counter()
    genotypes = 0
    for text in (text[:2000] for text in texts[len(texts) // 2 :]):
        cells = split_cells(text, separator)
        if separator is None and "\t" in text:
            cells = list(chain(*map(values_in, split_cells(text, "\t"))))
        found.update(cells)
        if "|" in text and len(cells) > 1 and not _DECIMAL_COMMAS.fullmatch(text):
            genotypes += sum(bool(_GENOTYPE.fullmatch(cell)) for cell in cells)
    values = sum(count for cell, count in found.items() if is_value(cell))
    return values + 2 * genotypes, found.total() - found[""] - values - genotypes


def _evenness(texts: list[str], separator: str | None) -> tuple[float, int]:
    """The share of the later lines that have the usual width, and the count of all that do."""
    lines = [split_cells(text, separator) for text in texts]
    widths = [
        0 if '"' in text and any(cell.count('"') % 2 for cell in line) else len(line)
        for text, line in zip(texts, lines, strict=True)
    ]
    later = widths[len(widths) // 2 :]
    usual = max(later, key=lambda width: (width > 1, later.count(width)))
    # "New York" below "city" is one cell, unless the first words name the rows as R's do.
    is_one = (usual, widths[0]) == (2, 1) and len({of[0] for of in lines if of}) < len(lines)
    if usual < 2 or (separator is None and is_one):
        return 0, 0
    return later.count(usual) / len(later), widths.count(usual)


TEXT = text_format("text", lambda file: True, _read)
