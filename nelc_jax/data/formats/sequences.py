"""The named sequences in a file of FASTA, A2M, A3M, Stockholm or bare lines."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from nelc_jax.data.reading import Reading, quoted
from nelc_jax.data.text.lines import Line, filled_lines

# HH-suite keeps the secondary structure and the like among the sequences.
_ANNOTATION = re.compile(r"(ss_(pred|conf|dssp)|sa_dssp|aa_(dssp|pred))\b")
_CONSENSUS = re.compile(r"(Consensus|\S*_consensus)\b")
_LEAST_BARE_SITES = 10


class Sequence(NamedTuple):
    line: int
    name: str
    letters: bytes


def _letters(text: str, line: int, reading: Reading) -> bytes:
    letters = "".join(text.split())
    if not letters.isascii():
        raise reading.error(f"{quoted(text)} is no sequence.", f"line {line}")
    return letters.encode()


def fasta_sequences(blocks: Iterable[Line], reading: Reading) -> Iterator[Sequence]:
    for sequence in _fasta_records(blocks, reading):
        is_consensus = reading.suffix == ".a3m" and _CONSENSUS.match(sequence.name)
        if is_consensus or _ANNOTATION.match(sequence.name):
            reading.note(f"Skipped the annotation {sequence.name.split()[0]}.")
        else:
            yield sequence


def _fasta_records(blocks: Iterable[Line], reading: Reading) -> Iterator[Sequence]:
    start, name, letters = 0, "", bytearray()
    for number, text in filled_lines(blocks):
        if text.startswith(">"):
            if start:
                yield Sequence(start, name, bytes(letters))
            start, name, letters = number, text[1:].strip(), bytearray()
        elif start and not text.startswith(("#", ";")):
            letters += _letters(text, number, reading)
            reading.check_unpacked(len(letters))
    yield Sequence(start, name, bytes(letters))


def stockholm_sequences(blocks: Iterable[Line], reading: Reading) -> Iterator[Sequence]:
    """A sequence may go on in later blocks, under the same name."""
    found: dict[str, tuple[int, bytearray]] = {}
    has_ended, size, reference = False, 0, bytearray()
    for number, text in filled_lines(blocks):
        if text.startswith("#"):
            if text.split()[:2] == ["#=GC", "RF"]:
                reference += _letters(text.split()[-1], number, reading)
            continue
        if has_ended:
            raise reading.error(
                "a second alignment begins here. Put one in a file of its own, as esl-afetch does.",
                f"line {number}",
            )
        has_ended = text == "//"
        if not has_ended:
            name, *parts = text.split()
            letters = _letters("".join(parts), number, reading)
            found.setdefault(name, (number, bytearray()))[1].extend(letters)
            size += len(letters)
            reading.check_unpacked(size)
    if not has_ended:
        raise reading.error("it lacks the line // that ends an alignment, so it may be cut short.")
    _dot_the_insertions([letters for _, letters in found.values()], reference)
    return (Sequence(line, name, bytes(letters)) for name, (line, letters) in found.items())


def _dot_the_insertions(rows: list[bytearray], reference: bytearray) -> None:
    """jackhmmer writes their gaps as dashes, and marks their columns in the line RF."""
    inserted = np.flatnonzero(np.isin(np.frombuffer(reference, np.uint8), list(b".-")))
    if any(len(row) != len(reference) for row in rows) or not len(inserted):
        return
    views = [np.frombuffer(row, np.uint8) for row in rows]
    if all(part == part.lower() for part in (view[inserted].tobytes() for view in views)):
        for view in views:
            view[inserted[view[inserted] == ord("-")]] = ord(".")


def are_bare_sequences(block: Line, reading: Reading) -> bool:
    """Whether each line is a sequence with no name, and not a word in a table of one column."""
    lines = block.text.split(maxsplit=3)[:3]
    if not lines or not block.text.lstrip().startswith(f"{lines[0]}\n"):
        return False
    if reading.letters:
        pattern = f"[.{re.escape(''.join((*reading.letters, *reading.missing)))}?]{{2,}}"
    elif reading.categorical:
        return False
    else:
        pattern = f"(?=.*[A-Z])[-.A-Z]{{{_LEAST_BARE_SITES},}}"
    is_single = reading.like is not None and reading.like.columns == 1
    return not is_single and all(re.fullmatch(pattern, line) for line in lines)


def bare_sequences(blocks: Iterable[Line], reading: Reading) -> Iterator[Sequence]:
    reading.note("Each line is a sequence.")
    for number, text in filled_lines(blocks):
        if not text.startswith("#"):
            yield Sequence(number, "", _letters(text, number, reading))
