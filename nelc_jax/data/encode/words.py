"""Bits that are written as two words, such as y and n, and remember them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from nelc_jax.data.dataset import Dataset
from nelc_jax.data.how_read import RowFormat, bit_symbols
from nelc_jax.data.notes import note, quoted
from nelc_jax.data.spelling import KNOWN_WORDS, WORD_FAMILIES, Spelling, is_bit


def with_its_words(
    dataset: Dataset, columns: Sequence[Sequence[str]], spelling: Spelling, like: RowFormat | None
) -> Dataset:
    """As a convention, or as categories if the columns' different cells differ."""
    words = spelling.words
    # The first word for each bit.
    spelled = [{int(words[c.lower()]): c for c in of[::-1] if c.lower() in words} for of in columns]
    partners = {found[bit]: found for found in spelled[::-1] if len(found) == 2 for bit in found}
    anywhere = {bit: word for found in spelled[::-1] for bit, word in found.items()}
    if not anywhere:
        return dataset

    def partner(word: str, bit: int) -> str:
        """The other word of a column that has shown only one."""
        if like and word in bit_symbols(like.convention):
            return bit_symbols(like.convention)[1 - bit]
        family = next((family for family in WORD_FAMILIES if word.lower() in family), words)
        if (met := anywhere.get(1 - bit, "")).lower() in family:
            return met
        others = (other for other in family if family[other] != bit)
        other = min(others, key=lambda other: (len(other) == 1) != (len(word) == 1))
        return other.upper() if word.isupper() else other.title() if word.istitle() else other

    def pair_of(found: dict[int, str], cells: Sequence[str]) -> tuple[str, str]:
        if cells and not found:
            return bit_symbols("boolean" if spelling.is_boolean(cells[0]) else "binary")
        bit, word = next(iter((found or anywhere).items()))
        whole = {bit: word, 1 - bit: partner(word, bit)} | partners.get(word, {}) | found
        return whole[0], whole[1]

    pairs = tuple(map(pair_of, spelled, columns))
    for off, on in dict.fromkeys(pairs):
        is_clear = on.lower() in KNOWN_WORDS or is_bit(on) or like
        note(f"{quoted(off)} is read as 0, and {quoted(on)} as 1.", is_warning=not is_clear)
    if len({(off.lower(), on.lower()) for off, on in pairs}) == 1:
        return replace(dataset, convention="/".join(Counter(pairs).most_common(1)[0][0]))
    return replace(dataset, convention="binary", categories=None if like else pairs)
