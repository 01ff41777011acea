"""Cells to bits: from 0 and 1, spins, truth values, two words, grey levels or a threshold."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nelc_jax.data.columns import Head, Roles
from nelc_jax.data.dataset import Dataset
from nelc_jax.data.how_read import HowRead, RowFormat, bit_symbols
from nelc_jax.data.options import Options
from nelc_jax.data.threshold import THRESHOLD_FLAG, given_cut, grey_cut, inherited_cut
from nelc_jax.data.values import Values, is_no_bit
from nelc_jax.io.notes import AS_CATEGORIES, note, quoted, refusal
from nelc_jax.io.spelling import KNOWN_WORDS, WORD_FAMILIES, Spelling, is_bit
from nelc_jax.io.table import Table


def encode_bits(table: Table, roles: Roles, options: Options) -> Dataset:
    """`table` holds the columns that `roles` calls data."""
    values, cut, convention = Values(table, roles, options), None, "binary"
    only_bits = not values.any(is_no_bit)
    is_mix = only_bits and values.span[0] == -1 and values.any(np.logical_not)
    if options.training_cut:
        cut = inherited_cut(values, options.training_cut, only_bits and not is_mix)
    elif options.threshold is not None:
        cut = given_cut(
            values, options.threshold, options.may_be_constant or options.like is not None
        )
    elif not only_bits:
        cut = grey_cut(
            values, are_images=bool(table.sample_shape or options.image_shape is not None)
        )
    elif is_mix:
        raise refusal(
            f"-1 here, but 0 at {values.first(np.logical_not)[1]}. Values must be 0/1 or -1/+1, "
            f"not a mix. With {THRESHOLD_FLAG}, values above T are 1 and the others 0. If one "
            f"marks a missing entry, give it to --missing (missing=). {AS_CATEGORIES}",
            values.first(lambda part: part < 0)[1],
        )
    if only_bits and values.span[0] == -1 and not is_mix:
        note("Values are spins: -1 is read as 0, and +1 as 1.")
        convention = "spin"
    elif only_bits and any(
        map(values.spelling.is_boolean, Head(table, values.spelling).cells(0)[:1])
    ):
        convention = "boolean"
    bits = values.above(cut.threshold if cut else 0)
    dataset = Dataset(bits, convention=convention, _how_read=HowRead(cut))
    if values.spelling.words and cut is None:
        return _with_its_words(dataset, values.columns, values.spelling, options.like)
    return dataset


def _with_its_words(
    dataset: Dataset, columns: Sequence[Sequence[str]], spelling: Spelling, like: RowFormat | None
) -> Dataset:
    """Bits remember words such as y and n: as a convention, or as categories if columns differ."""
    words = spelling.words
    # The first word for each bit.
    spelled = [
        {int(words[cell.lower()]): cell for cell in cells[::-1] if cell.lower() in words}
        for cells in columns
    ]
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
        if not found and not all(map(spelling.is_missing, cells)):
            return bit_symbols("boolean" if any(map(spelling.is_boolean, cells)) else "binary")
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
