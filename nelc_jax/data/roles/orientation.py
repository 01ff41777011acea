"""Which axis counts the samples; and in a table that is turned, which columns are samples."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from nelc_jax.coding import MISSING, MOST_CATEGORIES
from nelc_jax.data.dataset import Dataset, samples_of_variables
from nelc_jax.data.grid import ENOUGH_ROWS, Block, Grid, as_row_names, coded_grid, grid_of, joined
from nelc_jax.data.how_read import HowRead
from nelc_jax.data.limits import check_size
from nelc_jax.data.notes import fault, note, warn
from nelc_jax.data.options import ColumnFinder, Options
from nelc_jax.data.roles.columns import has_index, with_encoding
from nelc_jax.data.roles.plan import Head, Plan, head_of
from nelc_jax.data.sources.memory import array_grid
from nelc_jax.data.spelling import in_natural_order
from nelc_jax.errors import NelcError

# The formats of IMPUTE, SHAPEIT and PLINK that have a person in each column.
SITES_ON_LINES = ".hap", ".haps", ".traw"
_TOY_COLUMNS = 8  # So few are no recording, however few the rows are.
_SMALL_IMAGE, _WIDEST_IMAGE, _MOST_LEADING = 1024, 2, 12
_NUMBERS_ALONE = re.compile(r"[-\d:, ]*")


def oriented(grid: Grid, options: Options) -> Grid:
    """With its samples along the first axis."""
    if grid.lengths:  # Each table of a list has been turned.
        return grid
    if options.is_ordered and len(grid.shape) == 3 and not options.is_told_its_axes:
        options = _as_a_stack(grid.shape, options)
    axes, axis, shape = len(grid.shape), options.column_axis, options.shape_as_read(grid.shape)
    if not grid.was_a_sheet:
        check_size(shape)
    if not (options.turns if axes == 2 else axis is not None or (options.transpose and axes > 1)):
        return grid
    if grid.is_coded:
        turned = _turned_codes(grid)
    elif hasattr(grid.whole, "tocsr"):
        turned = array_grid(grid.whole.T)
    elif axes == 2:
        turned = _turned_table(grid, options)
    else:
        whole = joined(grid.blocks).values.reshape(grid.shape) if grid.whole is None else grid.whole
        if axis is None:
            turned = array_grid(np.moveaxis(whole, -1, 0))
        else:
            view = np.moveaxis(whole, axis, -1)[None]
            sides = view.shape[:-1]
            turned = grid_of(shape, lambda rows: view[np.unravel_index(np.r_[rows], sides)])
            turned = replace(turned, lengths=[sides[-1]] * math.prod(sides[:-1]))
    note(f"Turned the values into {_size(turned.shape)}.")
    blocks = (block._replace(noun="sample") for block in turned.blocks)
    return replace(turned, blocks=blocks, suffix=grid.suffix, beside=grid.beside)


def _as_a_stack(shape: tuple[int, ...], options: Options) -> Options:
    """Three axes of a recording are sequences, time and variables, unless they are a film's."""
    frame = options.image_shape or (options.like and options.like.image_shape)
    if frame and np.array_equal(frame, shape[1:]):
        return options
    note(
        f"The shape {shape} was read as {shape[0]:,} sequences of {shape[1]:,} times and "
        f"{shape[2]:,} variables. --column-axis (column_axis=) names the variables' axis, and "
        "--image-shape (image_shape=) with the last two sizes makes it one film.",
        is_warning=shape[2] >= shape[1] and not options.like,
    )
    return replace(options, column_axis=2)


def _turned_codes(grid: Grid) -> Grid:
    """The rows' labels and weights cannot follow."""
    codes, categories = grid.whole.T.copy(), list(grid.categories.values())
    symbols = categories[0] if categories else ()
    if len(set(categories)) > 1:
        symbols = tuple(in_natural_order(set().union(*categories)))
        if len(symbols) > MOST_CATEGORIES:
            raise fault(f"transposed, it has over {MOST_CATEGORIES} categories.")
        for row, own in zip(codes, categories, strict=True):
            row[row != MISSING] = np.take(list(map(symbols.index, own)), row[row != MISSING])
    return replace(
        coded_grid(codes, (symbols,) * codes.shape[1] if symbols else (), how_read=grid.how_read),
        column_names=grid.row_names,
        row_names=grid.column_names,
        origin=(of := grid.origin) and Dataset(codes, convention=of.convention, notices=of.notices),
    )


def _turned_table(grid: Grid, options: Options) -> Grid:
    head, grid = head_of(grid, options.spelling)
    plan, dropped_by, dropped = _samples(grid, head, options)
    names: list[str] = []

    def samples_in(block: Block) -> Block:
        names.extend([""] * len(block.values) if plan.index is None else block.cells(plan.index))
        check_size((plan.run_length or len(plan.data), len(names)))
        return plan.data_in(block)

    if grid.whole is not None and len(plan.data) == plan.width and not plan.run_length:
        whole = Block(grid.whole)
    else:
        whole = joined(map(samples_in, grid.blocks))
    values, words = whole.values, whole.words
    lines = np.sort(np.concatenate([[], *grid.empty_lines]))
    places = np.searchsorted(whole.numbers, lines[lines < max(whole.numbers, default=0)])
    places = places[places >= (0 if plan.names else 1)]
    if len(places) and plan.index is None and words:  # Variables that were never observed.
        values, words = np.insert(values, places, len(words), axis=0), [*words, ""]
    elif len(places):
        warn("Skipped lines in which every cell is empty.")
    turned = grid_of(values.T.shape, values.T.__getitem__)
    variables = grid.row_names if plan.index is None else as_row_names(names)
    return replace(
        turned,
        blocks=(block._replace(words=words) for block in turned.blocks),
        column_names=variables and variables[: len(values)],
        row_names=plan.data_names and as_row_names(plan.data_names),
        dropped_by=dropped_by,
        places=None if plan.run_length else plan.data,
        how_read=HowRead(dropped_samples=dropped),
    )


def _samples(
    grid: Grid, head: Head, options: Options
) -> tuple[Plan, tuple[str, ...], tuple[str, ...]]:
    """A plan for the table as it lies; the choices of `drop` that it follows, and their names."""
    names, told = grid.column_names or (), options.index_column
    before = options.like.how_read.dropped_samples if options.like else ()
    asked, followed = {at for at, name in enumerate(names) if name in before}, []
    finder = ColumnFinder(grid.width, names)
    for choice in options.drop:
        if isinstance(choice, str) and not _NUMBERS_ALONE.fullmatch(choice):
            with suppress(NelcError):
                asked |= finder.several([choice])
                followed.append(choice)
    plan = Plan(grid.width, grid.column_names, head, options.spelling)
    index = 0 if (has_index(plan, grid, options) if told is None else told) else None
    others = [at for at in range(grid.width) if at != index and at not in asked]
    # In a small matrix of numbers, the first sample could pass for ids.
    could_describe = head.block.words or head.count >= ENOUGH_ROWS
    described = _descriptions(others, head, options) if could_describe else set()
    if index is None and told is None:
        distinct = filter(head.all_differ, sorted(asked | described))
        index = min(distinct, key=lambda column: not head.is_text(column), default=None)
    if index is not None:
        note(f"The variables are named by the file's {plan.describe(index)}.")
    # A column of numbers could have been a sample.
    if unasked := [at for at in sorted(described) if at != index or not head.is_text(at)]:
        warn(
            f"The file's {plan.describe(*unasked)} seemed to describe the variables, so none was "
            "read as a sample."
        )
    plan = replace(plan, index=index, dropped=frozenset(asked | described))
    if not plan.data:
        raise fault("no sample is left besides the columns that are set aside.")
    plan = with_encoding(plan, grid, options) if len(plan.data) == 1 else plan
    return plan, tuple(followed), tuple(names[at] for at in sorted(asked) if names)


def _descriptions(columns: list[int], head: Head, options: Options) -> set[int]:
    """Text anywhere among bits; and at the start, ids or positions with all that precedes them."""
    found = _texts(columns, head) if head.has_text and not options.wants_categories else set()
    leading = columns[: min(_MOST_LEADING, len(columns) - 1)]
    later = [at for at in columns[max(len(columns) // 2, len(leading) - 1) :] if at not in found]
    later = later[-1000:]
    cells = head.block.columns(np.array(later, int)).in_words()[1] if later else ()
    usual = {cell for cell in cells if not head.spelling.is_missing(cell)}
    if len(usual) <= min(MOST_CATEGORIES, len(later) * head.count - 1):
        for column in (column for column in leading if column not in later):
            cells = head.cells(column)
            is_strange = usual.isdisjoint(cells)
            is_id = head.all_differ(column) and head.count > 1
            if is_strange and (is_id or (options.wants_categories and head.is_text(column))):
                found.add(column)
    for count, column in reversed(list(enumerate(leading))):
        before, after = {*columns[:count]} - found, {*columns[count:]} - found
        if column in found and len(before) <= len(after):
            return found | before
    return found


def _texts(columns: list[int], head: Head) -> set[int]:
    spelling, found = head.spelling.with_words_in(map(head.values, columns), True), set()
    for column in filter(head.is_text, columns):
        values = list(map(spelling.value_of, head.cells(column)))
        if 2 * values.count(None) >= len(values):
            found.add(column)
    return found if len(found) < len(columns) else set()


def question_orientation(shape: tuple[int, ...], suffix: str, options: Options) -> None:
    """Warn if an array of this shape more likely has its samples along another axis."""
    is_settled = options.is_told_its_axes or options.image_shape is not None or options.like
    if is_settled or not (_looks_turned(shape) or suffix in SITES_ON_LINES):
        return
    others = [f"with --transpose (transpose=True) it is {_size((shape[-1], *shape[:-1]))}"]
    if len(shape) == 3:
        others += [
            f"with --column-axis {axis} (column_axis={axis}), "
            f"{_size((math.prod(shape) // side, side))}"
            for axis, side in enumerate(shape)
        ]
    warn(
        f"The shape {shape} was read as {_size(shape)}. That may be the wrong way round: "
        f"{'; '.join(others)}. If it is right, --no-transpose (transpose=False) says so."
    )


def _looks_turned(shape: tuple[int, ...]) -> bool:
    count, columns = shape[0], math.prod(shape[1:])
    sides = [side for side in shape[1:] if side > 1]
    if columns <= _TOY_COLUMNS:
        return False
    if len(sides) != 2:
        return sides[-1] > max([count, *sides[:-1]])
    short, long = sorted(sides)
    if short == long:
        return False
    is_image = long <= min(_WIDEST_IMAGE * short, count) and columns <= max(count, _SMALL_IMAGE)
    return count == sides[0] or not is_image


def _size(shape: Sequence[int]) -> str:
    return samples_of_variables(shape[0], math.prod(shape[1:]))
