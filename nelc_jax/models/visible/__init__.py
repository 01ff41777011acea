"""The kinds of visible layer. All that depends on the kind is behind `visible_of(params)`."""

from nelc_jax.models.visible.decoder import (
    coding_of,
    decoder_log_probs,
    decoder_means,
    sample_visible,
    visible_layer,
    visible_of,
)

__all__ = [
    "coding_of",
    "decoder_log_probs",
    "decoder_means",
    "sample_visible",
    "visible_layer",
    "visible_of",
]
