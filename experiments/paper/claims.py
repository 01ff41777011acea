"""The paper's claims, each with a verdict computed from the summaries of three runs."""

from typing import NamedTuple

import numpy as np

from experiments.intervals import Interval, Summary, column, median, spearman

HOLDS, FAILS, OPEN = "holds", "does not hold", "cannot tell"
# A rank correlation within this of zero counts as none.
WEAK = 0.3
LOW_KL = 1e-3
_CHAIN_STEPS = 128 * 1023


class Claim(NamedTuple):
    claim: str
    published: str
    ours: str
    verdict: str


def decided(holds: bool | np.bool_) -> str:
    return HOLDS if holds else FAILS


def correlation_verdict(rho: Interval, sign: int) -> str:
    """For a claimed positive (1), negative (-1) or absent (0) correlation."""
    weak = rho.low > -WEAK and rho.high < WEAK
    found = 1 if rho.low > 0 else -1 if rho.high < 0 else 0
    if sign == 0:
        return HOLDS if weak else FAILS if found else OPEN
    return HOLDS if found == sign else FAILS if weak or found else OPEN


def _extreme(summary: Summary, name: str, largest: bool) -> tuple[float, float]:
    values = column(summary, name)
    index = values.argmax() if largest else values.argmin()
    return values[index], column(summary, f"{name}_stderr")[index]


def ensemble_claims(paper: Summary) -> list[Claim]:
    likelihood = median(column(paper, "log_likelihood"))
    sigma, regular = column(paper, "entropy_production"), column(paper, "cycles_regularly")
    least, least_error = _extreme(paper, "entropy_production", largest=False)
    tau, tau_error = _extreme(paper, "decorrelation_time", largest=True)
    diagonal, diagonal_error = _extreme(paper, "mean_diagonal", largest=True)
    low_kl, low_sigma = column(paper, "kl") < LOW_KL, sigma < np.median(sigma)

    def correlation(claim: str, published: str, name: str, sign: int) -> Claim:
        rho = spearman(paper, "entropy_production", name)
        return Claim(claim, published, f"rho = {rho.text('.2f')}", correlation_verdict(rho, sign))

    return [
        Claim(
            "log-likelihood",
            "-145 to -148",
            f"median {likelihood.text('.1f')}",
            decided(likelihood.high >= -148 and likelihood.low <= -145),
        ),
        Claim(
            "no model near sigma = 0",
            "none",
            f"least {least:.2f} ± {least_error:.2f}",
            decided(least - 3 * least_error > 1),
        ),
        correlation("likelihood unrelated to sigma", "no trend", "log_likelihood", 0),
        correlation("KL falls with sigma", "clear trend", "kl", -1),
        Claim(
            "low KL only at high sigma",
            "only there",
            f"{(low_kl & low_sigma).sum()} of {low_kl.sum()} with KL < {LOW_KL} are below the "
            "median sigma",
            decided(not (low_kl & low_sigma).any()) if low_kl.any() else OPEN,
        ),
        correlation("tau rises with sigma", "strong trend", "decorrelation_time", 1),
        Claim(
            "the longest tau",
            "about 10^4",
            f"{tau:.0f} ± {tau_error:.0f}",
            decided(abs(np.log10(tau) - 4) <= 1),
        ),
        Claim(
            "every mean diagonal under 1/32",
            "under 0.031",
            f"largest {diagonal:.4f} ± {diagonal_error:.4f}",
            OPEN if abs(diagonal - 1 / 32) < 2 * diagonal_error else decided(diagonal < 1 / 32),
        ),
        Claim(
            "the digits cycle regularly",
            "in a high-sigma model",
            f"in {regular.sum()} of {len(regular)}, {(regular & ~low_sigma).sum()} of them above "
            "the median sigma",
            decided((regular & ~low_sigma).any()),
        ),
    ]


def rbm_claims(rbm: Summary) -> list[Claim]:
    values, trapped = column(rbm, "log_likelihood"), column(rbm, "trapped")
    gain = median(column(rbm, "sampling_gain"))
    return [
        Claim(
            "the best CD-10 RBM",
            "about -154",
            f"{values.max():.1f} (exact); median {median(values).text('.1f')}",
            decided(abs(values.max() + 154) <= 2),
        ),
        Claim(
            "the RBM stays trapped",
            "in one digit",
            f"sampling gain {gain.text('.1g')}; {trapped.sum()} of {len(trapped)} trapped",
            decided(gain.high < 0.01),
        ),
    ]


def _strongest_current(member: Summary) -> float:
    """In Poisson standard errors of the transitions counted along the analysis's chains."""
    matrix = np.nan_to_num(np.array(member["class_matrix_nearest"], float))
    counts = _CHAIN_STEPS * np.array(member["class_frequencies_nearest"])[:, None] * matrix
    return float(((counts - counts.T) / np.sqrt(counts + counts.T + 1)).max())


def large_claims(large: Summary, independent_bits: float) -> list[Claim]:
    values, sigma = column(large, "log_likelihood"), column(large, "entropy_production")
    sound = [member for member in large["members"] if not member["diverged"]]
    weakest = min(map(_strongest_current, sound))
    return [
        Claim(
            "stable training at L = 24",
            "stable",
            f"{len(sound)} of {len(large['members'])} reach {values.min():.1f} to "
            f"{values.max():.1f} (lower bounds); independent bits {independent_bits:.1f}",
            decided(len(sound) == len(large["members"]) and values.min() > independent_bits),
        ),
        Claim(
            "directed currents between digits",
            "suggested",
            f"sigma {sigma.min():.1f} to {sigma.max():.1f}, ± "
            f"{column(large, 'entropy_production_stderr').max():.1f}; each model's strongest "
            f"current is at least {weakest:.0f} standard errors",
            decided(weakest > 10),
        ),
    ]
