"""The values beside the data: labels and sequences as numbers, and weights of either kind."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from nelc_jax.data.dataset import Dataset, distinct_rows, kish_rows
from nelc_jax.data.encode.order import regrouped
from nelc_jax.data.notes import fault, note, quoted, warn
from nelc_jax.data.options import Options
from nelc_jax.data.spelling import (
    GROUPED_THOUSANDS,
    in_natural_order,
    is_missing,
    look_alikes,
    parse_number,
    parse_value,
    without_decimals,
)
from nelc_jax.data.statistics import column_means

Place = Callable[[int], str]  # What messages call a row.
_LARGEST_TOTAL = 1e15
# Among counts, the lightest tenth of the rows stand for about one row or a few.
_LIGHT_SHARE, _PLAUSIBLE_COUNTS = 0.1, (0.75, 10)
_TELLING_REPEATS = 1.5  # As many pairs as four people would give with two fair bits.
_NOTABLE_RATIO, _NOTABLE_ROWS = 1.25, 10


def row_vector(labels: Any, noun: str) -> Sequence[Any]:
    """An array-like of labels or weights as a flat list; a single row or column counts as flat."""
    # As objects, since NumPy would turn the NaN in a list of strings into the text "nan".
    array = np.asarray(labels, dtype=object if isinstance(labels, list | tuple) else None)
    if array.ndim == 0 or sum(size > 1 for size in array.shape) > 1:
        raise fault(f"the {noun} have shape {array.shape}, but there must be one for each row.")
    # tolist would widen a float32 0.1 to 0.10000000149.
    return list(array.ravel()) if array.dtype.kind in "fM" else array.ravel().tolist()


def _numbered(labels: Sequence[Any], noun: str, place: Place) -> tuple[np.ndarray, tuple[str, ...]]:
    texts = [_as_text(label) for label in labels]
    name_of = {text: without_decimals(text) if text.strip() else "" for text in set(texts)}
    numbers = {name: parse_number(name) for name in name_of.values()}
    words = {name for name, number in numbers.items() if number is None}
    # Among words "NA" may be a class, such as a country; among numbers it marks a gap.
    gaps = words if words != numbers.keys() and all(map(is_missing, words)) else words & {""}
    if gaps:
        row = next(row for row, text in enumerate(texts) if name_of[text] in gaps)
        raise fault(f"the {noun} is missing. Fill it in or remove the row.", place(row))
    for one, other in islice(look_alikes(words), 3):
        warn(f"The {noun}s {one!a} and {other!a} were read as two{' classes' * (noun == 'label')}.")
    names = in_natural_order(numbers)
    code_of = {name: code for code, name in enumerate(names)}
    codes = np.fromiter((code_of[name_of[text]] for text in texts), np.int32, len(texts))
    return codes, tuple(names)


def _as_text(label: Any) -> str:
    if isinstance(label, str):
        return str(label)
    if isinstance(label, bytes):
        return label.decode(errors="backslashreplace")
    text = str(label)
    return "" if is_missing(text) else text


def _with_weights(dataset: Dataset, cells: Sequence[Any], place: Place) -> Dataset:
    weights = np.array([parse_value(str(cell)) for cell in cells], np.float64)
    if (bad := ~(np.isfinite(weights) & (weights >= 0))).any():
        row = int(bad.argmax())
        problem = f"the weight {quoted(str(cells[row]))} is not a number of at least 0."
        raise fault(problem, place(row))
    for row, cell in enumerate(cells):
        if isinstance(cell, str) and GROUPED_THOUSANDS.fullmatch(cell.strip()):
            problem = f"the comma in the weight {quoted(cell)} could mark thousands or decimals."
            raise fault(f"{problem} Write it without a comma.", place(row))
    if not weights.any():
        raise fault("every weight is zero.")
    if weights.max() > _LARGEST_TOTAL / len(weights):
        raise fault(f"a weight of {weights.max():g} is too large. Scale them all down.")
    how_read = dataset._how_read._replace(reweight=None, survey=None)
    return replace(dataset, weights=weights, _how_read=how_read)


def attached(
    dataset: Dataset, noun: str, values: Sequence[Any], place: Place = lambda row: f"row {row + 1}"
) -> Dataset:
    """With its labels, weights or sequences, as `noun` says."""
    if len(values) != dataset.rows:
        raise fault(f"there are {len(values):,} {noun} for {dataset.rows:,} rows.")
    if noun == "weights":
        return _with_weights(dataset, values, place)
    numbers, names = _numbered(values, noun.removesuffix("s"), place)
    if noun == "sequences":
        return regrouped(dataset, numbers, names)
    return replace(dataset, labels=numbers, class_names=names)


def with_kind_of_weights(dataset: Dataset, options: Options) -> Dataset:
    """Counts or a survey's. Unless the caller tells, new rows are as the training rows were."""
    weights, told = dataset.weights, options.survey
    if weights is None or options.verbatim or dataset._how_read.reweight:
        if told is not None and not options.verbatim:
            raise fault("--survey (survey=) says how to take --weights (weights=).")
        return dataset
    if told is None and dataset._how_read.survey is not None:
        return dataset
    total, kish = float(weights.sum()), kish_rows(weights)
    if told is None and weights.max() < 1 and total < 2:
        warn(
            f"Weights count rows, and these sum to {total:.3g}. They were taken as shares, "
            "and scaled to the number of equal rows that would be as precise."
        )
        scaled = weights / weights.max()
        dataset, told = replace(dataset, weights=scaled * (kish_rows(scaled) / scaled.sum())), True
    if told is None and options.like:
        told = options.like.how_read.survey
    survey = _guess(dataset, weights, total, kish) if told is None else bool(told)
    return replace(dataset, _how_read=dataset._how_read._replace(survey=survey))


def _guess(dataset: Dataset, weights: np.ndarray, total: float, kish: float) -> bool:
    is_tally = kish < total and _is_tally(dataset)
    light = np.quantile(weights[weights > 0], _LIGHT_SHARE)
    could_count = not (weights % 1).any() or _PLAUSIBLE_COUNTS[0] <= light <= _PLAUSIBLE_COUNTS[1]
    survey = kish < total and not (is_tally or could_count)
    as_counts, as_survey = (f"worth {rows:,.0f} rows" for rows in (total, kish))
    decision = (
        f"The weights were taken as a survey's, {as_survey}. If they count rows, {as_counts}, "
        "give --no-survey (survey=False)."
        if survey
        else f"The weights were taken to count rows, {as_counts}. If they are a survey's, "
        f"{as_survey}, give --survey (survey=True)."
    )
    matters = max(total / kish, kish / total) > _NOTABLE_RATIO and abs(total - kish) > _NOTABLE_ROWS
    note(decision, is_warning=matters and not is_tally)
    return bool(survey)


def _is_tally(dataset: Dataset) -> bool:
    """Whether each pattern is listed once, where separate people would have repeated some."""
    coding, means, _ = column_means(replace(dataset, weights=None))
    chance_of_equal_rows = (coding.by_category(means) ** 2).sum(1).prod()
    repeats = chance_of_equal_rows * dataset.rows * (dataset.rows - 1) / 2
    return repeats >= _TELLING_REPEATS and len(distinct_rows(dataset.bits)[0]) == dataset.rows
