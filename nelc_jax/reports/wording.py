"""What the numbers mean, in a few plain sentences, and what to try if they are bad."""

import math
from typing import NamedTuple

from nelc_jax.analysis.classes.measures import is_out_of_equilibrium
from nelc_jax.analysis.quality.comparison import Quality
from nelc_jax.analysis.quality.measure import Measure
from nelc_jax.analysis.results import MemberReport
from nelc_jax.reports.tables import main_cycle, with_error

_SIGNIFICANCE = 3
# Smaller differences are not worth an alarm, however sure they are.
_NOTABLE_LOSS, _NOTABLE_ODDS = 0.02, 2
_OVERFITTED = 0.8  # The test rows' gain, as a share of the training rows'.
_SLOW_STEPS, _FEW_ROWS, _MANY_REPEATS, _ALL_REPEATS = 100, 25, 0.1, 0.9


class Baselines(NamedTuple):
    """The log-likelihood of independent variables, on the scored rows and on the test rows."""

    scored: float
    test: float | None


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
    advice = "Try more --epochs or --hidden units." if is_best_preset else "Try --preset best."
    if member.trapped and member.log_likelihood_last_gain is not None:
        return f"Member {member.member}'s fit cannot be judged, since its chains do not mix."
    if member.units_unused or gain.nats <= _SIGNIFICANCE * gain.stderr:
        return (
            f"Member {member.member} was not shown to fit {rows} better than independent variables "
            f"do ({member.log_likelihood:.2f} against {baselines.scored:.2f} nats a row). {advice}"
        )
    bound = "at least " * bool(member.log_likelihood_is_lower_bound)
    return (
        f"Member {member.member} fits {rows} {bound}{with_error(gain.nats, gain.stderr)} nats "
        f"a row better than independent variables do ({member.log_likelihood:.2f} against "
        f"{baselines.scored:.2f})."
    ) + " --preset best usually fits better." * (not is_best_preset)


def generalisation(member: MemberReport, baselines: Baselines, quality: Quality | None) -> str:
    if baselines.test is None or member.test_log_likelihood is None:
        return "Without test rows, overfitting cannot be seen: train with --holdout 0.1."
    trained = _gain(member, "log_likelihood", baselines.scored)
    tested = _gain(member, "test_log_likelihood", baselines.test)
    found = (
        f"it gains {with_error(tested.nats, tested.noise)} nats on the test rows, and "
        f"{with_error(trained.nats, trained.noise)} on its own"
    )
    repeats = quality.copies.repeats if quality else 0
    if quality and repeats > _MANY_REPEATS and quality.copies.repeats_in_test < repeats / 2:
        return (
            f"Overfitting is hard to judge, since {repeats:.0%} of the training rows repeat and "
            f"the test rows are rarer ones: {found}. A --test file of new rows would tell."
        )
    if tested.nats >= min(_OVERFITTED * trained.nats, trained.nats):
        return f"It overfits little, if at all: {found}."
    if trained.nats - tested.nats < 2 * math.hypot(trained.noise, tested.noise):
        return f"It may overfit, but the test rows are too few to be sure: {found}."
    return f"It overfits: {found}. Try a larger --penalty, or fewer --hidden units."


def mixing(member: MemberReport) -> str:
    time, gain = member.decorrelation_time, member.sampling_gain
    if member.trapped and time is None:
        return (
            "Its chain does not mix: it has parts that it practically never leaves, so its samples "
            "depend on their start. Try another --seed, more --models, or --preset best."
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
            f"{steps}. Try another --seed, more --models, or --preset best."
        )
    if gain is not None and gain > 1:
        return (
            f"Its chain remembers its start for {steps}, as a regular cycle does, yet visits the "
            f"{'classes' if member.phase_means is None else 'phases'} more evenly than independent "
            "draws would."
        )
    return (
        f"Its chain mixes slowly, and remembers its start for {steps}. Sample with --independent."
    )


def equilibrium(member: MemberReport) -> str:
    sigma = with_error(member.entropy_production, member.entropy_production_stderr)
    if member.entropy_production is None:
        bound = with_error(member.chain_entropy_production)
        return f"Its entropy production could not be resolved, and is at most {bound} nats a step."
    if not is_out_of_equilibrium(member):
        return f"Its hidden states are in equilibrium, as far as can be told: sigma is {sigma}."
    cycle = "" if (route := main_cycle(member)) == "-" else f", mainly around {route}"
    if cycle and member.stationary is not None:
        cycle = f", mainly around a cycle of {member.dominant_period} states ({route})"
    return (
        f"It is out of equilibrium, producing {sigma} nats of entropy a step{cycle}. That is a "
        "property of its sampler, and says nothing of the order of your rows."
    )


def likeness(quality: Quality) -> str:
    real, made = (quality.measures[f"adversarial_accuracy_{of}"] for of in ("real", "samples"))
    errors = {of: quality.measures[f"{of}_error"] for of in ("mean", "covariance", "spectrum")}
    signs = [
        f"the error of the {name}{'s' * (name != 'spectrum')} is "
        + (f"{error.value / error.baseline:.1f} times theirs" if error.baseline else "above 0")
        for name, error in errors.items()
        if error.excess > _SIGNIFICANCE
    ]
    accuracy = (
        f"the adversarial accuracy is {real.value:.2f} / {made.value:.2f}, where real halves score "
        f"{real.baseline:.2f} / {made.baseline:.2f}"
    )
    if _are_too_near(quality):
        return f"The samples lie nearer to the real rows than those do to each other: {accuracy}."
    if signs or max(abs(of.excess) for of in quality.matched) > _SIGNIFICANCE:
        return f"The samples can be told from real rows: {'; '.join([accuracy, *signs[:2]])}."
    if quality.baseline_rows < _FEW_ROWS:
        return f"There are too few rows to judge the samples by: {accuracy}."
    return f"{quality.rows:,} samples could not be told from real rows: {accuracy}."


def _are_too_near(quality: Quality) -> bool:
    real, made, both = quality.matched
    return both.excess < -_SIGNIFICANCE and real.excess < 0 and made.excess < 0


def originality(quality: Quality, advice: str = "") -> str:
    exact, near = (quality.measures[f"{of}copied_share"] for of in ("", "nearly_"))
    loss, searched = quality.measures.get("privacy_loss"), quality.copies.searched_share
    found = (
        f"{_percent(exact.value)} are exact and {_percent(near.value)} near copies of a real row, "
        f"where real rows give {_percent(exact.baseline)} and {_percent(near.baseline)}"
    )
    found += f" (searching {_percent(searched)} of them)" * (searched < 1)
    if loss is not None:
        found += f"; the privacy loss is {with_error(*loss[:2])}, against {with_error(*loss[2:])}"
    leaks = loss and loss.excess > _SIGNIFICANCE and loss.value - loss.baseline > _NOTABLE_LOSS
    if leaks or _are_too_near(quality) or any(map(_is_notable, (exact, near))):
        return f"The samples keep too close to the real rows, and may copy them: {found}.{advice}"
    if exact.baseline > _ALL_REPEATS or quality.baseline_rows < _FEW_ROWS:
        why = "are too few" if quality.baseline_rows < _FEW_ROWS else "nearly all repeat"
        return f"Copying cannot be judged, since the real rows {why}: {found}."
    return f"The samples show no sign of copying: {found}."


def _is_notable(share: Measure) -> bool:
    """Surely above its baseline, and by a factor in the odds."""
    odds, usual = share.value * (1 - share.baseline), share.baseline * (1 - share.value)
    return share.excess > _SIGNIFICANCE and odds > _NOTABLE_ODDS * usual


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%" if share < 0.001 else f"{share:.1%}".replace(".0%", "%")
