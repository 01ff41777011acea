"""Making each row a sample: choosing the axis, transposing, and unpacking bits such as 010?11."""

import math
import re
from collections import Counter
from dataclasses import replace

import numpy as np

from nelc_jax.coding import MOST_CATEGORIES
from nelc_jax.data.columns import ColumnFinder, Head, has_index
from nelc_jax.data.dataset import samples_of_variables
from nelc_jax.data.options import Options, is_a_name
from nelc_jax.io.memory import names_as_index
from nelc_jax.io.notes import note, ragged_row, refusal, warn
from nelc_jax.io.spelling import KNOWN_WORDS, as_row_names, in_natural_order, plain_text
from nelc_jax.io.table import ENOUGH_ROWS, FIRST_ROWS, TEXT, Table, check_size, check_values

# The formats of IMPUTE, SHAPEIT and PLINK, and how many columns may describe a site in each.
SITES_ON_LINES = {".hap": 5, ".haps": 5, ".traw": 6}
_TOY_COLUMNS = 8  # So few are no recording, however few the rows are.
_MOST_OUTER = 12

_LONGEST_NUMBER = 3


def with_axes(options: Options, table: Table, suffix: str = "") -> Options:
    """Settle the axes that the caller left open, by the format or as in the training file."""
    expected = options.expected
    if expected is None and suffix in SITES_ON_LINES and not options.is_told_its_axes:
        return replace(options, transpose=True)
    if expected is None or not options.may_transpose:
        return options
    before, names = expected.how_read, set(map(plain_text, expected.column_names or ()))
    turned = replace(
        options,
        transpose=before.transpose,
        column_axis=before.column_axis,
        time_axis=before.time_axis if options.is_ordered else None,
    )
    if (axes := table.cells.ndim) != 2:
        fits = all(-axes <= (axis or 0) < axes for axis in (before.column_axis, before.time_axis))
        if before.time_axis is None or before.column_axis is not None:
            shape = _shape_as_read(table.cells.shape, turned) if fits else ()
            fits = fits and math.prod(shape[1:]) == expected.columns
    else:
        spare = len(options.drop) + len(before.dropped) + len(options.metadata_lines)
        fits = -len(table.empty_lines) <= table.rows - expected.columns <= spare
        fits &= turned.transposes and (
            table.rows == expected.columns or table.width != expected.columns
        )
        fits &= not (names and names <= set(map(plain_text, table.column_names or ())))
    if fits and table.width == expected.columns and not names:
        warn("It fits the model both ways round, and was turned as the training file was.")
    return turned if fits else options


def _shape_as_read(shape: tuple[int, ...], options: Options) -> tuple[int, ...]:
    """The shape with its samples along the first axis."""
    axis, others = options.column_axis, list(shape)
    if axis is None:
        is_turned = options.transposes if len(shape) == 2 else options.transpose
        return (*shape[-1:], *shape[:-1]) if is_turned else shape
    _check_axis("column_axis", axis, len(shape))
    columns = others.pop(axis)
    return math.prod(others), columns


def _check_axis(name: str, axis: int | None, axes: int) -> None:
    if not -axes <= (axis or 0) < axes:
        raise refusal(f"`{name}=` is {axis}, but the axes are numbered from 0 to {axes - 1}.")


def orient(
    table: Table, options: Options, suffix: str = "", is_one_sequence: bool = False
) -> Table:
    """The table with a row for each sample."""
    cells, axis, time = table.cells, options.column_axis, options.time_axis
    _check_axis("time_axis", time, cells.ndim)
    shape = _shape_as_read(cells.shape, options)
    if axis is not None and time is not None and (axis - time) % cells.ndim == 0:
        raise refusal("`column_axis=` and `time_axis=` are the same axis.")
    if (
        options.is_ordered
        and cells.ndim > 2
        and not _is_film(cells.shape, options, is_one_sequence)
    ):
        _check_time_axis(cells.shape, options)
        axes, outer = stack_axes(cells.shape, axis, time)
        cells = cells.transpose(axes)
        table = replace(table, lengths=[cells.shape[outer]] * math.prod(cells.shape[:outer]))
        shape = math.prod(cells.shape[: outer + 1]), *cells.shape[outer + 1 :]
    elif cells.ndim != 2 and axis is not None:
        cells = np.moveaxis(cells, axis, -1)
    elif cells.ndim != 2 and options.transpose:
        cells = np.moveaxis(cells, -1, 0)
    check_size(shape)
    if cells.ndim == 2:
        return _transpose(table, options, suffix) if options.transposes else table
    if axis is not None or options.transpose or table.lengths:
        note(f"Turned the values into {_size(shape)}.")
    sample_shape = shape[1:] if len(shape) > 2 else ()
    return replace(table, cells=cells.reshape(shape[0], -1), sample_shape=sample_shape)


def _is_film(shape: tuple[int, ...], options: Options, is_one_sequence: bool) -> bool:
    """Whether a recording's array has its times at one end, and a frame in the other axes."""
    if options.column_axis is not None or options.time_axis is not None:
        return False
    frame = options.image_shape or (options.expected and options.expected.image_shape)
    sides = [side for side in shape[1:] if side > 1 or len(shape) == 3]
    is_frame = bool(frame) and np.array_equal(frame or (), sides)
    is_known = (
        options.expected and len(shape) > 3 and math.prod(shape[1:]) == options.expected.columns
    )
    return bool(options.transpose is not None or is_one_sequence or is_frame or is_known)


def _check_time_axis(shape: tuple[int, ...], options: Options) -> None:
    """Refuse axes that are in doubt. Those of (sequences, time, variables) are not."""
    axis, time, count = options.column_axis, options.time_axis, len(shape)
    if time is not None:
        is_frame = options.image_shape is not None or options.expected is not None
        is_end = time % count == count - 1 or (time % count == 0 and count == 3 and not is_frame)
        if axis is None and is_end:
            raise refusal(
                f"in the shape {shape}, either of the other axes could hold the variables. Give "
                "`column_axis=` too, or `image_shape=` for a film."
            )
    elif count > 3 or axis in (0, -3):
        others = np.delete(shape, -1 if axis is None else axis)
        if np.count_nonzero(others > 1) > 1:
            raise refusal(
                f"in the shape {shape}, more than one axis could be the time. Give `time_axis=`, "
                "counting from 0."
            )
    elif axis is None:
        note(
            f"The shape {shape} was read as {shape[0]:,} sequences of {shape[1]:,} times and "
            f"{shape[2]:,} variables. `column_axis=` and `time_axis=` name other axes, and "
            "`image_shape=` with the last two sizes makes it one film.",
            is_warning=shape[2] >= shape[1] and not options.expected,
        )


def stack_axes(
    shape: tuple[int, ...], column_axis: int | None, time_axis: int | None
) -> tuple[list[int], int]:
    """A stack's axes in the order of sequences, time and variables; and the time's place."""
    axes = list(range(len(shape)))
    if column_axis is None and time_axis is not None:
        return axes, axes[time_axis]
    column = axes.pop(-1 if column_axis is None else column_axis)
    is_manual = len(shape) == 3 and column > 0
    time = axes[-1] if is_manual else max(axes, key=shape.__getitem__)
    time = time if time_axis is None else time_axis % len(shape)
    return [*(axis for axis in axes if axis != time), time, column], len(shape) - 2


def dropped_samples(table: Table, options: Options) -> dict[int, set[int]]:
    """The columns of a table as it lies that each choice of `drop` names, by the choice's place."""
    finder = ColumnFinder(table.width, table.column_names)
    found = {at: finder.several(one) for at, one in enumerate(options.drop) if is_a_name(one)}
    return {at: columns for at, columns in found.items() if columns}


def _transpose(table: Table, options: Options, suffix: str) -> Table:
    names, head = table.column_names or (), Head(table, options.spelling)
    before = options.expected.how_read.dropped_samples if options.expected else ()
    asked = {at for at, name in enumerate(names) if name in before}
    asked = asked.union(*dropped_samples(table, options).values())
    about = set(range(min(SITES_ON_LINES.get(suffix, 0), table.width)))
    if not any(len(cell) > 1 for at in about for cell in head.cells(at)):  # No position is there.
        about = set()
    index, others = (
        (None, set()) if table.is_all_data else _descriptions(head, asked | about, options)
    )
    others |= about
    samples = sorted(set(range(table.width)) - asked - others - {index})
    if not samples:
        raise refusal("no sample is left besides the columns that are set aside.")
    kept = unpack_bits(table.select(samples), options)
    kept = kept.as_text() if np.any(kept.is_text) else kept
    cells, words = kept.cells, kept.words
    if index is None and len(kept.empty_lines):  # Those among the rows were never observed.
        rows = np.searchsorted(np.asarray(kept.places), kept.empty_lines)
        rows = rows[(rows < kept.rows) & (rows >= (0 if names else 1))]
        cells = np.insert(cells.astype(np.min_scalar_type(len(words))), rows, len(words), 0)
        words = np.append(words, "")
    symbols = set(kept.categories.values()) if table.is_all_data else set()
    if len(symbols) > 1:
        symbols = {tuple(in_natural_order(set[str]().union(*symbols)))}
    note(f"Turned the values into {_size(cells.shape[::-1])}.")
    sample_names = as_row_names(kept.column_names or ())
    return Table(
        cells.T.tocsr() if hasattr(cells, "tocsr") else cells.T,
        words,
        is_text=bool(np.any(kept.is_text)),
        column_names=table.row_names if index is None else as_row_names(table.texts(index)),
        row_names=sample_names,
        beside=names_as_index(sample_names),
        dropped_samples=tuple(names[at] for at in sorted(asked)),
        categories=dict.fromkeys(range(kept.rows), *symbols) if symbols else {},
        missing=table.missing,
        is_all_data=table.is_all_data,
        noun="sample",
        places=np.add(samples, 1) if kept.width == len(samples) else None,
    )


def _descriptions(head: Head, asked: set[int], options: Options) -> tuple[int | None, set[int]]:
    """The column that names the variables, and all others that are no samples.

    Those are outer columns of text, ids or positions whose cells no sample has, and all before one.
    """
    table, told = head.table, options.index_column
    index = 0 if (has_index(head, options) if told is None else told) else None
    columns = [at for at in range(table.width) if at != index and at not in asked]
    leading = columns[: min(_MOST_OUTER, len(columns) - 1)]
    later = columns[max(len(columns) // 2, len(leading) - 1) :]
    trailing = [] if options.wants_categories else later[1:][-_MOST_OUTER:]
    texts = {at for at in {*leading, *trailing} if head.is_text(at)}
    sampled = [column.texts for column in table.select(later[:1000]).columns()] if later else []
    seen = Counter(cell for cells in sampled for cell in set(cells))
    # Ids stand out among a few symbols or among fractions, but not in a small matrix of numbers.
    are_few = len(seen) <= min(MOST_CATEGORIES, len(later) * head.rows - 1)
    are_fractions = 2 * sum(map(str.isdigit, seen)) < len(seen)
    ids = {
        at
        for at in (leading if head.rows >= (2 if np.any(table.is_text) else ENOUGH_ROWS) else ())
        if at not in later
        and head.all_differ(at)
        and (are_few or (are_fractions and all(map(str.isdigit, head.cells(at)))))
    }
    found = {at for at in ids if seen.keys().isdisjoint(head.cells(at))}
    for at in texts:
        words = {cell for cell in head.cells(at) if not head.spelling.is_value(cell)}
        is_shared = any(seen[word] > (at in later[:1000]) for word in words)
        if not (is_shared or {word.lower() for word in words} <= KNOWN_WORDS.keys()):
            found.add(at)
    if found and not (found & texts) and index is None and options.values != "bits":
        if told is False:
            return None, set()
        raise refusal(
            "it could name the variables, or be a sample. Give `index_column=True` "
            "or `index_column=False`.",
            table.describe(min(found)),
        )
    for last in sorted(found.intersection(leading)):
        rest = set(columns) - found
        before = {at for at in rest if at < last}
        found |= before if 2 * len(before) <= len(rest) else set()
    if index is None and told is None:
        index = min(
            filter(head.all_differ, sorted(asked | found)),
            key=lambda at: not head.is_text(at),
            default=None,
        )
    if index is not None:
        note(f"The variables are named by the file's {table.describe(index)}.")
    if others := sorted(found - {index}):
        warn(f"The file's {table.describe(*others)} describe the variables, and were left out.")
    return index, found


def question_orientation(shape: tuple[int, ...], options: Options) -> None:
    """Warn if an array of this shape may have its samples along another axis."""
    count, sides = shape[0], sorted(side for side in shape[1:] if side > 1)
    if options.is_told_its_axes or options.image_shape is not None or options.expected:
        return
    if math.prod(sides) <= _TOY_COLUMNS:
        return
    is_image = len(sides) == 2 and (sides[0] == sides[1] or sides[1] < min(2 * sides[0] + 1, count))
    if is_image or (len(sides) != 2 and shape[-1] <= max(shape[:-1])):
        return
    others = [f"with `transpose=True` it is {_size((shape[-1], *shape[:-1]))}"]
    for axis, side in enumerate(shape) if len(shape) == 3 else ():
        size = _size((math.prod(shape) // side, side))
        others.append(f"with `column_axis={axis}`, {size}")
    warn(
        f"The shape {shape} was read as {_size(shape)}. That may be the wrong way round: "
        f"{'; '.join(others)}. If it is right, `transpose=False` says so."
    )


def _size(shape: tuple[int, ...]) -> str:
    return samples_of_variables(shape[0], math.prod(shape[1:]))


def unpack_bits(table: Table, options: Options) -> Table:
    """A column for each bit, if the table is one column of packed bits."""
    is_single = (
        options.expected is not None and options.expected.columns == 1 and not options.transposes
    )
    if table.width > 1 or not np.all(table.is_text) or table.categories or is_single:
        return table
    spelling, first = options.spelling, table.first(FIRST_ROWS).texts(0)
    lengths = [len(cell) for cell in first if spelling.is_packed(cell)]
    # 10 and 11 may be categories, or numbers for a threshold, unless there is a leading zero.
    has_zero = any(re.match("0[01]", cell) for cell in first)
    is_free = (options.wants_categories and not options.expected) or (
        options.takes_any_number and not has_zero
    )
    if not lengths or 2 * len(lengths) < sum(not spelling.is_missing(cell) for cell in first):
        return table
    length = Counter(lengths).most_common(1)[0][0]
    if (is_free and length <= _LONGEST_NUMBER) or options.known_symbols.issuperset(first):
        return table
    note(f"Each row is {length:,} bits with no separator.")
    check_values(table.rows * length)
    characters, codes = spelling.packed_characters, np.empty((table.rows, length), np.uint8)
    allowed, step = characters.encode(), max(1, 2**18 // length)
    for start in range(0, table.rows, step):
        cells = table.words[table.cells[start : start + step, 0].astype(np.intp)].tolist()
        text = "".join(cells).encode()
        if text.translate(None, allowed) or set(map(len, cells)) != {length}:
            _refuse_odd_cell(cells, start, length, characters, table)
        codes[start : start + step] = np.frombuffer(text, np.uint8).reshape(-1, length)
    words = [chr(byte) if chr(byte) in characters else "" for byte in range(128)]
    return replace(
        table,
        cells=codes,
        words=np.array(words, TEXT),
        is_text=True,
        column_names=None,
        empty_lines=(),
    )


def _refuse_odd_cell(
    cells: list[str], start: int, length: int, characters: str, table: Table
) -> None:
    for row, cell in enumerate(cells, start):
        if rest := cell.lstrip(characters):
            place = f"{table.place(row)}, column {len(cell) - len(rest) + 1}"
            raise refusal(f"{rest[0]!r} is not 0 or 1.", place)
        if len(cell) != length:
            raise ragged_row(len(cell), length, "bits", table.place(row))
