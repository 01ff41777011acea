"""Lining new rows up with those that a model was trained on."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from nelc_jax.data.dataset import Dataset
from nelc_jax.data.how_read import RowFormat
from nelc_jax.data.load import read_like
from nelc_jax.data.reading import listing, quoted
from nelc_jax.data.symbols import in_categories_of
from nelc_jax.data.table.spelling import without_formula_guard
from nelc_jax.errors import NelcError, caution


def load_new_rows(source: Any, like: RowFormat) -> Dataset:
    """Anything that `load_data` takes, cut and ordered as the training rows were."""
    return match_rows(read_like(like, source), like)


def match_rows(data: Dataset, like: RowFormat) -> Dataset:
    """The data with their columns in the model's order, or an error that names what differs."""
    return matched_rows(data, like)[0]


def matched_rows(data: Dataset, like: RowFormat) -> tuple[Dataset, list[int] | None]:
    """Also where each of the model's columns was among the data's, if elsewhere."""
    name = "The data" if data.source == "memory" else data.source
    trained = set(like.column_names or ())
    if data.rows == len(trained) and set(data.row_names or ()) == trained != set(
        data.column_names or ()
    ):
        raise NelcError(
            f"{name} has the model's columns as its rows. Give --transpose (transpose=True)."
        )
    order = column_order(data.column_names, like, name)
    if data.columns != like.columns:
        hint = " Give the extra column to --labels (labels=) or to --drop (drop=)."
        raise NelcError(
            f"{name} has {data.columns:,} columns, but the model has {like.columns:,}."
            + hint * (data.columns == like.columns + 1)
            + " If the samples lie along the last axis, give --transpose (transpose=True)."
            * (data.rows == like.columns)
            + " A single row must be a table too, such as X[[0]]."
            * ((data.columns, data.rows) == (1, like.columns))
            + "".join(f" {notice}" for notice in data.notices if "--no-index-column" in notice)
        )
    _question_cut(data, like, name)
    if order is not None:
        data = replace(
            data,
            bits=data.bits.take(order, axis=1),
            categories=data.categories and tuple(data.categories[column] for column in order),
            column_names=like.column_names,
            image_shape=like.image_shape,
            notices=(*data.notices, "The columns were put in the training rows' order, by name."),
        )
    elif data.image_shape and like.image_shape and data.image_shape != like.image_shape:
        raise NelcError(
            f"{name} holds images of shape {data.image_shape}, but the model's are of shape "
            f"{like.image_shape}."
        )
    return in_categories_of(like, data, name), order


def _keys(names: Sequence[str]) -> list[str]:
    """Names as they come back from a text file."""
    return [" ".join(without_formula_guard(name).split()) for name in names]


def _are_numbered(keys: list[str]) -> bool:
    """pandas calls nameless columns 0, 1, 2 and so on."""
    return keys == list(map(str, range(len(keys))))


def column_order(names: Sequence[str] | None, like: RowFormat, source: str) -> list[int] | None:
    """Where each of the model's columns is among these. None: they are taken as they stand."""
    if not names:
        return None
    given, wanted = _keys(names), _keys(like.column_names or ())
    if given == wanted:
        return None
    missing, extra = Counter(wanted) - Counter(given), Counter(given) - Counter(wanted)
    if not (missing or extra):
        if repeated := [key for key, count in Counter(given).items() if count > 1]:
            raise NelcError(
                f"{source} has its columns in another order than the training rows, and several "
                f"are named {quoted(repeated[0])}, so they cannot be matched."
            )
        position = {key: column for column, key in enumerate(given)}
        return [position[key] for key in wanted]
    if (
        not wanted
        or _are_numbered(given)
        or (_are_numbered(wanted) and not set(wanted) & set(given))
    ):
        shuffled = set(given) == set(map(str, range(len(given))))
        unchecked = bool(wanted) or ((shuffled or not like.is_known) and not _are_numbered(given))
        if unchecked and len(given) == like.columns:
            lacking = (
                "its columns are only numbered"
                if _are_numbered(given)
                else "the model has no names"
            )
            caution(f"{source}: the columns are matched by position, since {lacking}.")
        return None
    problems = [
        f"{verb} {listing(list(map(quoted, keys)), most=6)}"
        for verb, keys in (
            ("lacks the model's columns", missing),
            ("has the unknown columns", extra),
        )
        if keys
    ]
    hint = " If it holds labels, give it to --labels (labels=)." * (len(extra) == 1 and not missing)
    hint += " Leave columns out with --drop (drop=)." * (not missing)
    raise NelcError(
        f"{source} {', and '.join(problems)}. Columns with names are matched by name, and those "
        f"without by position.{hint}"
    )


def _question_cut(data: Dataset, like: RowFormat, name: str) -> None:
    """For rows that became bits before they met the model, or with a threshold of their own."""
    own, trained = data._how_read.cut, like.how_read.cut
    if trained is None:
        return
    if own is None:
        off = -1 if data.convention == "spin" else 0
        if (
            data.convention != "boolean"
            and not data.categories
            and trained.confuses(off)
            and data.ones
        ):
            caution(
                f"{name} was read as bits, but the training rows were cut. "
                f"If these are raw values, read them with threshold={trained.threshold:g}."
            )
        return
    same = math.isclose(own.threshold, trained.threshold, rel_tol=1e-5)
    if not (same or (own.is_grey and trained.is_grey)):
        caution(
            f"{name} was cut at {own.threshold:g}, but the training rows at {trained.threshold:g}."
        )
