"""Samples against real rows, with each measure beside what two halves of the real rows score."""

import math
from dataclasses import dataclass

import numpy as np

from nelc_jax.coding import has_missing
from nelc_jax.data import Dataset, column_means
from nelc_jax.data.dataset import ColumnMeans
from nelc_jax.data.pca import Projection, leading_eigenvectors
from nelc_jax.data.splits import drawn_rows, room_for, with_missing_like
from nelc_jax.diagnostics.copies import Copies, adversarial_accuracy, find_copies
from nelc_jax.diagnostics.moments import Units, moment_replicates, most_variable
from nelc_jax.diagnostics.shares import (
    Frequencies,
    Measure,
    cluster_count,
    compare_frequencies,
    kind_error,
)
from nelc_jax.inference.jackknife import stderr
from nelc_jax.parallel.threads import host_map

FEWEST_ROWS = 4
MOST_UNITS = 1024
SINGULAR_VALUES = 20
DRAWN_AXES = 4
_FEWEST_PAIRS = 3
_FLAT = 1e-14  # the variance that rounding leaves
_NEIGHBOURS_WIDEN = 1.2  # an error, since two rows are often each other's nearest
_ACCURACIES = "adversarial_accuracy_real", "adversarial_accuracy_samples"
_ERRORS = "mean_error", "covariance_error", "spectrum_error"
_AGREEMENTS = "covariance_correlation", "covariance_slope"


@dataclass(eq=False, repr=False)
class Quality:
    """What `measure_quality` finds. docs/results.md defines the measures."""

    rows: int
    baseline_rows: int
    test_rows: int | None
    units: int
    copies: Copies
    # The two accuracies and then their mean, from as few rows as their baselines are.
    matched: tuple[Measure, Measure, Measure]
    measures: dict[str, Measure]
    spectra: dict[str, np.ndarray]
    projection: Projection
    real: np.ndarray  # The rows that were compared.
    samples: np.ndarray
    frequencies: Frequencies
    leak: Copies | None  # of real rows into the test rows


def measure_quality(
    real: Dataset, samples: Dataset, test: Dataset | None, most: int, rng: np.random.Generator
) -> Quality:
    """Compare up to `most` samples with as many real rows, and real halves with each other.

    All sets have the same columns and categories. `real` needs FEWEST_ROWS, and `samples` two.
    """
    means = column_means(real)
    units = most_variable(means, MOST_UNITS)
    count, half = min(room_for(real), room_for(samples), most), room_for(real) // 2
    half = min(half, count)
    drawn = real.bits[drawn_rows(real, max(count, 2 * half), rng)]
    made = samples.bits[drawn_rows(samples, count, rng)]
    copies = find_copies(real, samples, means, rng)
    rows, made = with_missing_like(drawn, made, rng), with_missing_like(made, drawn, rng)
    halves = rows[:half], rows[half : 2 * half]

    compared = (rows[:count], made), halves
    (found, spectra, projection), (usual, of_halves, _) = host_map(
        lambda sets: _differences(*sets, means, units), compared
    )
    for replicates, sets in zip((found, usual), compared, strict=True):
        replicates["kind_error"] = kind_error(*sets, units, cluster_count(half), rng.spawn(1)[0])
    for name in (*_ERRORS, "kind_error"):  # They fall as the root of the number of rows.
        usual[name] = usual[name] * math.sqrt(half / count)
    for name in _AGREEMENTS:  # Each is signal over signal and noise (Spearman and Brown).
        usual[name] = usual[name] * count / (half + (count - half) * np.maximum(usual[name], 0))
    test_rows = None
    if test is not None and room_for(test) > 1:
        test_rows = min(room_for(test), half)
        held = test.bits[drawn_rows(test, test_rows, rng)]
        held = held if has_missing(held) else with_missing_like(held, rows, rng)
        trained = halves[0][:test_rows]
        found["privacy_loss"] = _privacy_loss(held, trained, made[:test_rows], means)
        usual["privacy_loss"] = _privacy_loss(held, trained, halves[1][:test_rows], means)
    measures = {name: _measure(replicates, usual[name]) for name, replicates in found.items()}
    accuracies = [found[name] for name in _ACCURACIES]
    if half < count:
        accuracies = list(adversarial_accuracy(halves[0], made[:half], means))
    one, other = map(_measure, accuracies, (usual[name] for name in _ACCURACIES))
    matched = one, other, _mean_accuracy(one, other, half)
    curves = {"real": spectra[0], "samples": spectra[1], "baseline": of_halves[1]}
    shown = rows[:count]
    sizes = count, half, test_rows, len(units.numbers)
    leak = find_copies(real, test, means, rng) if test else None
    checks = compare_frequencies(real, samples, means), leak
    measures |= copies.measures
    return Quality(*sizes, copies, matched, measures, curves, projection, shown, made, *checks)


def _privacy_loss(
    test: np.ndarray, trained: np.ndarray, made: np.ndarray, means: ColumnMeans
) -> np.ndarray:
    unseen, seen = (np.mean(adversarial_accuracy(real, made, means), 0) for real in (test, trained))
    return unseen - seen


def _mean_accuracy(one: Measure, other: Measure, rows: int) -> Measure:
    """Average the two accuracies, with the nearly binomial error that real samples have."""
    value, baseline = (one.value + other.value) / 2, (one.baseline + other.baseline) / 2
    share = (value + baseline) / 2
    error = _NEIGHBOURS_WIDEN * math.sqrt(share * (1 - share) / (2 * rows))
    return Measure(value, error, baseline, error)


def _measure(found: np.ndarray, usual: np.ndarray) -> Measure:
    """Make a measure from the jackknife replicates for the samples and for real rows."""
    return Measure(float(found[0]), stderr(found), float(usual[0]), stderr(usual))


def _differences(
    real: np.ndarray, others: np.ndarray, means: ColumnMeans, units: Units
) -> tuple[dict[str, np.ndarray], list[np.ndarray], Projection]:
    """Return the replicates of each measure, the two spectra, and the first set's projection."""
    accuracies = adversarial_accuracy(real, others, means)
    pairs, errors = units.pairs, []
    axes: list[np.ndarray] = []
    for both in zip(*(moment_replicates(rows, units) for rows in (real, others)), strict=True):
        (our_means, ours), (their_means, theirs) = both
        matrices = np.nan_to_num(ours), np.nan_to_num(theirs)
        is_whole = not axes
        # A replicate's eigenvalues follow, to first order, from the whole set's eigenvectors.
        axes = axes or [leading_eigenvectors(matrix, SINGULAR_VALUES)[1] for matrix in matrices]
        values = [
            np.sqrt(np.maximum((vectors * (matrix @ vectors)).sum(0), 0))
            for vectors, matrix in zip(axes, matrices, strict=True)
        ]
        errors.append(
            [
                _rms(our_means - their_means),
                _rms((ours - theirs)[pairs]),
                _rms(values[0] - values[1]),
                *_agreement(ours[pairs], theirs[pairs]),
            ]
        )
        if is_whole:
            spectra, shares = values, values[0] ** 2 / max(np.trace(matrices[0]), 1e-30)
            # The units that are not compared lie across all axes.
            centre = np.zeros(units.coding.units, np.float32)
            drawn = np.zeros((len(centre), len(shares[:DRAWN_AXES])), np.float32)
            centre[units.numbers] = np.nan_to_num(our_means)
            drawn[units.numbers] = axes[0][:, :DRAWN_AXES]
            projection = Projection(units.coding, centre, drawn, shares[:DRAWN_AXES])
    names = *_ACCURACIES, *_ERRORS, *_AGREEMENTS
    return dict(zip(names, [*accuracies, *np.transpose(errors)], strict=True)), spectra, projection


def _agreement(real: np.ndarray, others: np.ndarray) -> tuple[float, float]:
    """Return Pearson's r, and the slope of the others against the real values."""
    known = ~np.isnan(real + others)
    if known.sum() < _FEWEST_PAIRS:
        return math.nan, math.nan
    (ours, shared), (_, theirs) = np.cov(real[known], others[known])
    if ours < _FLAT:
        return math.nan, math.nan
    return shared / math.sqrt(ours * theirs) if theirs > _FLAT else 0, shared / ours


def _rms(differences: np.ndarray) -> float:
    known = differences[~np.isnan(differences)].astype(np.float64)
    return math.sqrt(known @ known / len(known)) if len(known) else math.nan
