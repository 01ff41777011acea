"""What balancing did with a member."""

from enum import IntEnum

OUTCOME = "balanced.outcome"  # its name in a checkpoint


class Outcome(IntEnum):
    """Checkpoints hold these numbers, and config.json their names."""

    BALANCED = 0
    WITHIN_NOISE = 1
    TOO_SLOW = 2
    NO_BETTER = 3
    SLOWED = 4
    DIVERGED = 5
    COSTLY = 6


WHY_LEFT = {
    Outcome.WITHIN_NOISE: "its shares of the clusters could not be told from the data's",
    Outcome.TOO_SLOW: "the chain is too slow for its shares of the clusters to be measured",
    Outcome.NO_BETTER: "no small update mends most of the error in the shares of the clusters",
    Outcome.SLOWED: "better shares of the clusters would have slowed the chain",
    Outcome.COSTLY: "better shares of the clusters could have cost likelihood or covariances",
}
