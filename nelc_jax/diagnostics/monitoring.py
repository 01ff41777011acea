"""The monitor: quick, rough measurements during training."""

import jax
import numpy as np

from nelc_jax.data import Dataset
from nelc_jax.data.splits import random_part
from nelc_jax.data.steps import steps_of
from nelc_jax.diagnostics.dynamics import trajectory_entropy_production
from nelc_jax.inference.annealer import evenly_by_rarity
from nelc_jax.inference.jackknife import GROUPS
from nelc_jax.inference.likelihood import MAX_ENUMERATED_HIDDEN, method_for
from nelc_jax.inference.simulation import Simulation, simulate, uniform_states
from nelc_jax.inference.steady_state import BURN_IN, SteadyState
from nelc_jax.inference.steps import Schedule, StepScorer
from nelc_jax.inference.transitions import MAX_MATRIX_HIDDEN
from nelc_jax.models.params import Params, has_diverged
from nelc_jax.parallel.threads import cached_property

MONITORED_FIELDS = (
    "log_likelihood",
    "log_likelihood_stderr",
    "entropy_production",
    "entropy_production_stderr",
)
_MONITORED_ROWS = 3000
_DEAR_ROWS = 1024  # where each is summed over thousands of states
_STEPS = 2048
_ENTROPY_STEPS = 16
_RECORDED_STEPS = 1024
_WIDE_CHAINS = 128
_WIDE_STEPS = 64


class _ShortChains(SteadyState):
    """A few short chains, or for a narrow model the stretches of one, and no matrix."""

    max_matrix_hidden = 0
    max_exact_rbm_hidden = 16

    @cached_property
    def simulation(self) -> Simulation:
        rng = self.rng("chains")
        if self.hidden > MAX_ENUMERATED_HIDDEN:
            starts = uniform_states(self.hidden, _WIDE_CHAINS, rng)
            return simulate(self.params, starts, _WIDE_STEPS, rng, _WIDE_STEPS)
        whole = simulate(self.params, uniform_states(self.hidden, 1, rng), _STEPS, rng, BURN_IN)
        return jax.tree.map(lambda part: part.reshape(GROUPS, -1, *part.shape[2:]), whole)


def monitored_rows(data: Dataset, hidden: int) -> Dataset:
    """Choose the rows of a table that the monitor scores. A recording's steps are chosen later."""
    if data.sequences is not None:
        return data
    some = random_part(data, _MONITORED_ROWS)
    is_dear = MAX_MATRIX_HIDDEN < hidden <= MAX_ENUMERATED_HIDDEN and some.rows > _DEAR_ROWS
    return evenly_by_rarity(some, _DEAR_ROWS) if is_dear else some


def monitor_member(params: Params, data: Dataset, *seed: int) -> tuple[float, float, float, float]:
    """Measure the MONITORED_FIELDS roughly. They are NaN for a member that has diverged."""
    if has_diverged(params):
        return np.nan, np.nan, np.nan, np.nan
    steady = _ShortChains(params, *seed)
    if data.sequences is not None:  # Its chain's own sigma says little of a recording.
        scorer = StepScorer(steady.params, steady.rng("likelihood"))
        likelihood = scorer.likelihood(steps_of(data), Schedule(variance=0), _RECORDED_STEPS)
        return likelihood.value, likelihood.stderr, np.nan, np.nan
    likelihood = method_for(steady).without_gap(steady, data)
    z = steady.simulation.z[:GROUPS, -_ENTROPY_STEPS - 1 :]
    sigma = trajectory_entropy_production(steady.params, z, steady.rng("entropy"), extra_batches=0)
    return likelihood.value, likelihood.stderr, sigma.value, sigma.stderr
