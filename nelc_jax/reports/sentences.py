"""What the numbers mean, in a few plain sentences, and what to try if they are bad.

A sentence reassures only if its check had power, and says what the check cannot see.
"""

import math
from typing import NamedTuple

import numpy as np

from nelc_jax.coding import MISSING
from nelc_jax.diagnostics.classes import is_out_of_equilibrium
from nelc_jax.diagnostics.copies import Copies
from nelc_jax.diagnostics.results import MemberReport
from nelc_jax.diagnostics.sample_quality import Quality
from nelc_jax.diagnostics.shares import SIGNIFICANCE, ClassShare, Mismatch
from nelc_jax.errors import option
from nelc_jax.io.notes import quoted
from nelc_jax.reports.tables import percent, route, with_error

_OVERFITTED = 0.2  # The share of the training rows' gain that the test rows lack.
_SLOW_STEPS = 100
_MANY_REPEATS = 0.1
_UNLIKE_MISSING = 0.05

_NOTABLE_LOSS = 0.02  # A smaller privacy loss is not worth an alarm, however sure it is.
_FEW_ROWS = 25
_ALL_REPEATS = 0.9
_LEAST_SHOWN = 0.5
_BLIND = 0.25  # A check that would miss a defect in this share of the rows has no verdict.


class Baselines(NamedTuple):
    """The log-likelihood of independent variables, on the scored rows and on the test rows."""

    scored: float
    test: float | None
    observed: tuple[float, float] = 1, 1  # the share of the entries, in each set


class Gain(NamedTuple):
    nats: float
    stderr: float  # of the estimator
    noise: float  # with that of the rows, which the baseline partly shares


def _gain(member: MemberReport, name: str, baseline: float) -> Gain:
    value, error, of_rows = (getattr(member, name + end) for end in ("", "_stderr", "_row_stderr"))
    error = 0 if error is None or math.isnan(error) else error
    return Gain(value - baseline, error, math.hypot(error, 0 if math.isnan(of_rows) else of_rows))


def fit(member: MemberReport, baselines: Baselines, rows: str, is_best_preset: bool) -> str:
    gain = _gain(member, "log_likelihood", baselines.scored)
    best = option("preset", "best")
    more = f"Raise {option('epochs')} or {option('hidden')}."
    advice = more if is_best_preset else f"Try {best}."
    if member._is_from_unmixed_chains:
        return f"Member {member.member}'s fit cannot be judged, since its chains do not mix."
    if member.units_unused or gain.nats <= SIGNIFICANCE * gain.stderr:
        return (
            f"Member {member.member} was not shown to fit {rows} better than independent variables "
            f"do ({member.log_likelihood:.2f} against {baselines.scored:.2f} nats per row). "
            f"{advice}"
        )
    bound = "at least " if member.log_likelihood_is_lower_bound else ""
    return (
        f"Member {member.member} fits {rows} {bound}{with_error(gain.nats, gain.stderr)} nats "
        f"per row better than independent variables do ({member.log_likelihood:.2f} against "
        f"{baselines.scored:.2f})."
    ) + (f" {best} usually fits better." if not is_best_preset else "")


def generalisation(member: MemberReport, baselines: Baselines, leak: Copies | None) -> str:
    """Say whether the member overfits. `leak` has the training rows found among test rows."""
    if baselines.test is None or member.test_log_likelihood is None:
        holdout = option("holdout", 0.1, call="train")
        return f"Without test rows, overfitting cannot be seen: {holdout} sets some aside."
    trained = _gain(member, "log_likelihood", baselines.scored)
    tested = _gain(member, "test_log_likelihood", baselines.test)
    found = (
        f"it gains {with_error(tested.nats, tested.noise)} nats on the test rows, and "
        f"{with_error(trained.nats, trained.noise)} on its own"
    )
    if flaw := _flaw_of_test_rows(baselines, leak):
        test = option("test", call="train")
        return f"Overfitting is hard to judge, since {flaw}: {found}. Give new rows to {test}."
    loss, allowed = trained.nats - tested.nats, _OVERFITTED * max(trained.nats, 0)
    noise = 2 * math.hypot(trained.noise, tested.noise)
    gap = float(np.nan_to_num(member.log_likelihood_gap or 0))
    if loss > max(allowed, noise):
        return f"It overfits: {found}. Raise {option('penalty')}, or lower {option('hidden')}."
    if trained.nats <= SIGNIFICANCE * trained.stderr:
        return f"It gains too little for overfitting to be judged: {found}."
    if -loss > allowed + noise:
        return f"Overfitting is hard to judge, since the test rows are easier ones: {found}."
    if not loss + noise + gap <= allowed:
        why = "the estimates are too rough" if gap > noise else "the rows are too few"
        return f"It may overfit, but {why} to be sure: {found}."
    unseen = "Test rows that are related to training rows would hide it"
    if leak and leak.ceiling > _MANY_REPEATS:
        unseen += f", as would leaked ones among the {percent(leak.identical)} that equal one"
    return f"It overfits little, if at all: {found}. {unseen}."


def _flaw_of_test_rows(baselines: Baselines, leak: Copies | None) -> str | None:
    if leak and leak.verdict != "none":
        exact, near = leak.measures.values()
        seem = "may" if leak.verdict == "isolated matches" else "seem to"
        return (
            f"training rows {seem} have leaked into the test rows ({percent(exact.value)} are "
            f"exact and {percent(near.value)} near copies, where new rows would give "
            f"{percent(exact.baseline)} and {percent(near.baseline)})"
        )
    if leak and leak.repeats > _MANY_REPEATS and leak.identical < leak.repeats / 2:
        return f"{leak.repeats:.0%} of the training rows repeat and the test rows are rarer ones"
    trained, tested = baselines.observed
    if abs(trained - tested) > _UNLIKE_MISSING * trained:
        return f"test rows lack {1 - tested:.0%} of their entries, and its own {1 - trained:.0%}"
    return None


def mixing(member: MemberReport, is_best_preset: bool = False) -> str:
    retry = f"Change {option('seed')}, or raise {option('models')}"
    retry += "." if is_best_preset else f", or try {option('preset', 'best')}."
    time, gain = member.decorrelation_time, member.sampling_gain
    if member.trapped and time is None:
        return (
            "Its chain does not mix: it has parts that it practically never leaves, so its samples "
            f"depend on their start. {retry}"
        )
    if time is not None and time <= _SLOW_STEPS and not member.trapped:
        if time < 1:
            return "Its chain mixes, and forgets its start in under a step."
        steps = with_error(time, member.decorrelation_time_stderr)
        return f"Its chain mixes, and forgets its start in {steps} steps."
    steps = (
        "more steps than can be measured"
        if time is None
        else f"about {float(f'{time:.2g}'):,.0f} steps"
    )
    if member.trapped:
        return (
            f"Its chain mixes too slowly for short runs to be trusted, remembering its start for "
            f"{steps}. {retry}"
        )
    if gain is not None and gain > 1:
        expected = {None: "", 2: ", as an alternation does"}.get(
            member.dominant_period, ", as a regular cycle does"
        )
        return (
            f"Its chain remembers its start for {steps}{expected}, yet visits the "
            f"{'classes' if member.phase_means is None else 'phases'} more evenly than independent "
            "draws would."
        )
    return f"Its chain mixes slowly, and remembers its start for {steps}."


def motion(member: MemberReport) -> str:
    """What the chain does with its steps, the commonest first; empty if it has no groups."""
    one, many = ("class", "classes") if member.phase_matrix is None else ("phase", "phases")
    matrix, frequencies = member.class_matrix_nearest, member.class_frequencies_nearest
    if member.phase_matrix is not None:
        matrix, frequencies = member.phase_matrix, member.phase_frequencies
    if matrix is None or frequencies is None:
        return ""
    shares = {f"stay within a {one}": float(np.nansum(frequencies * matrix.diagonal()))}
    if names := member.main_cycle:
        verb = "alternate between" if len(names) == 2 else "go around"
        shares[f"{verb} the {many} {route(names)}"] = member.main_cycle_share or 0
    rest = 1 - sum(shares.values())
    shares[f"change the {one} in {'other ways' if names else 'no set direction'}"] = rest
    *parts, last = (
        f"{share:.0%} {what}"
        for what, share in sorted(shares.items(), key=lambda item: -item[1])
        if share >= 0.005
    )
    return f" Of its steps, {', '.join(parts)}{' and ' if parts else ''}{last}."


def equilibrium(member: MemberReport, is_ordered: bool = False) -> str:
    sigma = with_error(member.entropy_production, member.entropy_production_stderr)
    if member.entropy_production is None:
        bound = with_error(member.chain_entropy_production)
        found = (
            f"Its entropy production could not be resolved, and is at most {bound} nats per step."
        )
        return found + motion(member)
    if not is_out_of_equilibrium(member):
        found = f"Its hidden states are in equilibrium, as far as can be told: sigma is {sigma}."
        return found + motion(member)
    unlike = (
        f". A recording's own comes from {option('data', call='analyze')}."
        if is_ordered
        else ", and says nothing of the order of your rows. For that, read them with "
        f"{option('ordered', True, call='load_data')}."
    )
    return (
        f"It is out of equilibrium, producing {sigma} nats of entropy per step.{motion(member)} "
        f"That is a property of its sampler{unlike}"
    )


def likeness(quality: Quality) -> str:
    missing, value, limit, _ = quality.frequencies
    if missing:
        found = _in_words(missing)
        return f"The samples can be told from real rows by their missing entries: {found}."
    real, made = (quality.measures[f"adversarial_accuracy_{side}"] for side in ("real", "samples"))
    errors = {
        name: quality.measures[f"{name}_error"] for name in ("mean", "covariance", "spectrum")
    }
    signs = [_in_words(value)] if value else []
    if (kinds := quality.measures.get("kind_error")) and kinds.excess > SIGNIFICANCE:
        signs.append(
            f"{percent(kinds.value)} are in the wrong cluster, where chance gives "
            f"{percent(kinds.baseline)}"
        )
    signs += [
        f"the error of the {name if name == 'spectrum' else name + 's'} is "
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
    if signs or max(abs(measure.excess) for measure in quality.matched) > SIGNIFICANCE:
        return f"The samples can be told from real rows: {'; '.join([accuracy, *signs[:3]])}."
    if quality.baseline_rows < _FEW_ROWS or limit > _BLIND:
        return f"There are too few rows to judge the samples by: {accuracy}."
    if quality.baseline_rows * (quality.real != MISSING).mean() ** 2 < _FEW_ROWS:
        return f"Too many entries are missing to judge the samples by: {accuracy}."
    unseen = f" A value lost or invented in under {percent(limit)} of the rows would not show."
    return (
        f"{quality.rows:,} samples could not be told from real rows: {accuracy}."
        f"{unseen if limit else ''} Patterns of three or more columns show only in the accuracy."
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
    if copies.is_incomplete and copies.identical:
        found += (
            f"; {percent(copies.identical)} equal one, missing entries and all, against "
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
    return "the rows are too few" + (
        f", and {by_chance:.0%} match another" if by_chance > _BLIND else ""
    )
