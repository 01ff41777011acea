"""Runs at their real sizes, and the calls that measuring them sends to a device."""

import warnings
from functools import cache
from unittest.mock import patch

import jax
import numpy as np

import nelc_jax as nelc
from nelc_jax.models.params import with_categories
from nelc_jax.models.past import with_past
from nelc_jax.parallel.jit import MemberProgram
from nelc_jax.training.batches import model_categories
from nelc_jax.training.limits import plan_run
from tests.accelerators.compilers import as_on_the_chip


def _alignment():
    """As large as the Kunitz family, with holes and weights."""
    rng = np.random.default_rng(0)
    codes = np.where(rng.random((7000, 53)) < 0.01, np.nan, rng.integers(21, size=(7000, 53)))
    beside = {"weights": rng.integers(1, 3, 7000), "labels": rng.integers(3, size=7000)}
    return nelc.load_data(codes, categorical=True, survey=False, **beside)


def _recording():
    """As large as the retina's."""
    spikes = np.random.default_rng(0).integers(28, size=(238, 953, 160), dtype=np.uint8) == 0
    return nelc.load_data(spikes, ordered=True)


def _whole_alignment():
    """An RBM takes no missing entries."""
    codes = np.random.default_rng(0).integers(21, size=(7000, 53))
    return nelc.load_data(codes, categorical=True)


def _recorded_states():
    """A long recording with missing entries, whose columns have 5 to 8 categories."""
    rng = np.random.default_rng(0)
    codes = rng.integers(5 + np.arange(40) % 4, size=(50_000, 40))
    codes = np.where(rng.random(codes.shape) < 0.01, np.nan, codes)
    return nelc.load_data(codes, categorical=True, ordered=True)


_SOURCES = {
    "alignment": _alignment,
    "whole alignment": _whole_alignment,
    "recording": _recording,
    "recorded states": _recorded_states,
}
BEST = {"preset": "best"}
RBM = {"model": "rbm"}
# Each has a source of bits, one of categories, and its settings. Together they reach every rule
# and kernel.
_RUNS = {
    "paper": ("mnist-012", "alignment", {}),
    "best": ("mnist", "alignment", BEST),
    "recording": ("recording", "recorded states", {"bootstrap": True, "past": 32}),
    "exact": ("mnist-012", "alignment", BEST | {"hidden": 5}),
    "posterior": ("mnist-012", "alignment", BEST | {"gradient": "posterior"}),
    "narrow": ("mnist-012", "alignment", BEST | {"hidden": 12}),
    "summed-steps": ("recording", "recorded states", {"hidden": 8}),
    "cd": ("mnist-012", "whole alignment", RBM),
    "pcd": ("mnist", "whole alignment", BEST | RBM | {"hidden": 256}),
    "rbm-exact": ("mnist-012", "whole alignment", BEST | RBM | {"hidden": 5}),
}
CASES = {
    **{name: (bits, given) for name, (bits, _, given) in _RUNS.items()},
    **{f"{name}-categories": (codes, given) for name, (_, codes, given) in _RUNS.items()},
    "paper-large": ("mnist-5k", {"preset": "paper-large"}),
    "paper-3000": ("mnist-012", {"models": 3000}),
    "paper-long-chain": ("mnist-012", {"chain_length": 400}),
}
# The runs that are measured, each with the kernels that it is there to reach.
KERNELS = {
    "best": "run_segments fit_recognition run_ais find_tilts draw_entries _project classify_block",
    "paper": "_normalisers mix_block explain_block _decode _draw_rows _continue_chains",
    "narrow": "mix_block explain_block",
    "recording": "anneal_steps forecast_steps continue_paths",
    "summed-steps": "sum_steps",
    "cd": "rbm_hidden_block _rbm_visible_block",
    "pcd": "broad_base anneal_rbm settle",
}


@cache
def _loaded(source):
    with warnings.catch_warnings(action="ignore"):
        return _SOURCES[source]() if source in _SOURCES else nelc.load_data(source)


@cache
def planned(case):
    source, given = CASES[case]
    return plan_run(nelc.Settings(**given), data := _loaded(source)), data


def untrained(case):
    settings, data = planned(case)
    rng, shape = np.random.default_rng(0), (settings.models, data._coding.units, settings.hidden)
    w, w_bar = np.float32(rng.normal(0, 0.1, (2, *shape)))
    w_bar = (w if settings.model == "rbm" else w_bar).swapaxes(1, 2)
    params = nelc.Params(w, 0 * w[..., 0], w_bar, 0 * w[:, 0], np.full_like(w[..., 0], 0.1))
    params = with_categories(params, model_categories(data))
    return jax.device_get(
        jax.vmap(lambda own: with_past(jax.random.key(0), own, settings.past))(params)
    )


def calls_of(work):
    """The first call of each program in `work()`. Nothing is run: results are made up."""
    found, rng = {}, np.random.default_rng(0)

    def made_up(like):
        values = rng.random(like.shape, np.float32)
        return (values if like.dtype.kind == "f" else values.round()).astype(like.dtype)

    def call(program, shared, arguments, **options):
        given, jitted = (*shared, *arguments[0]), program.jitted(shared[0])
        traced = jitted.trace(*given, **options)
        found.setdefault(traced.jaxpr, (program, given, options))
        return [jax.tree.map(made_up, traced.out_info)] * len(arguments)

    with (
        as_on_the_chip(),
        patch.object(MemberProgram, "map", call),
        warnings.catch_warnings(action="ignore"),
    ):
        work()
    return list(found.values())
