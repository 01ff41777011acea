"""Where numbers are cut into bits: as the caller says, at half a grey scale, or as in training."""

import numpy as np

from nelc_jax.data.how_read import Cut
from nelc_jax.data.values import Values, is_no_bit
from nelc_jax.io.notes import AS_CATEGORIES, note, refusal, warn

THRESHOLD_FLAG = "--threshold T (threshold=T)"
_LEAST_PIXELS = 64
_LEAST_GREY_SHARE = 0.05  # Rarer than this, bright or fractional values are strays.
_LEAST_DARK_VALUES = 12  # Fewer may all be dark by chance.


def given_cut(values: Values, threshold: float, may_be_constant: bool) -> Cut:
    low, high = values.span
    if not low <= threshold < high:
        problem = (
            f"values run from {low:g} to {high:g}, so the threshold {threshold:g} makes every bit "
            f"{int(low > threshold)}."
        )
        if not may_be_constant:
            raise refusal(f"the {problem} Choose one between them with {THRESHOLD_FLAG}.")
        warn(f"The {problem}")
    note(f"Values above the given threshold, {threshold:g}, are 1.")
    are_whole = not values.any(lambda part: np.floor(part) < part)
    return Cut.given(threshold, (low, high), are_whole)._replace(of_bytes=_are_bytes(values))


def _are_bytes(values: Values) -> bool:
    return values.table.cells.dtype in (np.uint8, bool) and not np.any(values.table.is_text)


def grey_cut(values: Values, are_images: bool) -> Cut:
    """Half of the scale, if the values are the grey levels of images. Any others are refused."""
    low, high = values.span
    top = 1 if high <= 1 else 255
    if not (_fills_grey_scale(values) and (are_images or _are_pixels(values, top))):
        cell, place, at = values.first(is_no_bit)
        is_alone = np.count_nonzero(values.counts(is_no_bit)) <= min(2, values.table.width - 1)
        advice = f" {values.roles.advice(at)}" if is_alone else ""
        if low in (-1, -9):
            advice += f" If {low:g} marks a missing entry, give it to --missing (missing=)."
        raise refusal(
            f"{cell} is not 0/1, -1/+1 or true/false, and the values (from {low:g} to {high:g}) do "
            f"not look like grey levels of images.{advice} With {THRESHOLD_FLAG}, values above T "
            f"are 1 and the others 0. {AS_CATEGORIES}",
            place,
        )
    warn(
        f"Values were taken as grey levels from 0 to {top}, and those above {top / 2:g} as 1. "
        f"{THRESHOLD_FLAG} sets another threshold."
    )
    return Cut.grey(top)


def _fills_grey_scale(values: Values) -> bool:
    """False for counts, and for bits with a stray value or a column of other numbers."""
    low, high = values.span
    if low < 0 or not 0.5 < high <= 255:
        return False
    greys, lit = values.counts(is_no_bit), values.counts(lambda part: part > 0)
    if np.count_nonzero(greys) <= np.count_nonzero(lit[greys == 0]):
        return False
    if high <= 1:
        return greys.sum() >= _LEAST_GREY_SHARE * lit.sum()
    bright = values.counts(lambda part: part > 127.5).sum()
    return 2 * greys.sum() > lit.sum() and bright >= _LEAST_GREY_SHARE * lit.sum()


def _are_pixels(values: Values, top: int) -> bool:
    """Whether flat rows are images. Each column of measurements has a range of its own."""
    (low, high), table = values.span, values.table
    if low > 0.1 * top or high < 0.9 * top:
        return False
    if table.width < _LEAST_PIXELS:  # Shares and scaled measurements all run from 0 to 1 too.
        return all(values.counts(lambda part: part < 64) * values.counts(lambda part: part > 191))
    is_lit = values.counts(lambda part: part > 0) >= max(table.rows / 3, _LEAST_DARK_VALUES)
    dark = np.flatnonzero(is_lit & (values.counts(lambda part: part > top / 2) == 0))
    if len(dark) == 1:
        raise refusal(
            f"it stays dark, unlike the grey levels beside it. {values.roles.advice(*dark)} If it "
            f"is a pixel, give --threshold {top / 2:g} (threshold={top / 2:g}).",
            values.roles.describe(*dark),
        )
    return not len(dark)


def inherited_cut(values: Values, cut: Cut, could_be_bits: bool) -> Cut | None:
    """The training rows' cut, unless these new rows are bits or fill the other grey scale."""
    low, high = values.span
    if np.isnan(low):
        return cut
    if could_be_bits and _are_bits_already(values, cut):
        return None
    least, most = cut.span or (low, high)
    outside = values.counts(lambda part: ((part < least) | (part > most)) & (part != 0)).sum()
    is_elsewhere = 2 * outside > values.counts(lambda part: np.abs(part) > 0).sum()
    trained = f"{'grey levels from' if cut.is_grey else 'from'} {least:g} to {most:g}"
    found = f"values run from {low:g} to {high:g}, but the training rows were {trained}."
    if cut.is_grey and (is_elsewhere or (0 <= low <= high <= 1 < most and not could_be_bits)):
        if not _fills_grey_scale(values):
            raise refusal(f"the {found} Rescale them, or give {THRESHOLD_FLAG}.")
        warn(f"The {found}")
        return grey_cut(values, are_images=True)
    if is_elsewhere or (cut.is_grey and outside):
        warn(f"The {found} They were cut at the same {cut.threshold:g}.")
    note(f"Values above {cut.threshold:g} are 1, as in the training rows.")
    if not low <= cut.threshold < high and (low or high):
        advice = " If these are bits already, give them as true/false." if could_be_bits else ""
        outcome = f"makes every bit {int(low > cut.threshold)}"
        warn(f"The training rows' threshold {cut.threshold:g} {outcome}.{advice}")
    return cut


def _are_bits_already(values: Values, cut: Cut) -> bool:
    """Rows of 0 and 1 may be bits, such as samples, or quiet rows of raw values."""
    low, high = values.span
    if values.are_booleans:
        return True
    if low == 1 or cut.keeps(int(low)):
        return False
    if cut.of_counts:
        # The type is all that tells samples, or `Dataset.bits`, from quiet rows.
        return _are_bytes(values) and not cut.of_bytes
    if high < 1 and cut.threshold >= low:
        return False  # Both readings give all zeros.
    warn(
        f"These rows hold only {low:g} and 1, so they were taken as bits, and not cut as the "
        f"training rows were. --threshold {cut.threshold:g} (threshold={cut.threshold:g}) does it."
    )
    return True
