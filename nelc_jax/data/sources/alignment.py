"""Aligned sequences, in FASTA, A2M, A3M, Stockholm or bare lines: a row for each."""

import re
import string
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from nelc_jax.coding import MISSING
from nelc_jax.data.grid import Grid, coded_grid
from nelc_jax.data.how_read import HowRead
from nelc_jax.data.limits import BLOCK_SIZE, check_size, check_unpacked
from nelc_jax.data.notes import fault, listing, note, quoted
from nelc_jax.data.options import Options
from nelc_jax.data.sources.lines import Line, filled_lines, read_blocks
from nelc_jax.data.sources.opening import File, text_format
from nelc_jax.data.spelling import ALPHABETS, FASTA_SUFFIXES, GAP, Alphabet

_WITH_INSERTIONS = ".a2m", ".a3m"
# A name after any comments, and then a line of letters: a table's header may begin with ">".
_FASTA = rb"\s*+([#;][^\r\n]*+\s*+)*+>[^\r\n]*+\s*+(>|$|[-.*?A-Za-z][^,;|\t\r\n]*+\t*+([\r\n]|$))"
# HH-suite keeps the secondary structure and the like among the sequences.
_ANNOTATION = re.compile(r"(ss_(pred|conf|dssp)|sa_dssp|aa_(dssp|pred))\b")
_CONSENSUS = re.compile(r"(Consensus|\S*_consensus)\b")
_LEAST_BARE_SITES = 10
_BASES, _LEAST_BASES = "ACGTUNX", 0.9
_NO_CATEGORY = MISSING - 1
_INSERTED = (string.ascii_lowercase + ".").encode()
_IS_INSERTED = bytes(byte in _INSERTED for byte in range(256))
_AS_GAPS = str.maketrans("._~", 3 * GAP)


class Sequence(NamedTuple):
    line: int
    name: str
    letters: bytes


def _letters(text: str, line: int) -> bytes:
    letters = "".join(text.split())
    if not letters.isascii():
        raise fault(f"{quoted(text)} is no sequence.", f"line {line}")
    return letters.encode()


def _is_fasta(file: File) -> bool:
    is_named = file.suffix in (*FASTA_SUFFIXES, *_WITH_INSERTIONS)
    return (is_named and file.begins_as(rb"\s*+>")) or file.begins_as(_FASTA)


def _fasta(file: File, options: Options) -> Grid:
    sequences, size = [], 0
    # MMseqs2 ends each alignment with a zero byte.
    for sequence in _fasta_records(read_blocks(file, options.encoding, True, litter="\0")):
        is_consensus = file.suffix == ".a3m" and _CONSENSUS.match(sequence.name)
        if is_consensus or _ANNOTATION.match(sequence.name):
            note(f"Skipped the annotation {sequence.name.split()[0]}.")
        else:
            sequences.append(sequence)
            check_unpacked(size := size + len(sequence.letters))
    return _grid(sequences, options, is_named=file.suffix in _WITH_INSERTIONS)


def _fasta_records(blocks: Iterable[Line]) -> Iterator[Sequence]:
    start, name, letters = 0, "", bytearray()
    for number, text in filled_lines(blocks):
        if text.startswith(">"):
            if start:
                yield Sequence(start, name, bytes(letters))
            start, name, letters = number, text[1:].strip(), bytearray()
        elif start and not text.startswith(("#", ";")):
            letters += _letters(text, number)
            check_unpacked(len(letters))
    yield Sequence(start, name, bytes(letters))


def _stockholm(file: File, options: Options) -> Grid:
    """A sequence may go on in later blocks, under the same name."""
    found: dict[str, tuple[int, bytearray]] = {}
    has_ended, size, reference = False, 0, bytearray()
    for number, text in filled_lines(read_blocks(file, options.encoding, has_names=True)):
        if text.startswith("#"):
            if text.split()[:2] == ["#=GC", "RF"]:
                reference += _letters(text.split()[-1], number)
            continue
        if has_ended:
            raise fault(
                "a second alignment begins here. Put one in a file of its own, as esl-afetch does.",
                f"line {number}",
            )
        has_ended = text == "//"
        if not has_ended:
            name, *parts = text.split()
            letters = _letters("".join(parts), number)
            found.setdefault(name, (number, bytearray()))[1].extend(letters)
            check_unpacked(size := size + len(letters))
    if not has_ended:
        raise fault("it lacks the line // that ends an alignment, so it may be cut short.")
    is_marked = _dot_the_insertions([letters for _, letters in found.values()], reference)
    sequences = [Sequence(line, name, bytes(letters)) for name, (line, letters) in found.items()]
    return _grid(sequences, options, is_marked=is_marked)


def _dot_the_insertions(rows: list[bytearray], reference: bytearray) -> bool:
    """Whether the line RF marks any. jackhmmer writes their gaps as dashes."""
    inserted = np.flatnonzero(np.isin(np.frombuffer(reference, np.uint8), list(b".-")))
    if any(len(row) != len(reference) for row in rows):
        return False
    views = [np.frombuffer(row, np.uint8) for row in rows]
    if not b"".join(view[inserted].tobytes() for view in views).islower():
        return False
    for view in views:
        view[inserted[view[inserted] == ord("-")]] = ord(".")
    return True


def are_bare_sequences(block: Line, options: Options) -> bool:
    """Whether each line is a sequence with no name, and not a word in a table of one column."""
    lines = block.text.split(maxsplit=3)[:3]
    if not lines or not block.text.lstrip().startswith(f"{lines[0]}\n"):
        return False
    if options.letters:
        pattern = f"[.{re.escape(''.join((*options.letters, *options.spelling.marks)))}?]{{2,}}"
    elif options.wants_categories:
        return False
    else:
        pattern = f"(?=.*[A-Z])[-.A-Z]{{{_LEAST_BARE_SITES},}}"
    is_single = options.like is not None and options.like.columns == 1
    return not is_single and all(re.fullmatch(pattern, line) for line in lines)


def bare_sequences(blocks: Iterable[Line], options: Options) -> Grid:
    note("Each line is a sequence.")
    sequences, size = [], 0
    for number, text in filled_lines(blocks):
        if not text.startswith("#"):
            sequences.append(Sequence(number, "", _letters(text, number)))
            check_unpacked(size := size + len(text))
    return _grid(sequences, options)


def _grid(
    sequences: list[Sequence], options: Options, is_named: bool = False, is_marked: bool = False
) -> Grid:
    """The file's name may say that it has insertions, or a line may mark them."""
    if options.threshold is not None:
        raise fault("an alignment holds letters, so leave out --threshold (threshold=).")
    if not sequences:
        raise fault("there are no sequences.")
    rows = [sequence.letters for sequence in sequences]
    if dropped := _has_insertions(rows, options, is_named, is_marked):
        inserted = sum(len(row) - row.count(b".") for row in rows)
        rows = [row.translate(None, _INSERTED) for row in rows]
        note(
            f"Dropped the insertions, which small letters and dots mark in A2M, A3M and Stockholm: "
            f"{inserted - sum(map(len, rows)):,} letters.",
            is_warning=not is_named,
        )
    letters = _aligned(rows, sequences, dropped)
    counts = np.zeros(256, np.int64)
    blocks = np.array_split(letters, -(-letters.size // BLOCK_SIZE))
    for block in blocks:
        counts += np.bincount(block.ravel(), minlength=256)
    found = {chr(byte): int(counts[byte]) for byte in np.flatnonzero(counts)}

    alphabet = _alphabet(found, options)
    table = _code_table(alphabet, found, options.spelling.marks)
    for block in blocks:
        block[...] = table[block]
    if strangers := [letter for letter in found if table[ord(letter)] == _NO_CATEGORY]:
        row, site = divmod(int((letters == _NO_CATEGORY).argmax()), letters.shape[1])
        raise fault(
            f"the alphabet {''.join(alphabet.symbols)} lacks {listing(list(map(repr, strangers)))}."
            " Read such a letter as missing with --missing (missing=), or choose other "
            "letters with --alphabet (alphabet=).",
            f"sequence {_called(sequences, row)}, site {site + 1}",
        )
    names = tuple(sequence.name for sequence in sequences)
    return coded_grid(
        letters,
        (alphabet.symbols,) * letters.shape[1],
        row_names=names if any(names) else None,
        how_read=HowRead(missing=alphabet.unknown),
    )


def _called(sequences: list[Sequence], row: int) -> str:
    return quoted(sequences[row].name) if sequences[row].name else f"number {row + 1}"


def _aligned(rows: list[bytes], sequences: list[Sequence], dropped: bool) -> np.ndarray:
    lengths = np.array(list(map(len, rows)))
    sizes, first, counts = np.unique(lengths, return_index=True, return_counts=True)
    usual = first[np.lexsort((first, -counts, sizes == 0))[0]]
    if (odd := (lengths != lengths[usual]) | (lengths == 0)).any():
        row = int(odd.argmax())
        other = f", but {_called(sequences, usual)} has {lengths[usual]:,}" * bool(lengths[usual])
        raise fault(
            f"{_called(sequences, row)} has {lengths[row]:,} sites{' besides insertions' * dropped}"
            f"{other}. The file must be aligned, and whole.",
            f"line {sequences[row].line}",
        )
    check_size((len(rows), len(rows[0])))
    return np.frombuffer(bytearray().join(rows), np.uint8).reshape(len(rows), -1)


def _has_insertions(rows: list[bytes], options: Options, is_named: bool, is_marked: bool) -> bool:
    """In plain FASTA small letters are sites too, and a dot is a gap."""
    matches = [len(row.translate(None, _INSERTED)) for row in rows]
    if not any(matches) or matches == list(map(len, rows)):
        return False
    if set("".join(options.letters or ()).encode()) & set(_INSERTED):
        return False
    is_even = len(set(map(len, rows))) == 1
    if len(set(matches)) > 1:
        return is_named and not is_even
    if is_named or not is_even:
        return True
    has_both = any(b"." in row for row in rows) and any(row != row.upper() for row in rows)
    pattern = rows[0].translate(_IS_INSERTED)
    return (is_marked or has_both) and all(row.translate(_IS_INSERTED) == pattern for row in rows)


def _alphabet(found: dict[str, int], options: Options) -> Alphabet:
    if given := options.symbols.symbols or options.letters:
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
    note(f"The alphabet is {name}, with the gap; --alphabet (alphabet=) chooses another.")
    return ALPHABETS[name]


def _code_table(alphabet: Alphabet, found: dict[str, int], marks: tuple[str, ...]) -> np.ndarray:
    table = np.full(256, _NO_CATEGORY, np.uint8)
    for letter in found:
        symbol = letter if letter in alphabet.symbols else letter.upper().translate(_AS_GAPS)
        if {letter, symbol} & set(marks):
            table[ord(letter)] = MISSING
        elif symbol in alphabet.symbols:
            table[ord(letter)] = alphabet.symbols.index(symbol)
            if symbol != letter:
                note("Small letters were read as capitals, and '.' as the gap.")
        elif symbol in (*alphabet.unknown, "?"):
            table[ord(letter)] = MISSING
    if unknown := [letter for letter in found if table[ord(letter)] == MISSING]:
        note(f"Read as missing: {listing(unknown)}.")
    return table


FORMATS = [
    text_format("Stockholm", lambda file: file.begins_as(rb"\s*+# ?STOCKHOLM"), _stockholm),
    text_format("FASTA", _is_fasta, _fasta),
]
