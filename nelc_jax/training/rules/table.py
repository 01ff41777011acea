"""Every gradient rule, by `Settings.model` and `Settings.gradient`."""

from nelc_jax.training.rules import exact, guided, ordered, posterior, rbm, two_step

RULES = {
    "nelc": {
        "two-step": two_step.RECIPE,
        "exact": exact.RECIPE,
        "posterior": posterior.RECIPE,
        "guided": guided.RECIPE,
        "ordered": ordered.RECIPE,
    },
    "rbm": {"cd": rbm.CD, "pcd": rbm.PCD, "exact": rbm.EXACT},
}
