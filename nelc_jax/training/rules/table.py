"""Every gradient rule, by `Settings.model` and `Settings.gradient`."""

from nelc_jax.training.rules import cd, exact, guided, ordered, pcd, posterior, rbm_exact, two_step

RULES = {
    "nelc": {
        "two-step": two_step.RECIPE,
        "exact": exact.RECIPE,
        "posterior": posterior.RECIPE,
        "guided": guided.RECIPE,
        "ordered": ordered.RECIPE,
    },
    "rbm": {"cd": cd.RECIPE, "pcd": pcd.RECIPE, "exact": rbm_exact.RECIPE},
}
