"""Pure functions of one model, for your own jit, vmap and scan and any optax optimiser."""

from nelc_jax.models.chain import Trajectory, run_chain
from nelc_jax.models.conditionals import decoder_logits, encoder_logits, sample_bits
from nelc_jax.models.decoder import decoder_log_probs
from nelc_jax.models.params import Params, tie_weights
from nelc_jax.training.batches import Batch, draw_batch
from nelc_jax.training.optimizer import paper_optimizer
from nelc_jax.training.rules.base import Estimate, GradientRule
from nelc_jax.training.rules.exact import exact_rule
from nelc_jax.training.rules.guided import guided_rule, init_guides
from nelc_jax.training.rules.ordered import ordered_rule
from nelc_jax.training.rules.posterior import posterior_rule
from nelc_jax.training.rules.rbm import cd_rule, pcd_rule, rbm_exact_rule
from nelc_jax.training.rules.two_step import two_step_rule
from nelc_jax.training.step import TrainState, init_params, init_state, train_step

__all__ = [
    "Batch",
    "Estimate",
    "GradientRule",
    "Params",
    "TrainState",
    "Trajectory",
    "cd_rule",
    "decoder_log_probs",
    "decoder_logits",
    "draw_batch",
    "encoder_logits",
    "exact_rule",
    "guided_rule",
    "init_guides",
    "init_params",
    "init_state",
    "ordered_rule",
    "paper_optimizer",
    "pcd_rule",
    "posterior_rule",
    "rbm_exact_rule",
    "run_chain",
    "sample_bits",
    "tie_weights",
    "train_step",
    "two_step_rule",
]
