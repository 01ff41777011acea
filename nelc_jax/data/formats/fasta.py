"""Aligned sequences in FASTA: a row for each sequence and a column for each site."""

import io
from collections.abc import Iterator

import numpy as np

from nelc_jax.coding import MISSING
from nelc_jax.data.alphabets import ALPHABETS, GAP, Alphabet, shared_letters
from nelc_jax.data.dataset import Dataset
from nelc_jax.data.reading import BLOCK_SIZE, Reading, listing, quoted
from nelc_jax.data.text.lines import read_blocks

_BASES, _LEAST_BASES = "ACGTUNX", 0.9
_NO_CATEGORY = MISSING - 1


def read_fasta(stream: io.BufferedReader, reading: Reading) -> Dataset:
    if reading.label_column is not None or reading.weight_column is not None:
        raise reading.error("an alignment has no column of labels or weights. Give them as a file.")
    if reading.threshold is not None:
        raise reading.error("an alignment holds letters, so leave out --threshold (threshold=).")
    names: list[str] = []
    joined, length = bytearray(), 0
    for line, name, sequence in _records(stream, reading):
        length = length or len(sequence)
        if not sequence or len(sequence) != length:
            first = f", but {quoted(names[0])} has {length:,}" if names else ""
            raise reading.error(
                f"{quoted(name)} has {len(sequence):,} sites{first}. The sequences must be "
                "aligned, and the file whole.",
                f"line {line}",
            )
        names.append(name)
        reading.check_size((len(names), length))
        joined += sequence.encode("ascii")
    letters = np.frombuffer(joined, np.uint8).reshape(len(names), length)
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
        row, site = divmod(int((letters == _NO_CATEGORY).argmax()), length)
        raise reading.error(
            f"the alphabet {''.join(alphabet.symbols)} lacks {listing(list(map(repr, strangers)))}."
            " Read such a letter as missing with --missing (missing=), or choose another "
            "--alphabet (alphabet=).",
            f"sequence {quoted(names[row])}, site {site + 1}",
        )
    reading.missing += alphabet.unknown
    return Dataset(letters, categories=(alphabet.symbols,) * length, row_names=tuple(names))


def _records(stream: io.BufferedReader, reading: Reading) -> Iterator[tuple[int, str, str]]:
    """Each sequence after its line number and its name."""
    start, name = 0, ""
    parts: list[str] = []
    for block in read_blocks(stream, reading):
        for number, text in enumerate(block.text.split("\n"), block.number):
            text = text.strip()
            if text.startswith(">"):
                if start:
                    yield start, name, "".join(parts)
                start, name, parts = number, text[1:].strip(), []
            elif start and not text.startswith(("#", ";")):
                parts.append("".join(text.split()))
                if not parts[-1].isascii():
                    raise reading.error(f"{quoted(text)} is no sequence.", f"line {number}")
    yield start, name, "".join(parts)


def _alphabet(found: dict[str, int], reading: Reading) -> Alphabet:
    given = reading.alphabet or shared_letters(reading.like and reading.like.categories)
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
        symbol = letter if letter in alphabet.symbols else letter.upper().replace(".", GAP)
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
