"""Sentences on samples. One reassures only if the check had power, and says what it cannot see."""

from nelc_jax.analysis.quality.comparison import Quality
from nelc_jax.analysis.quality.frequencies import Mismatch
from nelc_jax.analysis.quality.measure import SIGNIFICANCE
from nelc_jax.analysis.quality.proportions import ClassShare
from nelc_jax.coding import MISSING
from nelc_jax.io.notes import quoted
from nelc_jax.reports.tables import percent, with_error

_NOTABLE_LOSS = 0.02  # A smaller privacy loss is not worth an alarm, however sure it is.
_FEW_ROWS, _ALL_REPEATS = 25, 0.9
_LEAST_SHOWN = 0.5
_BLIND = 0.25  # A check that would miss a fault in this share of the rows has no verdict.


def likeness(quality: Quality) -> str:
    holes, value, limit, _ = quality.frequencies
    if holes:
        return f"The samples can be told from real rows by their holes: {_in_words(holes)}."
    real, made = (quality.measures[f"adversarial_accuracy_{of}"] for of in ("real", "samples"))
    errors = {of: quality.measures[f"{of}_error"] for of in ("mean", "covariance", "spectrum")}
    signs = [_in_words(value)] if value else []
    if (kinds := quality.measures.get("kind_error")) and kinds.excess > SIGNIFICANCE:
        signs.append(
            f"{percent(kinds.value)} are of the wrong kind, where chance gives "
            f"{percent(kinds.baseline)}"
        )
    signs += [
        f"the error of the {name}{'s' * (name != 'spectrum')} is "
        + (f"{error.value / error.baseline:.1f} times theirs" if error.baseline else "above 0")
        for name, error in errors.items()
        if error.excess > SIGNIFICANCE
    ]
    accuracy = (
        f"the adversarial accuracy is {real.value:.2f} / {made.value:.2f}, where real halves score "
        f"{real.baseline:.2f} / {made.baseline:.2f}"
    )
    if _are_too_near(quality):
        return f"The samples lie nearer to the real rows than those do to each other: {accuracy}."
    if signs or max(abs(of.excess) for of in quality.matched) > SIGNIFICANCE:
        return f"The samples can be told from real rows: {'; '.join([accuracy, *signs[:3]])}."
    if quality.baseline_rows < _FEW_ROWS or limit > _BLIND:
        return f"There are too few rows to judge the samples by: {accuracy}."
    if quality.baseline_rows * (quality.real != MISSING).mean() ** 2 < _FEW_ROWS:
        return f"Too many entries are missing to judge the samples by: {accuracy}."
    unseen = f" A value lost or invented in under {percent(limit)} of the rows would not show."
    return (
        f"{quality.rows:,} samples could not be told from real rows: {accuracy}."
        f"{unseen * (limit > 0)} Patterns of three or more columns are seen only by the accuracy."
    )


def proportions(share: ClassShare) -> str:
    found = (
        f"{percent(share.of_samples)} of the samples and {percent(share.of_real)} of the real rows "
        f"lie nearest to its mean, a difference whose error is {percent(share.stderr)}"
    )
    side = "over" if share.of_samples > share.of_real else "under"
    most = f"most {side}-drawn class is {quoted(share.name)}: {found}"
    return f"The {most}." if share.is_off else f"No class is off by more than chance. The {most}."


def _in_words(mismatch: Mismatch) -> str:
    what, made, real = mismatch
    return f"{what} in {percent(made)} of the samples and {percent(real)} of the real rows"


def _are_too_near(quality: Quality) -> bool:
    real, made, both = quality.matched
    return both.excess < -SIGNIFICANCE and real.excess < 0 and made.excess < 0


def originality(quality: Quality, advice: str = "") -> str:
    copies, (exact, near) = quality.copies, quality.copies.measures.values()
    # The few columns that are left would match a real row by chance.
    if (shown := quality.frequencies.shown) < _LEAST_SHOWN and copies.verdict == "none":
        return (
            f"Copying cannot be judged, since the samples have only {percent(shown)} as many "
            "observed entries as the real rows."
        )
    found = (
        f"{percent(exact.value)} are exact and {percent(near.value)} near copies of a real row, "
        f"where real rows give {percent(exact.baseline)} and {percent(near.baseline)}"
    )
    if copies.searched_share < 1:
        found += f" (searching {percent(copies.searched_share)} of them)"
    if copies.has_holes and copies.identical:
        found += (
            f"; {percent(copies.identical)} equal one, holes and all, against "
            f"{percent(copies.repeats)}"
        )
    loss = quality.measures.get("privacy_loss")
    if quality.leak and quality.leak.verdict != "none":
        loss = None
        copy = "may copy" if quality.leak.verdict == "isolated matches" else "seem to copy"
        found += f"; the privacy loss is in doubt, since test rows {copy} real rows too"
    if loss is not None:
        found += f"; the privacy loss is {with_error(*loss[:2])}, against {with_error(*loss[2:])}"
    leaks = loss and loss.excess > SIGNIFICANCE and loss.value - loss.baseline > _NOTABLE_LOSS
    verdict = copies.verdict
    if leaks or _are_too_near(quality) or verdict == "copies":
        return f"The samples keep too close to the real rows, and may copy them: {found}.{advice}"
    if verdict == "isolated matches":
        return (
            "Some samples match a real row that has no other near it, so they may copy it, unless "
            f"such data have duplicates that the real rows are too few to show: {found}.{advice}"
        )
    if verdict != "none":
        return f"The samples match real rows too often, and copy or favour common ones: {found}."
    if why := _blindness(quality):
        return f"Copying cannot be judged, since {why}: {found}."
    return (
        f"The samples show no sign of copying: {found}. Their source could still copy up to "
        f"{percent(copies.ceiling)} exactly. A copy with many changes would not show."
    )


def _blindness(quality: Quality) -> str | None:
    copies, has_rows = quality.copies, quality.baseline_rows >= _FEW_ROWS
    share, _, by_chance, _ = copies.measures["copied_share"]
    if has_rows and by_chance <= _ALL_REPEATS and copies.least_noticed <= _BLIND:
        return "the few matches could be chance" if share and not by_chance else None
    if copies.repeats > _ALL_REPEATS:
        return "the real rows nearly all repeat"
    if has_rows and (quality.real == MISSING).mean() > _BLIND:
        return "too many entries are missing"
    return "the rows are too few" + f", and {by_chance:.0%} match another" * (by_chance > _BLIND)
