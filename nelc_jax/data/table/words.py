"""Bits that are written as two words, such as y and n."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from nelc_jax.data.dataset import Dataset
from nelc_jax.data.how_read import bit_symbols
from nelc_jax.data.reading import Reading, quoted
from nelc_jax.data.table.spelling import KNOWN_WORDS, WORD_FAMILIES, is_bit, is_boolean, parse_value


def words_among(columns: Sequence[Sequence[str]], reading: Reading) -> dict[str, float]:
    """The bit that each word stands for, in small letters, from each column's different cells."""
    kinds = Counter(frozenset(cell.lower() for cell in cells) for cells in columns if cells)
    words = dict(reading.words)
    for family in WORD_FAMILIES:
        within = [kind for kind in kinds if kind <= family.keys()]
        seen: set[str] = set().union(*within)
        # Beside other columns, a lone N or - more likely marks what is missing.
        is_clear = len({family[word] for word in seen}) == 2 or len(within) == len(kinds)
        if seen - words.keys() and (is_clear or max(map(len, seen)) > 1):
            words |= family
    return words or _any_two_words(kinds, reading)


def _any_two_words(kinds: Counter[frozenset[str]], reading: Reading) -> dict[str, float]:
    """Those that fill most columns. New rows must use words whose meaning is known."""
    pair = next((kind for kind, _ in kinds.most_common() if len(kind) == 2), frozenset())
    filled = sum(count for kind, count in kinds.items() if kind <= pair)
    if reading.like or filled < 3 or 2 * filled <= kinds.total():
        return {}
    if any("/" in word or parse_value(word) is not None for word in pair):
        return {}
    return dict(zip(sorted(pair), (0.0, 1.0), strict=True))


def in_words(dataset: Dataset, columns: Sequence[Sequence[str]], reading: Reading) -> Dataset:
    """Bits that remember their words: as a convention, or as categories if the columns differ."""
    spelled = [_spellings(cells, reading) for cells in columns]
    partners = {found[bit]: found for found in spelled[::-1] if len(found) == 2 for bit in found}
    anywhere = {bit: word for found in spelled[::-1] for bit, word in found.items()}
    if not anywhere:
        return dataset

    def pair_of(found: dict[int, str], cells: Sequence[str]) -> tuple[str, str]:
        if cells and not found:
            return bit_symbols("boolean" if is_boolean(cells[0]) else "binary")
        bit, word = next(iter((found or anywhere).items()))
        whole = partners.get(word, {}) | found
        whole = {bit: word, 1 - bit: _partner(word, bit, anywhere, reading)} | whole
        return whole[0], whole[1]

    pairs = tuple(map(pair_of, spelled, columns))
    different = list(dict.fromkeys(pairs))
    for off, on in different:
        decide = (
            reading.note
            if on.lower() in KNOWN_WORDS or is_bit(on) or reading.like
            else reading.warn
        )
        decide(f"{quoted(off)} is read as 0, and {quoted(on)} as 1.")
    if len({(off.lower(), on.lower()) for off, on in different}) == 1:
        return replace(dataset, convention="/".join(Counter(pairs).most_common(1)[0][0]))
    return replace(dataset, convention="binary", categories=None if reading.like else pairs)


def _spellings(cells: Sequence[str], reading: Reading) -> dict[int, str]:
    """The first word for each bit."""
    return {int(reading.words[c.lower()]): c for c in cells[::-1] if c.lower() in reading.words}


def _partner(word: str, bit: int, anywhere: dict[int, str], reading: Reading) -> str:
    """The other word of a column that has shown only one."""
    trained = bit_symbols(reading.like.convention) if reading.like else ()
    if word in trained:
        return trained[1 - bit]
    family = next((family for family in WORD_FAMILIES if word.lower() in family), reading.words)
    if (met := anywhere.get(1 - bit, "")).lower() in family:
        return met
    others = (other for other in family if family[other] != bit)
    other = min(others, key=lambda other: (len(other) == 1) != (len(word) == 1))
    return other.upper() if word.isupper() else other.title() if word.istitle() else other
