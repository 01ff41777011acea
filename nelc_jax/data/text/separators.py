"""Which character separates the cells."""

from dataclasses import replace

from nelc_jax.data.reading import Reading
from nelc_jax.data.table.spelling import KNOWN_WORDS, is_entry
from nelc_jax.data.text.lines import split_cells

# In order of precedence, for a file that several of them split equally well.
SEPARATORS = {"\t": "tabs", ",": "commas", ";": "semicolons", "|": "bars", None: "spaces"}
# Cells between semicolons may have decimal commas, and genotypes between commas have bars.
_PRECEDENCE = "\t", ";", ",", "|"
_MOST_NUMBERS_IN_A_NAME = 2


def separator_of_values(texts: list[str], reading: Reading) -> str | None:
    if reading.separator:
        return reading.separator
    fits = {separator: _fit(texts, separator, reading) for separator in SEPARATORS}
    best = max(fits, key=fits.__getitem__)
    has_values, lead = fits[best]
    if not has_values:
        return separator_of_words(texts, reading)
    if best is None and lead <= 0:  # Its few values may be parts of names, as in "cat,dog,Ann 7".
        even = separator_of_words(texts, replace(reading, notices=[], warnings=[]))
        return max((None, even), key=lambda of: len(split_cells(texts[-1], of)))
    return best


def _fit(texts: list[str], separator: str | None, reading: Reading) -> tuple[bool, int]:
    """How well a separator splits the later lines, which are surely rows, into values."""
    values = others = 0
    for text in texts[len(texts) // 2 :]:
        cells = split_cells(text[:2000], separator)
        if separator is None and "\t" in text:
            # Between tabs, "cell 7" is a name, and only "0 7" is two values.
            parts = split_cells(text[:2000], "\t")
            cells = [cell for part in parts for cell in _values_in(part, reading) or [part]]
        for cell in cells:
            if _is_value(cell, reading):
                values += 1
            elif cell.strip():
                others += 1
    return values > 0, values - others


def _is_value(cell: str, reading: Reading) -> bool:
    word = cell.strip().lower()
    return (
        is_entry(cell)
        or (word.isalpha() and word in KNOWN_WORDS)
        or reading.is_marked_missing(cell)
    )


def _values_in(part: str, reading: Reading) -> list[str]:
    """The pieces between spaces, if they could be a row of their own after a name or a label."""
    pieces = part.split()
    count = sum(is_entry(piece) or reading.is_marked_missing(piece) for piece in pieces)
    return pieces if count == len(pieces) or count > _MOST_NUMBERS_IN_A_NAME else []


def separator_of_words(texts: list[str], reading: Reading) -> str | None:
    """The one that splits most lines alike and cuts no quoted cell; spaces as a last resort."""
    if reading.separator:
        return reading.separator

    def evenness(separator: str | None) -> tuple[float, int]:
        """The share of the later lines that have the usual width, and the count of all that do."""
        lines = [split_cells(text, separator) for text in texts]
        widths = [0 if any(cell.count('"') % 2 for cell in line) else len(line) for line in lines]
        later = widths[len(widths) // 2 :]
        usual = max(later, key=lambda width: (width > 1, later.count(width)))
        if usual < 2 or (separator is None and (usual, widths[0]) == (2, 1)):
            return 0, 0
        return later.count(usual) / len(later), widths.count(usual)

    scores = {separator: evenness(separator) for separator in _PRECEDENCE}
    best = max(scores, key=scores.__getitem__)
    if scores[best][0] < 0.5:
        return None if evenness(None)[0] == 1 else best
    if best == ";" and scores[","] == scores[best]:
        reading.warn("Split at semicolons, though commas fit too. A header would settle it.")
    return best
