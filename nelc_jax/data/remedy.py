"""One message for all the columns that cannot be data, with a command that has been tried."""

import shlex
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

from nelc_jax.advice import as_flags
from nelc_jax.coding import MOST_CATEGORIES
from nelc_jax.data.encode.categories import is_free_text
from nelc_jax.data.grid import ENOUGH_ROWS, Grid, first_rows
from nelc_jax.data.notes import AS_CATEGORIES, fault, listing, quoted, source_name, taking_notes
from nelc_jax.data.options import ColumnFinder, Options
from nelc_jax.data.roles.orientation import SITES_ON_LINES
from nelc_jax.data.roles.plan import Head, Plan
from nelc_jax.data.spelling import is_bit, parse_number
from nelc_jax.errors import NelcError

_FEW_ANSWERS, _TRIED_CELLS = 6, 2**20
_PEDIGREE = "FID", "IID", "PAT", "MAT", "SEX", "PHENOTYPE"
_NO_COMMAND = "Leave them out with --drop (drop=), and cut numbers with --threshold (threshold=)."


def refuse_unfit_columns(
    plan: Plan, grid: Grid, options: Options, read: Callable[[Grid, Options], Any]
) -> None:
    """`read` tries a remedy on the first rows. The grid is touched only on the way to an error."""
    if not (unfit := _unfit(plan)):
        return
    block, _ = first_rows(grid, max(_TRIED_CELLS // grid.width, plan.head.count))
    sample = replace(grid, blocks=[block], whole=None, empty_lines=[])
    plan, advice = replace(plan, head=Head(block, options.spelling)), _NO_COMMAND
    choice_for = ColumnFinder(plan.width, plan.names).choice_for
    for drop, changes in _remedies(unfit, plan, grid.suffix, options):
        if "labels" in changes:
            changes["labels"] = choice_for(changes["labels"])
        with suppress(NelcError):
            tried = replace(
                options, **changes, drop=[*options.drop, *map(choice_for, sorted(drop))]
            )
            with taking_notes(""):
                read(sample, tried)
            advice = _command(tried, options)
            break
    examples = (min(plan.head.values(at), key=plan.spelling.is_entry) for at in unfit)
    found = (
        f"{plan.describe(at)} with {quoted(of)}" for at, of in zip(unfit, examples, strict=True)
    )
    count = f"{len(unfit):,} columns hold" if len(unfit) > 1 else "a column holds"
    text = "text that is not a number, true/false or yes/no"
    problem = f"{count} {f'over {MOST_CATEGORIES} categories' if plan.categorical else text}"
    place = f"{block.place(0)}, {plan.describe(unfit[0])}"
    raise fault(f"{problem}: {listing(found, 20)}. {advice}", place)


def _unfit(plan: Plan) -> list[int]:
    """Among bits these are the columns of text, and among categories those with too many."""
    head, words = plan.head, plan.spelling.words
    if plan.categorical:
        has_many = min(head.count, len(head.block.in_words()[1])) > MOST_CATEGORIES
        many = [at for at in plan.data if has_many and len(head.values(at)) > MOST_CATEGORIES]
        return many if len(many) < len(plan.data) else []
    texts = {at: head.values(at) for at in plan.data if head.has_text and head.is_text(at)}
    # A stray cell among two words gets a message of its own.
    in_words = {at for at in texts if any(cell.lower() in words for cell in texts[at])}
    return [at for at in texts if at not in in_words or len(texts[at]) > _FEW_ANSWERS]


def _remedies(
    unfit: list[int], plan: Plan, suffix: str, options: Options
) -> Iterator[tuple[set[int], dict[str, Any]]]:
    """Columns to drop and other changes to the caller's keywords, the likeliest first."""
    head, as_categories = plan.head, {"categorical": True, "threshold": None}
    if suffix in SITES_ON_LINES and not options.is_told_its_axes:
        yield set(), {"transpose": True, "categorical": suffix == ".traw"}
    if suffix == ".ped" or (plan.names or ())[:6] == _PEDIGREE:  # As PLINK writes them.
        yield {at for at in plan.data if at < len(_PEDIGREE)}, as_categories
    counts = {at: Counter(head.cells(at)) for at in plan.data}
    many = {at for at in counts if len(counts[at]) > MOST_CATEGORIES or is_free_text(counts[at])}
    names = list(filter(head.names_rows, unfit))
    if head.count < ENOUGH_ROWS:
        names = names[: len(unfit) > 1 or plan.labels is not None]
    classes = sorted(set(unfit) - set(names) - many, key=lambda at: (len(counts[at]), at))
    rest = set(plan.data) - set(unfit)
    if not plan.categorical and len(classes) <= len(rest) + bool(rest):
        # Such as an age among bits, which would be the next thing to be refused.
        numbers = {
            at for at in rest if any(parse_number(of) and not is_bit(of) for of in counts[at])
        }
        are_data = options.takes_any_number or 2 * len(numbers) > len(rest)
        drop = set(unfit) if are_data else {*unfit, *numbers}
        complete = [at for at in classes if counts[at].total() == head.count]
        if complete and options.labels is None:
            yield drop - {complete[0]}, {"labels": complete[0]}
        elif complete and plan.labels is not None and head.names_rows(plan.labels):
            yield drop - {complete[0]} | {plan.labels}, {"labels": complete[0]}
        yield drop, {}
    yield {*names, *many}, as_categories


def _command(options: Options, given: Options) -> str:
    keywords = options.keywords()
    python = ", ".join(f"{name}={value!r}" for name, value in keywords.items())
    program = [] if source_name() == "memory" else ["nelc", "inspect", source_name()]
    advice = "Read" if options.categorical else f"{AS_CATEGORIES} Otherwise read"
    if options.categorical and not given.wants_categories:
        advice = "If a word marks a missing entry, give it to --missing (missing=). Otherwise read"
    return f"{advice} it with {python} in Python, or: {shlex.join([*program, *as_flags(keywords)])}"
