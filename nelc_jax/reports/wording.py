"""What the numbers mean, in a few plain sentences, and what to try if they are bad."""

import math
from typing import NamedTuple

from nelc_jax.analysis.classes.measures import is_out_of_equilibrium
from nelc_jax.analysis.quality.comparison import Quality
from nelc_jax.analysis.results import MemberReport
from nelc_jax.reports.tables import main_cycle, with_error

_SIGNIFICANCE = 3
# Smaller differences of shares are not worth a sentence, however sure they are.
_NOTABLE_SHARE = 0.02
_OVERFITTED = 0.8  # The test rows' gain, as a share of the training rows'.
_SLOW_STEPS, _MANY_REPEATS = 100, 0.1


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
    repeats = quality.measures["copied_share"].baseline if quality else 0
    if quality and repeats > _MANY_REPEATS and quality.repeated_in_test < repeats / 2:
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
    if member.trapped:
        return (
            "Its chain does not mix: it has parts that it practically never leaves, so its samples "
            "depend on their start. Try another --seed, more --models, or --preset best."
        )
    if time is not None and time <= _SLOW_STEPS:
        if time < 1:
            return "Its chain mixes, and forgets its start in under a step."
        steps = with_error(time, member.decorrelation_time_stderr)
        return f"Its chain mixes, and forgets its start in {steps} steps."
    steps = (
        "more steps than can be measured"
        if time is None
        else f"about {float(f'{time:.2g}'):,.0f} steps"
    )
    if gain is not None and gain > 1:
        return f"Its chain mixes well, though it keeps the beat of its cycle for {steps}."
    return (
        f"Its chain mixes slowly, and remembers its start for {steps}. Sample with --independent."
    )


def equilibrium(member: MemberReport) -> str:
    sigma = with_error(member.entropy_production, member.entropy_production_stderr)
    if member.entropy_production is None:
        return (
            "Its entropy production could not be resolved, and is at most "
            f"{member.chain_entropy_production:.3g} nats a step."
        )
    if not is_out_of_equilibrium(member):
        return f"Its hidden states are in equilibrium, as far as can be told: sigma is {sigma}."
    cycle = "" if (route := main_cycle(member)) == "-" else f", mainly around {route}"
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
    if not signs and max(abs(real.excess), abs(made.excess)) <= _SIGNIFICANCE:
        return f"{quality.rows:,} samples could not be told from real rows: {accuracy}."
    return f"The samples can be told from real rows: {'; '.join([accuracy, *signs[:2]])}."


def originality(quality: Quality, advice: str = "") -> str:
    copies, loss = quality.measures["copied_share"], quality.measures.get("privacy_loss")
    found = (
        f"{_percent(copies.value)} of them equal a real row, as {_percent(copies.baseline)} of the "
        "real rows equal another"
    )
    if loss is not None:
        found += f"; the privacy loss is {with_error(*loss[:2])}, against {with_error(*loss[2:])}"
    real, made = (quality.measures[f"adversarial_accuracy_{of}"] for of in ("real", "samples"))
    are_too_near = max(real.excess, made.excess) < -_SIGNIFICANCE
    if are_too_near or any(
        of.excess > _SIGNIFICANCE and of.value - of.baseline > _NOTABLE_SHARE
        for of in filter(None, (copies, loss))
    ):
        return f"The samples keep too close to the real rows, and may copy them: {found}.{advice}"
    return f"The samples show no sign of copying: {found}."


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%" if share < 0.001 else f"{share:.1%}".replace(".0%", "%")
