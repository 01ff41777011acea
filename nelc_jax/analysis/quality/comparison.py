"""Samples against real rows, with each measure beside what two halves of the real rows score."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from nelc_jax.analysis import jackknife
from nelc_jax.analysis.principal_axes import leading_eigenvectors
from nelc_jax.analysis.quality.moments import Units, moment_variants, most_variable
from nelc_jax.analysis.quality.neighbours import adversarial_accuracy
from nelc_jax.analysis.quality.subsample import drawn_rows, room_for, with_holes_of
from nelc_jax.coding import has_missing
from nelc_jax.data import Dataset, column_means, distinct_rows
from nelc_jax.data.statistics import ColumnMeans

FEWEST_ROWS, MOST_UNITS, SINGULAR_VALUES, DRAWN_AXES = 4, 1024, 20, 4
_ERRORS = "mean_error", "covariance_error", "spectrum_error"


class Measure(NamedTuple):
    """A value for the samples, and the same for real rows in their place."""

    value: float
    stderr: float
    baseline: float
    baseline_stderr: float

    @property
    def excess(self) -> float:
        """By how many standard errors it lies above its baseline."""
        error = max(math.hypot(self.stderr, self.baseline_stderr), 1e-12)
        return (self.value - self.baseline) / error


class Plane(NamedTuple):
    """The real rows' leading principal axes."""

    units: Units
    centre: np.ndarray
    axes: np.ndarray
    shares: np.ndarray  # of the variance, on each axis

    def of_rows(self, codes: np.ndarray) -> np.ndarray:
        on, seen = self.units.of(codes)
        return np.where(seen, on - self.centre, 0) @ self.axes

    def of_means(self, means: np.ndarray) -> np.ndarray:
        return (means[:, self.units.numbers] - self.centre) @ self.axes


@dataclass(eq=False, repr=False)
class Quality:
    """What `measure_quality` finds. docs/results.md defines the measures."""

    rows: int
    baseline_rows: int
    test_rows: int | None
    units: int
    repeated_in_test: float  # The share of the test rows that equal a real row.
    measures: dict[str, Measure]
    spectra: dict[str, np.ndarray]
    plane: Plane = field(repr=False)
    real: Dataset = field(repr=False)  # The rows that were compared.
    samples: np.ndarray = field(repr=False)


def measure_quality(
    real: Dataset, samples: Dataset, test: Dataset | None, most: int, rng: np.random.Generator
) -> Quality:
    """All have the same columns and categories. `real` needs FEWEST_ROWS, and `samples` two."""
    means = column_means(real)
    units = most_variable(means, MOST_UNITS)
    count, half = min(room_for(real), room_for(samples), most), room_for(real) // 2
    half = min(half, count)
    drawn = real.take(drawn_rows(real, max(count, 2 * half), rng))
    made = samples.bits[drawn_rows(samples, count, rng)]
    rows, made = with_holes_of(drawn.bits, made, rng), with_holes_of(made, drawn.bits, rng)
    halves = rows[:half], rows[half : 2 * half]

    found, spectra, plane = _differences(rows[:count], made, means, units)
    usual, of_halves, _ = _differences(*halves, means, units)
    for name in _ERRORS:  # They fall as the root of the number of rows.
        usual[name] = usual[name] * math.sqrt(half / count)
    test_rows = None
    if test is not None and room_for(test) > 1:
        test_rows = min(room_for(test), half)
        held = test.bits[drawn_rows(test, test_rows, rng)]
        held = held if has_missing(held) else with_holes_of(held, rows, rng)
        for results, others in ((found, made), (usual, halves[1])):
            sets = held, halves[0][:test_rows]
            against = [
                np.mean(adversarial_accuracy(of, others[:test_rows], means), 0) for of in sets
            ]
            results["privacy_loss"] = against[0] - against[1]
    measures = {
        name: Measure(*_with_error(variants), *_with_error(usual[name]))
        for name, variants in found.items()
    }
    measures["copied_share"] = _copied_share(real, made)
    curves = {"real": spectra[0], "samples": spectra[1], "baseline": of_halves[1]}
    shown = drawn.take(slice(count))
    repeated = _copied_share(real, held).value if test_rows else math.nan
    sizes = count, half, test_rows, len(units.numbers)
    return Quality(*sizes, repeated, measures, curves, plane, shown, made)


def _with_error(variants: np.ndarray) -> tuple[float, float]:
    return float(variants[0]), jackknife.stderr(variants)


def _differences(
    real: np.ndarray, others: np.ndarray, means: ColumnMeans, units: Units
) -> tuple[dict[str, np.ndarray], list[np.ndarray], Plane]:
    """The variants of each measure, the two spectra, and the first set's plane."""
    accuracies = adversarial_accuracy(real, others, means)
    pairs, errors = units.pairs, []
    axes: list[np.ndarray] = []
    for both in zip(*(moment_variants(rows, units) for rows in (real, others)), strict=True):
        (our_means, ours), (their_means, theirs) = both
        matrices = np.nan_to_num(ours), np.nan_to_num(theirs)
        is_whole = not axes
        # A variant's eigenvalues follow, to first order, from the whole set's eigenvectors.
        axes = axes or [leading_eigenvectors(matrix, SINGULAR_VALUES)[1] for matrix in matrices]
        values = [
            np.sqrt(np.maximum((of * (matrix @ of)).sum(0), 0))
            for of, matrix in zip(axes, matrices, strict=True)
        ]
        errors.append(
            [
                _rms(our_means - their_means),
                _rms((ours - theirs)[pairs]),
                _rms(values[0] - values[1]),
            ]
        )
        if is_whole:
            spectra, shares = values, values[0] ** 2 / max(np.trace(matrices[0]), 1e-30)
            plane = Plane(
                units, np.nan_to_num(our_means), axes[0][:, :DRAWN_AXES], shares[:DRAWN_AXES]
            )
    names = "adversarial_accuracy_real", "adversarial_accuracy_samples", *_ERRORS
    return dict(zip(names, [*accuracies, *np.transpose(errors)], strict=True)), spectra, plane


def _rms(differences: np.ndarray) -> float:
    known = differences[~np.isnan(differences)].astype(np.float64)
    return math.sqrt(known @ known / len(known)) if len(known) else math.nan


def _copied_share(real: Dataset, made: np.ndarray) -> Measure:
    """Of the samples that equal any real row, beside that of real rows that equal another."""
    kinds = distinct_rows(np.concatenate([real.bits, made]))[1]
    own, weights = kinds[: real.rows], np.ones(real.rows) if real.weights is None else real.weights
    # Whole-number weights are repeats, and others are not.
    copies = np.bincount(own, weights > 0 if (weights % 1).any() else weights, kinds.max() + 1)
    value = float((copies[kinds[real.rows :]] > 0).mean())
    baseline = float(np.average(copies[own] > 1, weights=weights))
    # A real row's repeat is another's too, which doubles that share's variance.
    errors = value * (1 - value) / len(made), 2 * baseline * (1 - baseline) / real.effective_rows
    return Measure(value, math.sqrt(errors[0]), baseline, math.sqrt(errors[1]))
