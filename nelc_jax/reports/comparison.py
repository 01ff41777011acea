"""Whether samples resemble real rows, for a member of ours or for any tool's file."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nelc_jax.answers.choosing import checked_seed
from nelc_jax.data import Dataset, load_data, match_rows, row_format_of
from nelc_jax.data.load import read
from nelc_jax.data.new_rows import with_categories_in
from nelc_jax.data.options import Options
from nelc_jax.data.splits import room_for
from nelc_jax.data.steps import at_lag
from nelc_jax.diagnostics.order_quality import Order, compare_order, thinned
from nelc_jax.diagnostics.sample_quality import FEWEST_ROWS, Quality, measure_quality
from nelc_jax.diagnostics.shares import Measure, column_title
from nelc_jax.errors import NelcError, advising, warn_user
from nelc_jax.io.notes import listing, quoted
from nelc_jax.reports.sentences import likeness, originality
from nelc_jax.reports.tables import Table, percent, plain, with_error
from nelc_jax.training.settings import checked_number

MOST_ROWS = 5000
_FEWEST_THINNED = 20
_LARGEST_SUBSAMPLE = 20_000
_SUFFIXES = "", "_stderr", "_baseline", "_baseline_stderr"
_HEADINGS = {
    "adversarial_accuracy_real": "adversarial accuracy, real rows",
    "adversarial_accuracy_samples": "adversarial accuracy, samples",
    "privacy_loss": "privacy loss",
    "copied_share": "share of exact copies",
    "nearly_copied_share": "share of near copies",
    "kind_error": "share in the wrong cluster",
    "mean_error": "error of the means",
    "covariance_error": "error of the covariances",
    "covariance_correlation": "r of the covariances",
    "covariance_slope": "slope of the covariances",
    "spectrum_error": "error of the spectrum",
}


@dataclass(eq=False, repr=False)
class Comparison:
    """What `compare` returns. Each key of `to_dict()` is an attribute too."""

    _quality: Quality
    _member: int | None = None
    _spacings: tuple[int, int] | None = None  # of two recordings: between their compared rows
    _order: Order | None = None

    def _fields(self) -> dict[str, Any]:
        quality = self._quality
        sizes = "rows", "baseline_rows", "test_rows", "units"
        measures = {
            name + suffix: number
            for name in _HEADINGS
            for suffix, number in zip(
                _SUFFIXES, quality.measures.get(name, 4 * [None]), strict=True
            )
        }
        spectra = {f"spectrum_{name}": values for name, values in quality.spectra.items()}
        about = {"member": self._member} | {name: getattr(quality, name) for name in sizes}
        about["searched_share"] = quality.copies.searched_share
        if self._spacings:
            about |= dict(zip(("spacing_real", "spacing_samples"), self._spacings, strict=True))
            names = "order_excess", "order_limit", "copied_step_share"
            about |= dict(zip(names, self._order[1:] if self._order else 3 * [None], strict=True))
        return about | measures | spectra

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in (known := self._fields()):
            raise AttributeError(f"A Comparison has no {name!r}. `to_dict()` lists what it has.")
        return known[name]

    @property
    def summary(self) -> list[str]:
        """The findings in plain sentences."""
        rows, copying = likeness(self._quality), originality(self._quality)
        if self._spacings is None:
            return [rows, copying]
        if max(self._spacings) > 1:
            real, samples = self._spacings
            rows += f" Nearby rows are alike, so one in {real:,} and one in {samples:,} were used."
        if (order := self._order) is None:
            return [rows, copying, "The steps are too few to judge their order by."]
        if order.copied_share:
            copying = (
                f"The samples may copy the real rows: {percent(order.copied_share)} of their steps "
                "lie in long runs that occur there, or earlier among themselves."
            )
        if np.isnan(order.excess):
            return [rows, copying, "The rows change too slowly to judge their order by so few."]
        excess, limit = order.excess, order.limit
        found = f"{order.what} differs by {excess:.1f} errors, where chance allows {limit:.1f}"
        if order.excess > order.limit:
            return [
                f"The samples can be told from real rows by their order: {found}.",
                f"Without the order: {rows}",
                copying,
            ]
        return [rows, copying, f"No difference shows in their order: {found}."]

    def to_dict(self) -> dict[str, Any]:
        """Return what `nelc compare --json` prints."""
        return plain(self._fields() | {"summary": self.summary})

    def _table(self) -> Table:
        quality = self._quality

        def cells(measure: Measure) -> list[str]:
            return [with_error(*measure[:2]), with_error(*measure[2:])]

        shown = (name for name in _HEADINGS if name in quality.measures)
        rows = [[_HEADINGS[name], *cells(quality.measures[name])] for name in shown]
        notes = [
            f"{quality.rows:,} samples against as many real rows. In the last column real rows "
            f"take the samples' place: two halves of {quality.baseline_rows:,}."
        ]
        if quality.units < quality.projection.coding.units:
            notes.append(
                f"The errors are of the {quality.units:,} most variable bits or categories."
            )
        whose = "samples" if self._member is None else f"member {self._member}"
        return Table(["sample quality", whose, "real halves"], rows, notes)

    def __repr__(self) -> str:
        return self._table()._replace(sentences=self.summary).text()

    def _repr_html_(self) -> str:
        return self._table()._replace(sentences=self.summary).html()


@advising("function")
def compare(
    real: Any, samples: Any, *, test: Any = None, seed: int = 0, max_rows: int = MOST_ROWS
) -> Comparison:
    r"""Measure how well samples resemble real rows, beside how well real rows resemble each other.

    The main measure is the adversarial accuracy of each set, which is near 1/2 for perfect samples:

    .. math:: \Pr(\text{a row's nearest neighbour lies in its own set})

    The others compare means, covariances, spectra and clusters, and look for copies of real rows.
    Two recordings are thinned until their rows are nearly independent, and their order is compared.

    Args:
        real: anything that `load_data` takes. For the measures of copying, the training rows.
        samples: likewise, from any model; read as the real rows were.
        test: real rows that the model never saw, for the privacy loss.
        seed: fixes which rows are compared.
        max_rows: of each set, at most this many. Time and memory grow with its square.

    Example:
        >>> real, samples = np.random.default_rng(0).integers(2, size=(2, 200, 30))
        >>> nelc.compare(real, samples).copied_share
        0.0
    """
    rng = np.random.default_rng(checked_seed(seed))
    max_rows = checked_number("max_rows", max_rows, int, 2, _LARGEST_SUBSAMPLE)
    data = load_data(real)
    expected = row_format_of(data)
    given = [
        read(source, Options(expected=expected)) for source in (samples, test) if source is not None
    ]
    for other in given:
        expected = with_categories_in(other, expected)
    made, *held = (match_rows(other, expected) for other in given)
    if room_for(data) < FEWEST_ROWS or room_for(made) < 2:
        raise NelcError(
            f"A comparison needs {FEWEST_ROWS} real rows and 2 samples, and there are "
            f"{room_for(data):,} and {room_for(made):,}."
        )
    pairs = zip(data.categories or (), expected.categories or (), strict=True)
    if novelties := [
        f"{quoted(symbol)} in {column_title(data, column)}"
        for column, (own, widened) in enumerate(pairs)
        for symbol in widened[len(own) :]
    ]:
        warn_user(f"Some values are in no real row, and so match none: {listing(novelties)}.")
    data = replace(data, categories=expected.categories)
    if data.sequences is None or made.sequences is None:
        return Comparison(measure_quality(data, made, next(iter(held), None), max_rows, rng))
    # Samples are already a step apart, whatever the lag of the real rows.
    order = compare_order(
        data,
        made if isinstance(samples, Dataset) and samples._how_read.lag > 1 else at_lag(made, 1),
    )
    sets = [thinned(own, rng) for own in (data, made, *held)]
    if order and any(
        own.rows < _FEWEST_THINNED <= whole.rows
        for (own, _), whole in zip(sets, (data, made), strict=False)
    ):
        order = order._replace(excess=np.nan)  # Its errors would be too small.
    (data, made, *held), spacings = zip(*sets, strict=True)
    quality = measure_quality(data, made, next(iter(held), None), max_rows, rng)
    return Comparison(quality, None, spacings[:2], order)
