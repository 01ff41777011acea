"""Every gradient rule, by `Settings.model` and `Settings.gradient`."""

from nelc_jax.training.rules import cd, exact, guided, pcd, posterior, rbm_exact, two_step

RULES = {
    "nelc": {
        "two-step": two_step.RECIPE,
        "exact": exact.RECIPE,
        "posterior": posterior.RECIPE,
        "guided": guided.RECIPE,
    },
    "rbm": {"cd": cd.RECIPE, "pcd": pcd.RECIPE, "exact": rbm_exact.RECIPE},
}
