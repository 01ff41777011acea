"""Functions of any finite Markov chain, in NumPy float64.

`matrix[i, j]` is the probability of a step from i to j. With `log=True` it is the logarithm,
which keeps entries too small for a float. It may be an array, a sparse matrix or a data frame.
A frame's columns are paired with its rows by label, and results are in the order of its rows.
"""

from nelc_jax.analysis.markov.counting import counted_entropy_production
from nelc_jax.analysis.markov.cycles import Cycle, dominant_period
from nelc_jax.analysis.markov.functions import (
    asymptotic_variance,
    cycle_decomposition,
    decorrelation_time,
    entropy_production,
    probability_currents,
    projected_matrix,
    sampling_gain,
    stationary_distribution,
)

__all__ = [
    "Cycle",
    "asymptotic_variance",
    "counted_entropy_production",
    "cycle_decomposition",
    "decorrelation_time",
    "dominant_period",
    "entropy_production",
    "probability_currents",
    "projected_matrix",
    "sampling_gain",
    "stationary_distribution",
]
