"""From a file of any format to a Dataset."""

import io
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path

from nelc_jax.data.dataset import Dataset
from nelc_jax.data.formats.alignment import read_alignment
from nelc_jax.data.formats.containers import (
    array_name,
    choose_array,
    describe_arrays,
    list_arrays,
    open_entry,
)
from nelc_jax.data.formats.detection import Format
from nelc_jax.data.formats.excel import sheet_blocks
from nelc_jax.data.formats.genotypes import at_the_models_sites
from nelc_jax.data.formats.label_files import ATTACH, read_label_array
from nelc_jax.data.formats.opening import open_file
from nelc_jax.data.formats.sequences import (
    are_bare_sequences,
    bare_sequences,
    fasta_sequences,
    stockholm_sequences,
)
from nelc_jax.data.formats.vcf import read_vcf
from nelc_jax.data.reading import Reading
from nelc_jax.data.storage import DESCRIPTION_KEY, open_dataset
from nelc_jax.data.table.reader import read_table, ready_made, rearranged
from nelc_jax.data.text.lines import Line, read_blocks
from nelc_jax.data.text.reader import read_text
from nelc_jax.errors import NelcError


def read_either_way_round(reading: Reading) -> tuple[Dataset, Reading]:
    """New rows may lie as the training file's did, or as in the files that we write."""
    like, turn = reading.like, reading.inherited_turn
    if like is None or turn is None:
        return _read_file(reading), reading
    as_it_lies = replace(reading, notices=[], warnings=[])
    turned = replace(reading, notices=[], warnings=[], transpose=turn[0], column_axis=turn[1])
    first = _attempt(as_it_lies)
    fits = isinstance(first, Dataset) and first.columns == like.columns
    if isinstance(first, Dataset) and fits:
        has_the_names = first.column_names and {*first.column_names} == {*(like.column_names or ())}
        if has_the_names or first.rows != like.columns:
            return first, as_it_lies
    second = _attempt(turned)
    if isinstance(second, Dataset) and second.columns == like.columns:
        if fits and not (second.column_names and like.column_names):
            turned.warn(
                "It fits the model both ways round, and was turned as the training file was. "
                "--no-transpose (transpose=False) reads it as it lies."
            )
        return second, turned
    if isinstance(first, NelcError):
        raise first
    if isinstance(second, NelcError) and not fits and first.rows == like.columns:
        raise second
    return first, as_it_lies


def _attempt(reading: Reading) -> Dataset | NelcError:
    try:
        return _read_file(reading)
    except NelcError as error:
        return error


def _read_file(reading: Reading) -> Dataset:
    with open_file(reading) as (stream, kind):
        reading.note(f"Format: {kind}.")
        if kind == "Excel":
            return read_text(sheet_blocks(stream, reading), reading)
        if kind not in ("text", "FASTA", "Stockholm", "VCF"):
            return _read_arrays(stream, kind, reading)
        reading.refuse_array_choice()
        # MMseqs2 ends each alignment with a zero byte.
        return _read_lines(read_blocks(stream, reading, "\0" * (kind == "FASTA")), kind, reading)


def _read_lines(blocks: Iterator[Line], kind: Format, reading: Reading) -> Dataset:
    if kind == "VCF":
        return at_the_models_sites(rearranged(read_vcf(blocks, reading), reading), reading)
    sequences_in = stockholm_sequences if kind == "Stockholm" else fasta_sequences
    if kind == "text":
        first = next(blocks, Line(1, ""))
        blocks, sequences_in = chain([first], blocks), bare_sequences
        if not are_bare_sequences(first, reading):
            return read_text(blocks, reading)
    return rearranged(read_alignment(sequences_in(blocks, reading), reading), reading)


def _read_arrays(stream: io.BufferedReader, kind: Format, reading: Reading) -> Dataset:
    entries = list_arrays(stream, kind, reading)
    if DESCRIPTION_KEY in entries:
        return ready_made(open_dataset(Path(reading.source).expanduser()), reading)
    beside, several = {}, len(entries) > 1
    for noun, role in (("labels", "label_column"), ("weights", "weight_column")):
        name = array_name(getattr(reading, role), kind)
        if getattr(reading, role) is None or not several:
            continue
        if name in entries:
            beside[noun] = entries.pop(name)
            setattr(reading, role, None)
            reading.note(f"{noun.capitalize()} are from the array {name}.")
        elif not name.removeprefix("-").isdigit():
            raise reading.error(
                f"--{noun} ({noun}=) is {name!r}, which is neither an array nor a "
                f"file. The arrays are {describe_arrays(entries)}."
            )
    dataset = read_table(open_entry(choose_array(entries, kind, reading), kind, reading), reading)
    for noun, entry in beside.items():
        dataset = ATTACH[noun](dataset, read_label_array(entry, kind, reading, noun), reading)
    return dataset
