"""Two recordings against each other: their order, and rows of each that are nearly independent."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nelc_jax.data import Dataset, column_means
from nelc_jax.data.dataset import in_time_order
from nelc_jax.data.frames import LOST, Windows
from nelc_jax.data.repeats import find_repeats
from nelc_jax.data.steps import Steps, weighty_steps
from nelc_jax.diagnostics.arrow import can_be_tested
from nelc_jax.diagnostics.counting import autocorrelations_of, correlation_replicates
from nelc_jax.diagnostics.lagged_products import Words
from nelc_jax.diagnostics.moments import Scale, Units, most_variable
from nelc_jax.diagnostics.phases import cloud_of
from nelc_jax.inference import jackknife

_AXES = 4
_FEWEST_ROWS = 8
_UNITS = 256
_WORD_LENGTH = 4
_COMPARED_WORDS = 256
_FALSE_FINDS = 0.002


def thinned(data: Dataset, rng: np.random.Generator) -> tuple[Dataset, int]:
    """Return rows without an order, and their spacing, which is about twice their memory.

    Each is a random one of its span, since every k-th row could catch a cycle at one phase.
    """
    data, spacing = in_time_order(data), 1
    if can_be_tested(steps := weighty_steps(data)):
        places = cloud_of(data).projection.of_rows(data.bits)[steps.later, :_AXES].T
        ones = np.ones(len(steps))
        errors = (
            jackknife.block_stderr(jackknife.block_replicates(own, ones, steps.blocks))
            for own in places
        )
        times = (
            len(own) * error**2 / (own.var() + 1e-12)
            for own, error in zip(places, errors, strict=True)
        )
        spacing = int(np.clip(2 * max(times, default=1) - 1, 1, max(data.rows // _FEWEST_ROWS, 1)))
    starts = np.arange(0, data.rows - spacing + 1, spacing)
    rows = data.take(starts + rng.integers(spacing, size=len(starts)))
    return replace(rows, sequences=None, _times=None), spacing


class Order(NamedTuple):
    """The statistic of the order that differs most between two recordings."""

    what: str
    excess: float  # that difference, in standard errors
    limit: float  # what chance allows, among so many statistics
    copied_share: float  # of the samples' steps, which lie in runs that occurred before


def compare_order(real: Dataset, samples: Dataset) -> Order | None:
    """Return None if either has too few steps."""
    both = [weighty_steps(data) for data in (real, samples)]
    if not all(map(can_be_tested, both)):
        return None
    units, words = most_variable(column_means(real), _UNITS), Words.fit(both[0], _WORD_LENGTH)
    ours, theirs = (_statistics(steps, units, words) for steps in both)
    excesses = {}
    for name, one in ours.items():
        one, other = (
            own[:, : min(one.shape[1], theirs[name].shape[1])] for own in (one, theirs[name])
        )
        excesses[name] = np.nan_to_num(abs(one[0] - other[0]) / (np.hypot(one[1], other[1]) + 1e-6))
    rate = _FALSE_FINDS / (2 * sum(map(len, excesses.values())))
    limit = jackknife.errors_needed(min(map(jackknife.effective_blocks, both)), rate)
    what = max(excesses, key=lambda name: excesses[name].max(initial=0))
    copied = find_repeats(samples, real).are_copies(both[1]).mean()
    return Order(what, float(excesses[what].max()), float(limit), float(copied))


def _statistics(steps: Steps, units: Units, words: Words) -> dict[str, np.ndarray]:
    """Return values and their errors by kind, each as (2, statistics)."""
    scale = Scale(units, column_means(steps.data).means[units.numbers].astype(np.float32))
    correlations = correlation_replicates(steps, scale)[0]
    paths = steps.paths(_WORD_LENGTH - 1)
    blocks = steps.blocks[is_whole := paths[:, -1] != LOST]
    common = np.argsort(-words.log_counts, kind="stable")[:_COMPARED_WORDS]
    places = np.full(len(words.log_counts), len(common))
    places[common], shape = np.arange(len(common)), (steps.blocks.max() + 1, len(common) + 1)
    there, back = (
        np.bincount((blocks[:, None] * shape[1] + places[own]).ravel(), minlength=math.prod(shape))
        for own in words.words(Windows(steps.data.bits, paths[is_whole]))
    )
    totals = np.bincount(blocks, minlength=shape[0])[:, None]
    replicates = {
        "a correlation between one row and the next": correlations,
        "the lead of one variable over another": correlations - correlations.swapaxes(1, 2),
        "the direction of a pattern in one column": jackknife.ratio_replicates(
            (there - back).reshape(shape)[:, :-1], totals
        ),
    }
    found = {
        name: np.array([own[0].ravel(), jackknife.block_stderr(own).ravel()])
        for name, own in replicates.items()
    }
    return found | {"the autocorrelation": autocorrelations_of(steps.data, scale)[1:]}
