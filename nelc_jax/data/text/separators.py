"""Which character separates the cells."""

from nelc_jax.data.reading import Reading
from nelc_jax.data.table.spelling import KNOWN_WORDS, is_entry
from nelc_jax.data.text.lines import split_cells

# In order of precedence, for a file that several of them split equally well.
SEPARATORS = {"\t": "tabs", ",": "commas", ";": "semicolons", "|": "bars", None: "spaces"}
# Cells between semicolons may have decimal commas, and genotypes between commas have bars.
_PRECEDENCE = "\t", ";", ",", "|"


def separator_of_values(texts: list[str], reading: Reading) -> str | None:
    fits = {separator: _fit(texts, separator, reading) for separator in SEPARATORS}
    best = max(fits, key=fits.__getitem__)
    return best if fits[best][0] else separator_of_words(texts, reading)


def _fit(texts: list[str], separator: str | None, reading: Reading) -> tuple[bool, int]:
    """How well a separator splits the later lines, which are surely rows, into values."""
    values = others = 0
    for text in texts[len(texts) // 2 :]:
        for cell in split_cells(text[:2000], separator):
            is_word = cell.strip().lower() in KNOWN_WORDS and cell.strip().isalpha()
            if is_entry(cell) or is_word or reading.is_marked_missing(cell):
                values += 1
            elif cell.strip():
                others += 1
    return values > 0, values - others


def separator_of_words(texts: list[str], reading: Reading) -> str | None:
    """The one that splits most lines alike and cuts no quoted cell; spaces as a last resort."""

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
