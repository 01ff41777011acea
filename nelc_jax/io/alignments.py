"""Aligned sequences, in FASTA, A2M, A3M, Stockholm or bare lines: a row for each."""

import re
import string
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from nelc_jax.io.notes import listing, note, quoted, refusal
from nelc_jax.io.table import BLOCK_SIZE, TEXT, Hints, Table, check_size


class Alphabet(NamedTuple):
    symbols: tuple[str, ...]
    unknown: tuple[str, ...] = ()  # Read as missing.


ALPHABETS = {
    "protein": Alphabet(tuple("-ACDEFGHIKLMNPQRSTVWY"), tuple("XBZJUO")),
    "dna": Alphabet(tuple("-ACGT"), tuple("NXRYSWKMBDHV")),
    "rna": Alphabet(tuple("-ACGU"), tuple("NXRYSWKMBDHV")),
}
FASTA_SUFFIXES = ".fasta", ".fa", ".fas", ".afa"
_WITH_INSERTIONS = ".a2m", ".a3m"
# A name after any comments, and then a line of letters: a table's header may begin with ">".
_FASTA = re.compile(r"\s*+([#;].*+\s*+)*+>.*+\s*+(>|$|[-.*?A-Za-z][^,;|\t\n]*+\t*+\n)")
_OTHER_ALIGNMENT = re.compile(
    r"(CLUSTAL|MUSCLE) .*\n\s*\n| *\d+ +\d+ *\n(\S+ +|.{10})[-.?A-Za-z]{10}"
)
# HH-suite keeps the secondary structure and the like among the sequences.
_ANNOTATION = re.compile(r"(ss_(pred|conf|dssp)|sa_dssp|aa_(dssp|pred))\b")
_CONSENSUS = re.compile(r"(Consensus|\S*_consensus)\b")
_BASES = "ACGTUNX"
_INSERTED = (string.ascii_lowercase + ".").encode()
_IS_INSERTED = bytes(byte in _INSERTED for byte in range(256))
_AS_GAPS = str.maketrans("._~", "---")

_Lines = Iterable[tuple[int, str]]  # Those that are not blank, with their numbers.


class _Sequence(NamedTuple):
    line: int
    name: str
    letters: bytearray


def read_alignment(start: str, lines: Iterator[str], suffix: str, hints: Hints) -> Table | None:
    """Read an alignment. If the text is none, return None without using up a line."""
    filled = ((at, text) for at, line in enumerate(lines, 1) if (text := line.strip()))
    is_named = suffix in (*FASTA_SUFFIXES, *_WITH_INSERTIONS) and start.lstrip().startswith(">")
    is_marked = False
    if re.match(r"\s*# ?STOCKHOLM", start):
        note("Format: Stockholm.")
        sequences, is_marked = _stockholm(filled)
    elif is_named or _FASTA.match(start):
        note("Format: FASTA.")
        sequences = _fasta(filled, suffix)
    elif _OTHER_ALIGNMENT.match(start):
        raise refusal(
            "Clustal and PHYLIP are not read. With HMMER: esl-reformat afa FILE > x.fasta"
        )
    elif _are_bare_sequences(start, hints):
        note("Format: a sequence on each line.")
        sequences = [_Sequence(at, "", _letters(text, at)) for at, text in filled if text[0] != "#"]
    else:
        return None
    return _table(sequences, hints, suffix in _WITH_INSERTIONS, is_marked)


def _letters(text: str, line: int) -> bytearray:
    letters = "".join(text.split())
    if not letters.isascii():
        raise refusal(f"{quoted(text)} is no sequence.", f"line {line}")
    return bytearray(letters, "ascii")


def _fasta(lines: _Lines, suffix: str) -> list[_Sequence]:
    sequences: list[_Sequence] = []
    for number, text in lines:
        if text.startswith(">"):
            sequences.append(_Sequence(number, text[1:].strip(), bytearray()))
        elif sequences and not text.startswith(("#", ";")):
            sequences[-1].letters.extend(_letters(text, number))
    notes = {
        name
        for _, name, _ in sequences
        if _ANNOTATION.match(name) or (suffix == ".a3m" and _CONSENSUS.match(name))
    }
    for name in sorted(notes):
        note(f"Skipped the annotation {name.split()[0]}.")
    return [sequence for sequence in sequences if sequence.name not in notes]


def _stockholm(lines: _Lines) -> tuple[list[_Sequence], bool]:
    """The sequences, which may go on in later blocks, and whether the line RF marks insertions."""
    found: dict[str, _Sequence] = {}
    has_ended, reference = False, bytearray()
    for number, text in lines:
        name, *parts = text.split()
        if (name, *parts[:1]) == ("#=GC", "RF"):
            reference += _letters(parts[-1], number)
        elif text.startswith("#"):
            continue
        elif has_ended:
            problem = (
                "a second alignment begins here. Put one in a file of its own, as esl-afetch does."
            )
            raise refusal(problem, f"line {number}")
        elif not (has_ended := text == "//"):
            sequence = found.setdefault(name, _Sequence(number, name, bytearray()))
            sequence.letters.extend(_letters("".join(parts), number))
    if not has_ended:
        raise refusal("it lacks the line // that ends an alignment, so it may be cut short.")
    rows = [np.frombuffer(sequence.letters, np.uint8) for sequence in found.values()]
    inserted = np.flatnonzero(np.isin(np.frombuffer(reference, np.uint8), list(b".-")))
    fits = all(len(row) == len(reference) for row in rows)
    is_marked = fits and b"".join(row[inserted].tobytes() for row in rows).islower()
    for row in rows if is_marked else ():  # jackhmmer writes the insertions' gaps as dashes.
        row[inserted[row[inserted] == ord("-")]] = ord(".")
    return list(found.values()), is_marked


def _are_bare_sequences(start: str, hints: Hints) -> bool:
    """Whether each line is a sequence with no name, and not a word in a table of one column."""
    lines = [line.strip() for line in start.strip().split("\n", 3)[:3] if line.strip()]
    if hints.letters and hints.model_columns != 1:
        pattern = f"[.{re.escape(''.join((*hints.letters, *hints.spelling.marks)))}?]{{2,}}"
    elif hints.values == "categories":
        return False
    else:
        pattern = "(?=.*[A-Z])[-.A-Z]{10,}"
    return bool(lines) and all(re.fullmatch(pattern, line) for line in lines)


def _table(sequences: list[_Sequence], hints: Hints, is_named: bool, is_marked: bool) -> Table:
    """Make a table of sequences, without the insertions that the file's name or a line marks."""
    if hints.values == "numbers":
        raise refusal("an alignment holds letters, so leave out `threshold=`.")
    if not sequences:
        raise refusal("there are no sequences.")
    rows = [sequence.letters for sequence in sequences]
    if dropped := _has_insertions(rows, hints, is_named, is_marked):
        rows = [row.translate(None, _INSERTED) for row in rows]
        note("Dropped the insertions, which small letters and dots mark.", is_warning=not is_named)
    letters = _aligned(rows, sequences, " besides insertions" if dropped else "")
    blocks = np.array_split(letters, -(-letters.size // BLOCK_SIZE))
    counts = np.sum([np.bincount(block.ravel(), minlength=128) for block in blocks], 0)
    found = {chr(byte): int(counts[byte]) for byte in np.flatnonzero(counts)}
    alphabet = _alphabet(found, hints)
    symbols = {letter: _symbol(letter, alphabet, hints) for letter in found}
    if strangers := [letter for letter in found if symbols[letter] not in (*alphabet.symbols, "")]:
        row, site = divmod(
            int(np.isin(letters, list(map(ord, strangers))).argmax()), letters.shape[1]
        )
        raise refusal(
            f"the alphabet {''.join(alphabet.symbols)} lacks {listing(map(repr, strangers))}. Read "
            "such a letter as missing with `missing=`, or choose other letters with "
            "`alphabet=`.",
            f"sequence {_called(sequences, row)}, site {site + 1}",
        )
    if unknown := [letter for letter in found if not symbols[letter]]:
        note(f"Read as missing: {listing(unknown)}.")
    names = tuple(sequence.name for sequence in sequences)
    return Table(
        letters,
        np.array([symbols.get(chr(byte), "") for byte in range(128)], TEXT),
        is_text=True,
        row_names=names if any(names) else None,
        categories=dict.fromkeys(range(letters.shape[1]), alphabet.symbols),
        missing=alphabet.unknown,
        is_all_data=True,
    )


def _called(sequences: list[_Sequence], row: int) -> str:
    return quoted(sequences[row].name) if sequences[row].name else f"number {row + 1}"


def _aligned(rows: list[bytearray], sequences: list[_Sequence], counting: str) -> np.ndarray:
    lengths = np.array(list(map(len, rows)))
    sizes, first, counts = np.unique(lengths, return_index=True, return_counts=True)
    usual = first[np.lexsort((first, -counts, sizes == 0))[0]]
    if (odd := (lengths != lengths[usual]) | (lengths == 0)).any():
        row = int(odd.argmax())
        other = (
            f", but {_called(sequences, usual)} has {lengths[usual]:,}" if lengths[usual] else ""
        )
        raise refusal(
            f"{_called(sequences, row)} has {lengths[row]:,} sites{counting}{other}. The file must "
            "be aligned, and whole.",
            f"line {sequences[row].line}",
        )
    check_size((len(rows), len(rows[0])))
    return np.frombuffer(b"".join(rows), np.uint8).reshape(len(rows), -1)


def _has_insertions(rows: list[bytearray], hints: Hints, is_named: bool, is_marked: bool) -> bool:
    """Tell A2M and A3M from plain FASTA, where small letters are sites and a dot is a gap."""
    matches = [len(row.translate(None, _INSERTED)) for row in rows]
    if not any(matches) or matches == list(map(len, rows)):
        return False
    if set("".join(hints.letters or ()).encode()) & set(_INSERTED):
        return False
    is_even = len(set(map(len, rows))) == 1
    if len(set(matches)) > 1:
        return is_named and not is_even
    if is_named or not is_even:
        return True
    has_both = any(b"." in row for row in rows) and any(row != row.upper() for row in rows)
    pattern = rows[0].translate(_IS_INSERTED)
    return (is_marked or has_both) and all(row.translate(_IS_INSERTED) == pattern for row in rows)


def _alphabet(found: dict[str, int], hints: Hints) -> Alphabet:
    if hints.letters:
        named = (alphabet for alphabet in ALPHABETS.values() if alphabet.symbols == hints.letters)
        return next(named, Alphabet(hints.letters))

    def count(letters: str) -> int:
        return sum(found[letter] for letter in found if letter.upper() in letters)

    residues = count(string.ascii_uppercase)
    name = "rna" if count("U") > count("T") else "dna"
    # Many ambiguous bases still make no protein, which has letters that no base has.
    only_bases = count("".join((_BASES, *ALPHABETS[name].unknown))) == residues
    if count(_BASES) < 0.9 * residues and not (only_bases and 2 * count(_BASES) > residues):
        name = "protein"
    note(f"The alphabet is {name}, with the gap; `alphabet=` chooses another.")
    return ALPHABETS[name]


def _symbol(letter: str, alphabet: Alphabet, hints: Hints) -> str:
    """Small letters are read as capitals and dots as the gap. A missing entry is empty."""
    symbol = letter if letter in alphabet.symbols else letter.upper().translate(_AS_GAPS)
    is_unknown = symbol in (*alphabet.unknown, "?") and symbol not in alphabet.symbols
    return "" if is_unknown or {letter, symbol} & set(hints.spelling.marks) else symbol
