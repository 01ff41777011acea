"""Giving the columns their roles, from the caller's choices, the model's, and what they hold."""

import re
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from itertools import product
from typing import Any

from nelc_jax.data.grid import ENOUGH_ROWS, INDEX_NAMES, Grid
from nelc_jax.data.how_read import RowFormat
from nelc_jax.data.limits import check_size
from nelc_jax.data.notes import fault, note, taking_notes, warn
from nelc_jax.data.options import NOUNS, ColumnFinder, Options
from nelc_jax.data.roles.plan import Plan, head_of
from nelc_jax.data.spelling import is_bit, parse_value
from nelc_jax.errors import NelcError

_ID = re.compile(r"(?i:\b|_)(?i:i?id|sample|subject)$|[a-z]I[Dd]$")


def planned(grid: Grid, options: Options) -> tuple[Plan, Grid]:
    """From the first rows. The grid that comes back has them all still to come."""
    head, grid = head_of(grid, options.spelling)
    plan = Plan(grid.width, grid.column_names, head, options.spelling)
    if options.borrowed and options.like:
        options = _applicable(plan, grid, options, options.like)
    plan = _with_roles(plan, grid, options)
    if plan.index is not None:
        note(
            f"The rows are named by {plan.describe(plan.index)}, which is not data; "
            "--no-index-column (index_column=False) turns that off."
        )
    if left_out := sorted(plan.dropped - {plan.index}):
        note(f"Left out {plan.describe(*left_out)}.")
    for noun in (noun for noun in NOUNS if getattr(plan, noun) is not None):
        note(f"{noun.capitalize()} are from {plan.describe(getattr(plan, noun))}.")
    if not plan.data:
        raise fault("no column is left for the data besides those that are set aside.")
    for column in grid.nested.intersection(plan.data):
        problem = f"it holds lists or records. Give each variable a column. {plan.advice(column)}"
        raise fault(problem, plan.describe(column))
    return plan if grid.is_coded else with_encoding(plan, grid, options), grid


def with_encoding(plan: Plan, grid: Grid, options: Options) -> Plan:
    """Categories, or else the words and runs in which bits are written."""
    declared = set[str]().union(*(grid.categories[at] for at in grid.categories.keys() & plan.data))
    others = [one for one in declared if not (is_bit(one) or plan.spelling.is_missing(one))]
    if options.wants_categories or (others and not options.takes_any_number):
        return replace(plan, categorical=True)
    if plan.head.has_text and (options.threshold is None or 0 <= options.threshold < 1):
        # New rows must use words whose meaning is known.
        columns = map(plan.head.values, plan.data)
        plan = replace(plan, spelling=plan.spelling.with_words_in(columns, not options.like))
    cells = plan.head.cells(plan.data[0]) if len(plan.data) == 1 and plan.head.block.words else []
    lengths = [len(cell) for cell in cells if plan.spelling.is_run(cell)]
    # With a threshold, 10 and 11 are more likely numbers, unless a leading zero says otherwise.
    if options.takes_any_number and not any(re.match("0[01]", cell) for cell in cells):
        lengths = [length for length in lengths if length > 3]
    if not lengths or 2 * len(lengths) < len(cells):
        return plan
    length = Counter(lengths).most_common(1)[0][0]
    check_size((length, 1) if options.turns else (1, length))
    note(f"Each row is a run of {length:,} bits with no separator.")
    return replace(plan, run_length=length)


def has_index(plan: Plan, grid: Grid, options: Options) -> bool:
    """A first column without a name in the header, an empty margin, or one that counts the rows."""
    names, like, head = plan.names, None if options.turns else options.like, plan.head
    if plan.width == 1 or (like and plan.width == like.columns):
        return False
    if like and names and names[0] in (*(like.column_names or ()), like.how_read.index_column):
        return names[0] not in (like.column_names or ())
    cells = head.cells(0)
    is_margin = grid.was_a_sheet and not names and not any(head.block.cells(0))
    if is_margin or (names and names[0] in INDEX_NAMES):
        return True
    numbers = list(map(parse_value, cells))
    counts = any(numbers == list(range(start, start + head.count)) for start in (0, 1))
    could_be_data = options.wants_categories or (options.takes_any_number and not grid.was_a_sheet)
    is_doubtful = could_be_data and not (names and _ID.search(names[0]))
    return counts and len(grid.shape) == 2 and head.count >= (ENOUGH_ROWS if is_doubtful else 3)


def _with_roles(plan: Plan, grid: Grid, options: Options) -> Plan:
    like, names = options.like, plan.names or ()
    chosen = {
        noun: choice for noun, choice in options.chosen_columns.items() if noun not in grid.beside
    }
    for noun, choice in chosen.items() if grid.is_coded else ():
        raise fault(
            f"--{noun} ({noun}=) is {choice!r}, which is not a file, and these data have no "
            f"column of {noun}."
        )
    if like and not grid.is_coded:
        before, extra = like.how_read, set(names) - set(like.column_names or ())
        if before.label_column in extra and len(names) > like.columns:
            chosen.setdefault("labels", before.label_column)
        if before.weight_column in extra:
            chosen.setdefault("weights", before.weight_column)
        if before.sequence_column in extra and options.is_ordered:
            chosen.setdefault("sequences", before.sequence_column)
    finder = ColumnFinder(plan.width, plan.names)
    aside: dict[str, Any] = {noun: finder.one(noun, chosen[noun]) for noun in chosen}
    for other in ("labels", "sequences"):
        if "weights" in aside and aside.get(other) == aside["weights"]:
            raise fault(f"the {other} and the weights cannot be the same column.")
    if grid.is_coded or options.turns:  # In the latter, the caller's index named the variables.
        is_indexed, may_guess = False, not grid.is_coded
    else:
        may_guess = options.index_column is None
        is_indexed = has_index(plan, grid, options) if may_guess else bool(options.index_column)
    index = 0 if is_indexed and 0 not in aside.values() else None
    dropped = finder.several(choice for choice in options.drop if choice not in grid.dropped_by)
    plan = replace(plan, **aside, index=index, dropped=frozenset(dropped - {*aside.values()}))
    if like and like.how_read.dropped:
        plan = _without_training_drops(plan, like)
    return _with_row_names(plan, grid, options) if may_guess and index is None else plan


def _applicable(plan: Plan, grid: Grid, options: Options, like: RowFormat) -> Options:
    """Of the training file's choices, those that leave the model's width and least strange text."""
    nothing: dict[str, Any] = {"index_column": None, **dict.fromkeys(NOUNS), "drop": ()}
    head, fitting = plan.head, {}
    for values in product(*((getattr(options, name), none) for name, none in nothing.items())):
        some = replace(options, **dict(zip(nothing, values, strict=True)))
        with suppress(NelcError), taking_notes(""):
            tried = _with_roles(plan, grid, some)
            tried = with_encoding(tried, grid, some) if len(tried.data) == 1 else tried
            if (tried.run_length or len(tried.data)) == like.columns:
                texts = set[str]().union(*map(head.values, filter(head.is_text, tried.data)))
                names = set(tried.data_names or ()) - set(like.column_names or ())
                fitting[some] = len(names) + len(texts - options.known_symbols)
    unlabelled = replace(options, labels=None, weights=None, sequences=None)
    return min(fitting, key=fitting.__getitem__, default=unlabelled)


def _without_training_drops(plan: Plan, like: RowFormat) -> Plan:
    before = set(like.how_read.dropped) - set(like.column_names or ())
    names = plan.names if like.column_names else None
    again = {at for at in plan.data if (names[at] if names else at) in before}
    if not names and len(plan.data) - len(again) != like.columns:
        return plan
    if not names and not all(map(plan.head.is_text, again)):
        warn(
            f"Left out {plan.describe(*sorted(again))} by position, as for the training rows. "
            "Give --drop (drop=) to confirm it, or to choose others."
        )
    return replace(plan, dropped=plan.dropped | again)


def _with_row_names(plan: Plan, grid: Grid, options: Options) -> Plan:
    """Text that differs in every row names the rows, if it is left out or cannot be data."""
    head, dropped, is_hapt = plan.head, sorted(plan.dropped), grid.suffix == ".hapt"
    titled = (at for at in dropped if plan.names and _ID.search(plan.names[at]))
    if named := [*filter(head.all_differ, titled), *filter(head.names_rows, dropped)]:
        return replace(plan, index=named[0])
    if len(plan.data) < 2:
        return plan
    (one, two), wants_bits = plan.data[:2], not options.wants_categories
    # A .hapt file has a kind and a name before each haplotype.
    has_both = not plan.names and (one, two) == (0, 1) and head.is_text(0) and head.names_rows(1)
    if has_both and (is_hapt or (head.count > 1 and len(head.values(0)) == 1 and wants_bits)):
        return replace(plan, index=1, dropped=plan.dropped | {0})
    if options.like is not None:
        is_index = len(plan.data) == options.like.columns + 1
    else:
        is_bare = wants_bits and not plan.names and head.count >= ENOUGH_ROWS
        is_index = is_hapt or (is_bare and not head.is_text(two))
    return replace(plan, index=one) if is_index and head.names_rows(one) else plan
