"""Aligned sequences: a row for each sequence and a column for each site."""

import string
from collections.abc import Iterable

import numpy as np

from nelc_jax.coding import MISSING
from nelc_jax.data.alphabets import ALPHABETS, GAP, Alphabet
from nelc_jax.data.dataset import Dataset
from nelc_jax.data.formats.detection import WITH_INSERTIONS
from nelc_jax.data.formats.sequences import Sequence
from nelc_jax.data.reading import BLOCK_SIZE, Reading, listing, quoted

_BASES, _LEAST_BASES = "ACGTUNX", 0.9
_NO_CATEGORY = MISSING - 1
_INSERTED = (string.ascii_lowercase + ".").encode()
_IS_INSERTED = bytes(byte in _INSERTED for byte in range(256))
_AS_GAPS = str.maketrans("._~", 3 * GAP)


def read_alignment(source: Iterable[Sequence], reading: Reading) -> Dataset:
    if reading.threshold is not None:
        raise reading.error("an alignment holds letters, so leave out --threshold (threshold=).")
    sequences, size = [], 0
    for sequence in source:
        sequences.append(sequence)
        size += len(sequence.letters)
        reading.check_unpacked(size)
    if not sequences:
        raise reading.error("there are no sequences.")
    letters = _aligned(sequences, reading)
    counts = np.zeros(256, np.int64)
    blocks = np.array_split(letters, -(-letters.size // BLOCK_SIZE))
    for block in blocks:
        counts += np.bincount(block.ravel(), minlength=256)
    found = {chr(byte): int(counts[byte]) for byte in np.flatnonzero(counts)}

    alphabet = _alphabet(found, reading)
    table = _code_table(alphabet, found, reading)
    for block in blocks:
        block[...] = table[block]
    if strangers := [letter for letter in found if table[ord(letter)] == _NO_CATEGORY]:
        row, site = divmod(int((letters == _NO_CATEGORY).argmax()), letters.shape[1])
        raise reading.error(
            f"the alphabet {''.join(alphabet.symbols)} lacks {listing(list(map(repr, strangers)))}."
            " Read such a letter as missing with --missing (missing=), or choose other "
            "letters with --alphabet (alphabet=).",
            f"sequence {_called(sequences, row)}, site {site + 1}",
        )
    reading.missing += alphabet.unknown
    names = tuple(sequence.name for sequence in sequences)
    categories = (alphabet.symbols,) * letters.shape[1]
    return Dataset(letters, categories=categories, row_names=names if any(names) else None)


def _called(sequences: list[Sequence], row: int) -> str:
    return quoted(sequences[row].name) if sequences[row].name else f"number {row + 1}"


def _aligned(sequences: list[Sequence], reading: Reading) -> np.ndarray:
    rows = [sequence.letters for sequence in sequences]
    dropped = _has_insertions(rows, reading)
    if dropped:
        inserted = sum(len(row) - row.count(b".") for row in rows)
        rows = [row.translate(None, _INSERTED) for row in rows]
        decide = reading.note if reading.suffix in WITH_INSERTIONS else reading.warn
        decide(
            f"Dropped the insertions, which small letters and dots mark in A2M, A3M and Stockholm: "
            f"{inserted - sum(map(len, rows)):,} letters."
        )
    lengths = np.array(list(map(len, rows)))
    sizes, first, counts = np.unique(lengths, return_index=True, return_counts=True)
    usual = first[np.lexsort((first, -counts, sizes == 0))[0]]
    if (odd := (lengths != lengths[usual]) | (lengths == 0)).any():
        row = int(odd.argmax())
        other = f", but {_called(sequences, usual)} has {lengths[usual]:,}" * bool(lengths[usual])
        raise reading.error(
            f"{_called(sequences, row)} has {lengths[row]:,} sites{' besides insertions' * dropped}"
            f"{other}. The file must be aligned, and whole.",
            f"line {sequences[row].line}",
        )
    reading.check_size((len(rows), len(rows[0])))
    return np.frombuffer(bytearray().join(rows), np.uint8).reshape(len(rows), -1)


def _has_insertions(rows: list[bytes], reading: Reading) -> bool:
    """In plain FASTA small letters are sites too, and a dot is a gap."""
    matches = [len(row.translate(None, _INSERTED)) for row in rows]
    if not any(matches) or matches == list(map(len, rows)):
        return False
    if set("".join(reading.letters or ()).encode()) & set(_INSERTED):
        return False
    is_even, is_named = len(set(map(len, rows))) == 1, reading.suffix in WITH_INSERTIONS
    if len(set(matches)) > 1:
        return is_named and not is_even
    if is_named or not is_even:
        return True
    has_both = any(b"." in row for row in rows) and any(row != row.upper() for row in rows)
    pattern = rows[0].translate(_IS_INSERTED)
    return has_both and all(row.translate(_IS_INSERTED) == pattern for row in rows)


def _alphabet(found: dict[str, int], reading: Reading) -> Alphabet:
    given = reading.alphabet or reading.letters
    if given:
        named = (alphabet for alphabet in ALPHABETS.values() if alphabet.symbols == given)
        return next(named, Alphabet(given))

    def count(letters: str) -> int:
        return sum(found[letter] for letter in found if letter.upper() in letters)

    residues = sum(number for letter, number in found.items() if letter.isalpha())
    name = "rna" if count("U") > count("T") else "dna"
    if count(_BASES) < _LEAST_BASES * residues:
        # Many ambiguous bases still make no protein, which has letters that no base has.
        only_bases = count("".join((_BASES, *ALPHABETS[name].unknown))) == residues
        name = name if only_bases and 2 * count(_BASES) > residues else "protein"
    reading.note(f"The alphabet is {name}, with the gap; --alphabet (alphabet=) chooses another.")
    return ALPHABETS[name]


def _code_table(alphabet: Alphabet, found: dict[str, int], reading: Reading) -> np.ndarray:
    table = np.full(256, _NO_CATEGORY, np.uint8)
    for letter in found:
        symbol = letter if letter in alphabet.symbols else letter.upper().translate(_AS_GAPS)
        if {letter, symbol} & set(reading.missing):
            table[ord(letter)] = MISSING
        elif symbol in alphabet.symbols:
            table[ord(letter)] = alphabet.symbols.index(symbol)
            if symbol != letter:
                reading.note("Small letters were read as capitals, and '.' as the gap.")
        elif symbol in (*alphabet.unknown, "?"):
            table[ord(letter)] = MISSING
    if unknown := [letter for letter in found if table[ord(letter)] == MISSING]:
        reading.note(f"Read as missing: {listing(unknown)}.")
    return table
