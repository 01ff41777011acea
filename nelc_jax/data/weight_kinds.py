"""Whether weights count rows or are a survey's. It is decided once, and travels with the data."""

from dataclasses import replace

import numpy as np

from nelc_jax.data.dataset import Dataset, distinct_rows, kish_rows
from nelc_jax.data.reading import Reading
from nelc_jax.data.statistics import column_means

# Among counts, the lightest tenth of the rows stand for about one row or a few.
_LIGHT_SHARE, _PLAUSIBLE_COUNTS = 0.1, (0.75, 10)
_TELLING_REPEATS = 1.5  # As many pairs as four people would give with two fair bits.
_NOTABLE_RATIO, _NOTABLE_ROWS = 1.25, 10


def with_kind_of_weights(dataset: Dataset, told: bool | None, reading: Reading) -> Dataset:
    """`told` is the caller's `survey`. Without it new rows are taken as the training rows were."""
    weights = dataset.weights
    if weights is None or reading.verbatim or dataset._how_read.reweight:
        if told is not None and not reading.verbatim:
            raise reading.error("--survey (survey=) says how to take --weights (weights=).")
        return dataset
    if told is None and dataset._how_read.survey is not None:
        return dataset
    total, kish = float(weights.sum()), kish_rows(weights)
    if told is None and weights.max() < 1 and total < 2:
        reading.warn(
            f"Weights count rows, and these sum to {total:.3g}. They were taken as shares, "
            "and scaled to the number of equal rows that would be as precise."
        )
        scaled = weights / weights.max()
        dataset, told = replace(dataset, weights=scaled * (kish_rows(scaled) / scaled.sum())), True
    if told is None and reading.like:
        told = reading.like.how_read.survey
    survey = _guess(dataset, weights, total, kish, reading) if told is None else bool(told)
    return replace(dataset, _how_read=dataset._how_read._replace(survey=survey))


def _guess(
    dataset: Dataset, weights: np.ndarray, total: float, kish: float, reading: Reading
) -> bool:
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
    (reading.warn if matters and not is_tally else reading.note)(decision)
    return bool(survey)


def _is_tally(dataset: Dataset) -> bool:
    """Whether each pattern is listed once, where separate people would have repeated some."""
    coding, means, _ = column_means(replace(dataset, weights=None))
    chance_of_equal_rows = (coding.by_category(means) ** 2).sum(1).prod()
    repeats = chance_of_equal_rows * dataset.rows * (dataset.rows - 1) / 2
    return repeats >= _TELLING_REPEATS and len(distinct_rows(dataset.bits)[0]) == dataset.rows
