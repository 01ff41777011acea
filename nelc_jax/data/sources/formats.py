"""The list of formats, and the choice among a file's tables."""

import math
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from nelc_jax.data.grid import Block, Grid
from nelc_jax.data.limits import check_size
from nelc_jax.data.notes import fault, listing, note
from nelc_jax.data.options import Options
from nelc_jax.data.sources import alignment, excel, frames, hdf5, matlab, npy, unread, vcf
from nelc_jax.data.sources.opening import Entry, File, Format, open_file, parsing
from nelc_jax.data.sources.text import TEXT

# The first format that recognises a file reads it, or else `TEXT`.
_IN_ORDER = npy, frames, hdf5, excel, unread, matlab, vcf, alignment
FORMATS = [kind for module in _IN_ORDER for kind in module.FORMATS]
_BINARY_SUFFIXES = ".npy", ".npz", ".h5", ".hdf5"


class Contents(NamedTuple):
    file: File
    kind: Format
    entries: dict[str, Entry]

    def name_of(self, choice: object) -> str:
        """MATLAB's `s.field` may be given as the path `s/field`."""
        name = str(choice).removeprefix("/")
        return name.replace("/", ".") if self.kind.name.startswith("MATLAB") else name

    def describe(self) -> str:
        """The largest first, if there are too many to list."""
        shapes, most = [(name, entry.shape) for name, entry in self.entries.items()], 40
        if len(shapes) > most:
            shapes.sort(key=lambda named: -math.prod(named[1] or ()))
        sides = ((name, of, " x ".join(map(str, of or ())) or "no matrix") for name, of in shapes)
        return listing((name + f" ({size})" * (of is not None) for name, of, size in sides), most)

    def chosen(self, choice: str | None, how: str = "with --array NAME (array=NAME)") -> Entry:
        """The one that is named, or the only one of its file, group or struct that is a table."""
        entries, noun = self.entries, self.kind.noun
        if "" in entries:
            refuse_array_choice(choice)
            return entries[""]
        names = list(entries) if choice is None else self.named(choice)
        # A sheet has no shape until it is read.
        sides = {name: entries[name].shape for name in names if entries[name].is_data}
        fitting = {name: of for name, of in sides.items() if of is None or math.prod(of) > 1}
        tables = [name for name, of in fitting.items() if not of or math.prod(of) > max(of)]
        is_clear = len(fitting) == len(tables) == 1
        if len(names) != 1 and not is_clear:
            problem = f"it holds several {noun}s" if names else f"it has no {noun} {choice!r}"
            raise fault(f"{problem}. Choose {how} from: {self.describe()}.")
        name = tables[0] if is_clear else names[0]
        others = [other for other in names if other != name]
        note(f"Read the {noun} {name}{f', and not {listing(others)}' * bool(others)}.")
        return entries[name]

    def named(self, choice: str) -> list[str]:
        name = self.name_of(choice)
        within = re.compile(re.escape(name.rstrip("/")) + "[./({]")
        return [name] if name in self.entries else list(filter(within.match, self.entries))

    def opened(self, entry: Entry) -> Grid:
        def guarded(blocks: Iterable[Block]) -> Iterator[Block]:
            with parsing(self.kind.name):
                yield from blocks

        with parsing(self.kind.name):
            grid = entry.open()
        return replace(grid, blocks=guarded(grid.blocks), suffix=self.file.suffix)

    def loaded(self, entry: Entry) -> np.ndarray:
        check_size((math.prod(entry.shape or ()),))
        return self.opened(entry).loaded()

    def grid(self, options: Options) -> Grid:
        """The data, beside any arrays that the caller chose as labels or weights."""
        rest, beside = self._replace(entries=dict(self.entries)), {}
        has_arrays = len(self.entries) > 1 and self.kind.noun == "array"
        for noun, choice in options.chosen_columns.items() if has_arrays else ():
            if (name := self.name_of(choice)) in rest.entries:
                beside[noun] = partial(self.loaded, rest.entries.pop(name))
                note(f"{noun.capitalize()} are from the array {name}.")
            elif not (name.removeprefix("-").isdigit() or options.borrowed):
                raise fault(
                    f"--{noun} ({noun}=) is {name!r}, which is neither an array nor a "
                    f"file. The arrays are {rest.describe()}."
                )
        array = self.file.array
        entry = rest.chosen(None if options.borrowed and not rest.named(array or "") else array)
        check_size(options.shape_as_read(entry.shape or ()))
        return replace(self.opened(entry), beside=beside)


def refuse_array_choice(array: str | None) -> None:
    if array is not None:
        raise fault(f"it has no named arrays, so leave out --array (array={array!r}).")


def _format_of(file: File) -> Format | None:
    return next((kind for kind in FORMATS if kind.recognises(file)), None)


@contextmanager
def contents_of(path: str, options: Options) -> Iterator[Contents]:
    with open_file(path, options.array, _format_of) as file:
        if not file.start:
            raise fault("the file is empty.")
        kind = _format_of(file) or TEXT
        if kind.noun == "table" and file.suffix in _BINARY_SUFFIXES:
            raise fault(f"it does not begin as a {file.suffix} file does: damaged or misnamed.")
        if kind.name == "FASTA" and options.lists_labels:  # Such as ">50K".
            kind = TEXT
        note(f"Format: {kind.name}.")
        with parsing(kind.name):
            entries = kind.entries(file, options)
        if not entries:
            raise fault(f"this {kind.name} file holds no {kind.noun}s.")
        yield Contents(file, kind, entries)
