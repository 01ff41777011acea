"""Runs at their real sizes, and the calls that measuring them sends to a device."""

import warnings
from functools import cache
from unittest.mock import patch

import jax
import numpy as np

import nelc_jax as nelc
from nelc_jax.analysis.device.calls import Kind
from nelc_jax.models.params import with_categories
from nelc_jax.training.limits import planned_run
from nelc_jax.training.rows import model_categories
from tests.accelerators.compilers import as_on


def _alignment():
    """As large as the Kunitz family, with holes and weights."""
    rng = np.random.default_rng(0)
    codes = np.where(rng.random((7000, 53)) < 0.01, np.nan, rng.integers(21, size=(7000, 53)))
    return nelc.load_data(codes, categorical=True, weights=rng.integers(1, 3, 7000))


def _recording():
    """As large as the retina's."""
    spikes = np.random.default_rng(0).integers(28, size=(238, 953, 160), dtype=np.uint8) == 0
    return nelc.load_data(spikes, ordered=True)


_SOURCES = {"alignment": _alignment, "recording": _recording}
BEST = {"preset": "best"}
# The first four are what users run. The others bring in the remaining rules and kernels.
CASES = {
    "paper": ("mnist-012", {}),
    "mnist": ("mnist", BEST),
    "alignment": ("alignment", BEST),
    "recording": ("recording", {"bootstrap": True}),
    "exact": ("mnist-012", BEST | {"hidden": 5}),
    "posterior": ("mnist-012", BEST | {"gradient": "posterior"}),
    "summed-steps": ("recording", {"hidden": 8}),
    "cd": ("mnist-012", {"model": "rbm"}),
    "pcd": ("mnist", BEST | {"model": "rbm", "hidden": 256}),
    "rbm-exact": ("mnist-012", BEST | {"model": "rbm", "hidden": 5}),
}


@cache
def _loaded(source):
    with warnings.catch_warnings(action="ignore"):
        return _SOURCES[source]() if source in _SOURCES else nelc.load_data(source)


@cache
def planned(case):
    source, given = CASES[case]
    return planned_run(nelc.Settings(**given), data := _loaded(source)), data


def untrained(case):
    settings, data = planned(case)
    rng, shape = np.random.default_rng(0), (settings.models, data._coding.units, settings.hidden)
    w, w_bar = np.float32(rng.normal(0, 0.1, (2, *shape)))
    w_bar = (w if settings.model == "rbm" else w_bar).swapaxes(1, 2)
    params = nelc.Params(w, 0 * w[..., 0], w_bar, 0 * w[:, 0], np.full_like(w[..., 0], 0.1))
    return with_categories(params, model_categories(data))


def calls_of(work, chip):
    """The first call of each kernel in `work()`, by name. Nothing is run: results are made up."""
    found, rng = {}, np.random.default_rng(0)

    def made_up(like):
        values = rng.random(like.shape, np.float32)
        return (values if like.dtype.kind == "f" else values.round()).astype(like.dtype)

    def call(kind, jobs):
        found.setdefault(kind.function.__name__, (kind, jobs))
        shapes = kind.programs[0].eval_shape(*jobs[0], **dict(kind.numbers))
        return [jax.tree.map(made_up, shapes)] * len(jobs)

    with as_on(chip), patch.object(Kind, "call", call), warnings.catch_warnings(action="ignore"):
        work()
    return found
