"""The rows' weights, which either count rows or are a survey's."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nelc_jax.data.dataset import Dataset, distinct_rows, kish_rows
from nelc_jax.data.options import Options
from nelc_jax.data.statistics import column_means
from nelc_jax.io.notes import note, quoted, refusal, warn
from nelc_jax.io.spelling import GROUPED_THOUSANDS, parse_value

_LARGEST_TOTAL = 1e15
_TELLING_REPEATS = 1.5  # As many pairs as four people would give with two fair bits.
# The two kinds differ notably if they do so by this ratio, and by so many rows.
_NOTABLE_RATIO = 1.25
_NOTABLE_ROWS = 10


def with_weights(
    dataset: Dataset, texts: list[str], codes: np.ndarray, place: Callable[[int], str]
) -> Dataset:
    """From the different weights as text, and each row's index among them."""
    numbers = np.array(list(map(parse_value, texts)), np.float64)
    weights = numbers[codes]
    if (bad := ~(np.isfinite(weights) & (weights >= 0))).any():
        row = int(bad.argmax())
        raise refusal(
            f"the weight {quoted(texts[codes[row]])} is not a number of at least 0.", place(row)
        )
    for text in filter(GROUPED_THOUSANDS.fullmatch, texts):
        problem = f"the comma in the weight {quoted(text)} could mark thousands or decimals."
        raise refusal(
            f"{problem} Write it without a comma.",
            place(int((codes == texts.index(text)).argmax())),
        )
    if not weights.any():
        raise refusal("every weight is zero.")
    if weights.max() > _LARGEST_TOTAL / len(weights):
        raise refusal(f"a weight of {weights.max():g} is too large. Scale them all down.")
    how_read = dataset._how_read._replace(reweight=None, survey=None)
    return replace(dataset, weights=weights, _how_read=how_read)


def with_kind_of_weights(dataset: Dataset, options: Options) -> Dataset:
    """Counts or a survey's. Unless the caller tells, new rows are as the training rows were."""
    weights, survey, like = dataset.weights, options.survey, options.like
    if weights is None or options.verbatim or dataset._how_read.reweight:
        if survey is not None and not options.verbatim:
            raise refusal("--survey (survey=) says how to take --weights (weights=).")
        return dataset
    came_with_them = options.weights is None and like is None  # As in the rows of an older run.
    if survey is None and (came_with_them or dataset._how_read.survey is not None):
        return dataset
    if survey is None and weights.max() < 1 and weights.sum() < 2:
        warn(
            f"Weights count rows, and these sum to {weights.sum():.3g}. They were taken as shares, "
            "and scaled to the number of equal rows that would be as precise."
        )
        scaled = weights / weights.max()
        dataset, survey = (
            replace(dataset, weights=scaled * (kish_rows(scaled) / scaled.sum())),
            True,
        )
    if survey is None and like and like.how_read.weight_position is not None:
        survey = dataset._is_survey if like.how_read.survey is None else like.how_read.survey
    if survey is None and like:
        survey = like.how_read.survey
    survey = _is_survey(dataset, weights) if survey is None else bool(survey)
    return replace(dataset, _how_read=dataset._how_read._replace(survey=survey))


def _is_survey(dataset: Dataset, weights: np.ndarray) -> bool:
    """Weights count rows, unless that makes them worth notably more than a survey's would be."""
    total, kish = float(weights.sum()), kish_rows(weights)
    if total <= max(_NOTABLE_RATIO * kish, kish + _NOTABLE_ROWS) or _is_tally(dataset):
        note(f"The weights count rows, and are worth {total:,.0f}.")
        return False
    if not (weights % 1).any():
        raise refusal(
            f"the weights could count rows, worth {total:,.0f}, or be a survey's, worth "
            f"{kish:,.0f}. Give --no-survey (survey=False) for counts, or --survey (survey=True)."
        )
    warn(
        f"The weights are not whole, so they were taken as a survey's, worth {kish:,.0f} rows. If "
        f"they count rows, worth {total:,.0f}, give --no-survey (survey=False)."
    )
    return True


def _is_tally(dataset: Dataset) -> bool:
    """Whether each pattern is listed once, where separate people would have repeated some."""
    coding, means, _ = column_means(replace(dataset, weights=None))
    chance_of_equal_rows = (coding.by_category(means) ** 2).sum(1).prod()
    repeats = chance_of_equal_rows * dataset.rows * (dataset.rows - 1) / 2
    return repeats >= _TELLING_REPEATS and len(distinct_rows(dataset.bits)[0]) == dataset.rows
