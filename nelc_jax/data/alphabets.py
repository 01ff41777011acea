"""The alphabets of biological sequences, and the letters that stand for an unknown residue."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from nelc_jax.coding import MOST_CATEGORIES
from nelc_jax.data.spelling import symbol_of
from nelc_jax.errors import NelcError

GAP = "-"
FASTA_SUFFIXES = ".fasta", ".fa", ".fas", ".afa"
_AMBIGUOUS_BASES = "RYSWKMBDHV"


class Alphabet(NamedTuple):
    symbols: tuple[str, ...]
    unknown: tuple[str, ...] = ()  # read as missing


ALPHABETS = {
    "protein": Alphabet(tuple(GAP + "ACDEFGHIKLMNPQRSTVWY"), tuple("XBZJUO")),
    "dna": Alphabet(tuple(GAP + "ACGT"), tuple("NX" + _AMBIGUOUS_BASES)),
    "rna": Alphabet(tuple(GAP + "ACGU"), tuple("NX" + _AMBIGUOUS_BASES)),
}


def chosen_alphabet(choice: Any) -> Alphabet:
    """From a name, symbols with commas between them, or a list of symbols."""
    if isinstance(choice, str) and choice.lower() in ALPHABETS:
        return ALPHABETS[choice.lower()]
    cells = choice.split(",") if isinstance(choice, str) else choice
    symbols = tuple(map(symbol_of, cells)) if isinstance(cells, Iterable) else ()
    if not (2 <= len(set(symbols)) == len(symbols) <= MOST_CATEGORIES and all(symbols)):
        raise NelcError(
            f"--alphabet (alphabet=) is {', '.join(ALPHABETS)}, or 2 to {MOST_CATEGORIES} "
            f"different symbols such as 0,1,2; not {choice!r}."
        )
    return Alphabet(symbols)


def shared_letters(categories: Sequence[tuple[str, ...]] | None) -> tuple[str, ...] | None:
    """The symbols, if all columns have the same ones and each is a character."""
    if not categories or len(set(categories)) > 1:
        return None
    return categories[0] if all(len(symbol) == 1 for symbol in categories[0]) else None
