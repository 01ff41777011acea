"""One message for all the columns that cannot be data, with a command that sets them aside."""

import shlex
from typing import Any

from nelc_jax.coding import MOST_CATEGORIES
from nelc_jax.data.reading import SITES_ON_LINES, Reading, listing, quoted
from nelc_jax.data.table.column_choices import ColumnFinder
from nelc_jax.data.table.columns import CATEGORIES_ADVICE, Columns
from nelc_jax.data.table.first_rows import ENOUGH_ROWS, FirstRows
from nelc_jax.data.table.spelling import is_bit, parse_number
from nelc_jax.errors import NelcError
from nelc_jax.flags import as_flags

_FEW_ANSWERS = 6
_PEDIGREE = ("FID", "IID", "PAT", "MAT", "SEX", "PHENOTYPE")


def refuse_text_columns(columns: Columns, first: FirstRows, reading: Reading) -> None:
    """Among bits these are the columns of text, and among categories those with too many."""
    if reading.categorical:
        unfit = [at for at in columns.data if len(first.values(at)) > MOST_CATEGORIES]
        if len(unfit) > 1 and len(unfit) < len(columns.data):
            problem = f"{len(unfit)} columns have over {MOST_CATEGORIES} categories"
            raise _refusal(columns, unfit, problem, {"drop": unfit}, first, reading)
        return
    texts = [
        at for at in filter(first.is_text, columns.data) if not _is_in_words(at, first, reading)
    ]
    if texts:
        count = f"{len(texts):,} columns hold" if len(texts) > 1 else "a column holds"
        problem = f"{count} text that is not a number, true/false or yes/no"
        roles = _roles(columns, texts, first, reading)
        raise _refusal(columns, texts, problem, roles, first, reading)


def _is_in_words(column: int, first: FirstRows, reading: Reading) -> bool:
    """A stray cell among them gets a message of its own."""
    values = first.values(column)
    return len(values) <= _FEW_ANSWERS and any(value.lower() in reading.words for value in values)


def _roles(
    columns: Columns, texts: list[int], first: FirstRows, reading: Reading
) -> dict[str, Any]:
    """Changes to the caller's keywords, with the columns as positions."""
    if reading.suffix in SITES_ON_LINES and not reading.is_told_its_axes:
        return {"transpose": True, "categorical": reading.suffix == ".traw" or None, "drop": []}
    if reading.suffix == ".ped" or (columns.names or ())[:6] == _PEDIGREE:  # As PLINK writes them.
        return {"categorical": True, "drop": [at for at in columns.data if at < len(_PEDIGREE)]}
    names = list(filter(first.names_rows, texts))
    if first.count < ENOUGH_ROWS:
        names = names[: len(texts) > 1 or columns.label is not None]
    classes = sorted(set(texts) - set(names), key=lambda at: (len(first.values(at)), at))
    if 2 * len(classes) > len(columns.data) - len(names) + (len(texts) < len(columns.data)):
        many = [at for at in columns.data if len(first.values(at)) > MOST_CATEGORIES]
        return {"categorical": True, "threshold": None, "drop": sorted({*names, *many})}
    drop = {*texts, *_other_numbers(columns, texts, first, reading)}
    complete = [column for column in classes if len(first.cells(column)) == first.count]
    has_names_as_labels = columns.label is not None and first.names_rows(columns.label)
    if not complete or ("labels" in reading.given and not has_names_as_labels):
        return {"drop": sorted(drop)}
    if columns.label is not None:
        drop.add(columns.label)
    return {"drop": sorted(drop - {complete[0]}), "labels": complete[0]}


def _other_numbers(
    columns: Columns, texts: list[int], first: FirstRows, reading: Reading
) -> list[int]:
    """Such as an age among bits, which would be the next thing to be refused."""
    rest = sorted(set(columns.data) - set(texts))
    others = [
        column
        for column in rest
        if any(parse_number(cell) is not None and not is_bit(cell) for cell in first.values(column))
    ]
    return [] if reading.takes_any_number or 2 * len(others) > len(rest) else others


def _refusal(
    columns: Columns,
    unfit: list[int],
    problem: str,
    roles: dict[str, Any],
    first: FirstRows,
    reading: Reading,
) -> NelcError:
    choice_for = ColumnFinder(columns.width, columns.names, reading).choice_for
    keywords = {**reading.given, **roles, "drop": [*reading.drop, *map(choice_for, roles["drop"])]}
    if "labels" in roles:
        keywords["labels"] = choice_for(roles["labels"])
    keywords = {name: value for name, value in keywords.items() if value not in (None, [])}
    python = ", ".join(f"{name}={value!r}" for name, value in keywords.items())
    program = [] if reading.source == "memory" else ["nelc", "inspect", reading.source]
    command = shlex.join([*program, *as_flags(keywords)])
    found = [f"{columns.describe(at)} with {quoted(_example(at, first, reading))}" for at in unfit]
    advice = "Read" if "categorical" in keywords else f"{CATEGORIES_ADVICE} Otherwise read"
    if "categorical" in roles:
        advice = "If a word marks a missing entry, give it to --missing (missing=). Otherwise read"
    return reading.error(
        f"{problem}: {listing(found, 20)}. {advice} it with {python} in Python, or: {command}",
        f"{first.place}, {columns.describe(unfit[0])}",
    )


def _example(column: int, first: FirstRows, reading: Reading) -> str:
    return min(first.values(column), key=lambda cell: reading.value_of(cell) is not None)
