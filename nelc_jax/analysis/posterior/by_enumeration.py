"""The posterior as a weight for each of the 2^L states."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nelc_jax.analysis import jackknife
from nelc_jax.analysis.device.kernel import block_size, kernel
from nelc_jax.analysis.likelihood.by_enumeration import enumerated_laws
from nelc_jax.analysis.likelihood.mixture import IMPOSSIBLE
from nelc_jax.analysis.posterior.estimate import Layer, Means
from nelc_jax.analysis.row_choice import random_rows
from nelc_jax.analysis.states import numbered_states
from nelc_jax.analysis.steady_state import SteadyState
from nelc_jax.coding import MISSING, has_missing
from nelc_jax.models.conditionals import matmul
from nelc_jax.models.noise import as_key, draw_indices
from nelc_jax.models.params import Params
from nelc_jax.models.visible import decoder_log_probs, decoder_means, visible_of

_ROW_BLOCK, _STATE_BLOCK = 256, 2048
# With the law's 17 variants these fill one block.
_CHECKED_ROWS = 15


@kernel("Explaining rows")
def explain_block(
    params: Params,
    states: Float[Array, "blocks S L"],
    log_laws: Float[Array, "blocks variants S"],
    key: Array,
    codes: Array,
    variant: Array,
    *,
    wanted: str,
    has_missing: bool,
) -> Array:
    """Each row's "hidden" or "visible" means, or a drawn "state", under its variant of the law."""
    x, seen = visible_of(params).observe(codes, params.w.dtype, has_missing)

    def add_block(carry: tuple, block: tuple) -> tuple[tuple, None]:
        (log_mass, result), (z, log_law, key) = carry, block
        log_joint = decoder_log_probs(params, z, x, seen) + log_law[variant]
        own_mass = jax.nn.logsumexp(log_joint, 1, keepdims=True)
        share = jax.nn.sigmoid(own_mass - log_mass)
        if wanted == "state":
            pick_key, keep_key = jax.random.split(key)
            taken = jax.random.uniform(keep_key, share.shape, share.dtype) < share
            result = jnp.where(taken, z[draw_indices(pick_key, log_joint)], result)
        else:
            values = z if wanted == "hidden" else decoder_means(params, z)
            result = (1 - share) * result + share * matmul(jax.nn.softmax(log_joint, 1), values)
        return (jnp.logaddexp(log_mass, own_mass), result), None

    width = params.a.size if wanted == "visible" else params.a_bar.size
    start = jnp.full_like(x[:, :1], -jnp.inf), jnp.zeros((len(x), width), x.dtype)
    blocks = states, log_laws, jax.random.split(as_key(key), len(states))
    return jax.lax.scan(add_block, start, blocks)[0][1]


class ByEnumeration:
    """Exact but for the estimate of the stationary law, so effort changes nothing."""

    def __init__(self, steady: SteadyState) -> None:
        self._params = params = steady.params
        self._coding = steady.coding
        if steady.has_matrix:
            log_laws = np.array([chain.log_law for chain in steady.chain_variants])
        else:
            with np.errstate(divide="ignore"):
                log_laws = np.log(jackknife.mean_variants(enumerated_laws(steady)))
        size = block_size(params.a.size, min(_STATE_BLOCK, 2**steady.hidden))
        log_laws = np.maximum(log_laws, IMPOSSIBLE).reshape(len(log_laws), -1, size).swapaxes(0, 1)
        states = numbered_states(steady.hidden).reshape(-1, size, steady.hidden)
        self._tables = [np.asarray(of, params.w.dtype) for of in (states, log_laws)]

    def _explain(
        self, codes: np.ndarray, variant: np.ndarray, wanted: str, rng: np.random.Generator
    ) -> np.ndarray:
        size, shared = block_size(self._params.a.size, _ROW_BLOCK), (self._params, *self._tables)
        rows, holes = (codes, variant.astype(np.int32)), has_missing(codes)
        return explain_block.in_blocks(
            size, shared, *rows, rng=rng, wanted=wanted, has_missing=holes
        )

    def means(
        self, codes: np.ndarray, layer: Layer, rng: np.random.Generator, effort: int
    ) -> Means:
        checked, count = random_rows(codes, _CHECKED_ROWS), jackknife.GROUPS + 1
        rows = np.vstack([codes, np.tile(checked, (count, 1))])
        variant = np.concatenate([np.zeros(len(codes)), np.arange(count).repeat(len(checked))])
        values, variants = np.split(self._explain(rows, variant, layer, rng), [len(codes)])
        variances = jackknife.variance(variants.reshape(count, len(checked), -1))
        if layer == "visible":
            variances = variances[self._coding.spread(checked == MISSING)]
        return Means(values, float(variances.mean()) ** 0.5)

    def states(self, codes: np.ndarray, rng: np.random.Generator, effort: int) -> np.ndarray:
        return self._explain(codes, np.zeros(len(codes)), "state", rng).astype(np.uint8)
