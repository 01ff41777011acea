"""What can be shown of GPUs and TPUs without one: the code lowers, and its plan is right."""

import importlib
import math
import pkgutil
import re
import signal
import subprocess
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.sharding import Mesh

import nelc_jax as nelc
from nelc_jax.inference.ais import RecognitionModel
from nelc_jax.inference.annealer import Annealer
from nelc_jax.inference.rbm import Base
from nelc_jax.inference.steady_state import SteadyState
from nelc_jax.models.posterior import init_recognition
from nelc_jax.parallel.jit import MemberProgram
from nelc_jax.training.balance.features import find_clusters
from nelc_jax.training.balance.newton import Problem, Round, balance_round, init_search
from nelc_jax.training.batches import training_rows
from nelc_jax.training.ensemble import compiled_advance, over_members
from nelc_jax.training.member import hyperparameters_of, init_member, structure_of
from tests.reference import Enumerated, categorical_params, random_params, stack, three_patterns

DATA = three_patterns()
CATEGORICAL = nelc.load_data(np.arange(40).reshape(10, 4) % [2, 3, 5, 7], categorical=True)
MIXED = replace(
    CATEGORICAL,
    bits=np.where(np.eye(10, 4), np.uint8(255), CATEGORICAL.bits),
    weights=np.arange(10.0),
)


@pytest.fixture
def as_on_an_accelerator(monkeypatch):
    return lambda: monkeypatch.setattr("nelc_jax.parallel.devices.platform", lambda: "gpu")


def assert_lowers(function, *arguments, has_products=True):
    for platform in ("tpu", "cuda"):
        text = jax.export.export(function, platforms=[platform])(*arguments).mlir_module()
        assert "f64" not in text
        products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
        assert bool(products) == has_products
        assert all("HIGHEST, HIGHEST" in line for line in products)


@pytest.mark.parametrize(
    "given",
    [
        {},
        {"preset": "best", "hidden": 3},
        {"preset": "best", "hidden": 12},
        {"preset": "best", "hidden": 12, "gradient": "posterior"},
        {"gradient": "ordered", "hidden": 12, "bootstrap": True},
        {"model": "rbm"},
        {"model": "rbm", "gradient": "pcd"},
        {"model": "rbm", "gradient": "exact"},
    ],
    ids=str,
)
@pytest.mark.parametrize("kind", ["bits", pytest.param("mixed", marks=pytest.mark.slow)])
def test_training_lowers_for_accelerators_in_full_precision(given, kind):
    data = DATA if kind == "bits" else CATEGORICAL if "model" in given else MIXED
    assert_lowers(*training(given, data, False))


def training(given, data, one_at_a_time):
    settings = nelc.Settings(**given)
    rows = training_rows(nelc.load_data(data, ordered=settings.gradient == "ordered"))
    structure, numbers = structure_of(settings), hyperparameters_of(settings)
    start = jax.vmap(partial(init_member, structure, numbers, rows, 0))
    members = jax.eval_shape(start, np.arange(2, dtype=np.int32))
    mesh = Mesh(np.array(jax.devices()[:1]), ("members",))
    advance = compiled_advance(structure, mesh, one_at_a_time)
    return advance, members, numbers, rows, np.int32([10, 11]), *np.int32([0, 30])


def balancing(one_at_a_time):
    kinds, params = find_clusters(DATA), stack([random_params(0, DATA.columns)] * 2)
    search = jax.vmap(partial(init_search, kinds))(params)
    target = search.response.jacobian[:, 0, 0]
    members = Problem(params, np.zeros((2, 2), np.uint32), target, target), search
    mesh = Mesh(np.array(jax.devices()[:1]), ("members",))
    now = Round(np.uint32(0), True, np.float32(1), np.float32(1))
    return over_members(balance_round, mesh, one_at_a_time), members, kinds, now


def test_balancing_lowers_for_accelerators_in_full_precision(as_on_an_accelerator):
    as_on_an_accelerator()
    assert_lowers(*balancing(False))


def stacks_for_lapack(function, *arguments):
    """How many matrices each call is given on a CPU."""
    text = function.lower(*arguments).as_text()
    shapes = re.findall(r"custom_call @lapack.* : \(tensor<([\dx]+)xf", text)
    return {math.prod(map(int, shape.split("x")[:-2])) for shape in shapes}


@pytest.mark.parametrize("given", [None, {"hidden": 3}, {"hidden": 12}], ids=str)
def test_a_cpu_factorises_one_matrix_at_a_time(given):
    """For a stack, jaxlib waits for other threads. Once every core waits so, the run hangs."""
    program = balancing(True) if given is None else training({"preset": "best"} | given, DATA, True)
    assert stacks_for_lapack(*program) == {1}


def all_programs():
    found = pkgutil.walk_packages(nelc.__path__, "nelc_jax.")
    # The estimator has no program, and needs an extra that the compilers' environments lack.
    names = (each.name for each in found if each.name != "nelc_jax.estimator")
    items = (item for name in names for item in vars(importlib.import_module(name)).values())
    return {item.__name__: item for item in items if isinstance(item, MemberProgram)}


def arguments_and_options(params, codes, has_missing):
    z, key, count = np.zeros((4, 3), np.float32), np.zeros(2, np.uint32), np.int32(5)
    x, holes = np.zeros((4, params.a.size), np.float32), {"has_missing": has_missing}
    windows = np.stack([codes, codes], 1)
    recognition = RecognitionModel(init_recognition(params.a.size, z[0]), x[0], z[0])
    trip = {"temperatures": count, "directions": count, "own_rows": np.False_, "stay": count}
    segments = {"skipped": count, "kept": count, "room": 8, "length": 8, "dissipation": True}
    return {
        "find_tilts": ((z, z), {}),
        "draw_entries": ((key, z, z, z, z[:, 0]), {"per_group": 8}),
        "run_segments": ((key, z), segments),
        "_decode": ((z,), {}),
        "_draw_rows": ((key, z), {}),
        "_continue_chains": ((key, codes), {"steps": 8}),
        "_project": ((x[0], x.T, z), {}),
        "classify_block": ((x, np.float32(0), z), {}),
        "_normalisers": ((z,), {}),
        "mix_block": ((z[None], z.T[:1], z.T[:1], z[None], codes), holes),
        "rbm_hidden_block": ((np.arange(8, dtype=np.int32),), {}),
        "_rbm_visible_block": ((codes,), {}),
        "explain_block": (
            (z[None], z.T[None], key, codes, np.zeros(4, np.int32)),
            {"wanted": "visible"} | holes,
        ),
        "fit_recognition": ((key, z), {"steps": count}),
        "run_ais": (
            (recognition, z, key, np.tile(codes, (32, 1)), count),
            trip | {"own_rows": count},
        ),
        "sum_steps": ((key, windows), {"explain": True} | holes),
        "anneal_steps": ((key, windows), trip | holes),
        "forecast_steps": ((windows,), {}),
        "continue_paths": ((key, windows[:, :1]), {"steps": 2}),
        "broad_base": ((), {"runs": 4}),
        "settle": ((key, x), {}),
        "anneal_rbm": ((key, Base(x, z), x), {"temperatures": count, "backwards": np.True_}),
    }


@pytest.mark.parametrize("kind", ["bits", pytest.param("mixed", marks=pytest.mark.slow)])
def test_every_kernel_lowers_for_accelerators_in_full_precision(as_on_an_accelerator, kind):
    as_on_an_accelerator()
    params, codes = random_params(0), np.zeros((4, 8), np.uint8)
    if kind == "mixed":
        params, codes = categorical_params(0, (2, 3, 5, 7)), MIXED.bits[:4]
    programs, cases = all_programs(), arguments_and_options(params, codes, kind == "mixed")
    assert set(cases) == set(programs)
    for name, (arrays, options) in cases.items():
        function = jax.jit(partial(programs[name].jitted(params), **options))
        assert_lowers(function, params, *arrays, has_products=name != "broad_base")


def test_members_side_by_side_get_their_own_true_values(as_on_an_accelerator):
    as_on_an_accelerator()
    models = [random_params(seed) for seed in range(3)]
    rows = Enumerated(models[0]).draw(50)
    scores = nelc.score(jax.tree.map(lambda *fields: np.stack(fields), *models), rows)
    truths = [Enumerated(model).log_probs(rows).mean() for model in models]
    errors = np.abs(scores.values("log_likelihood") - truths)
    assert (errors < 4.5 * scores.values("log_likelihood_stderr")).all()


@pytest.mark.slow
def test_rows_side_by_side_anneal_as_they_do_in_turn(as_on_an_accelerator):
    params = random_params(0, 8, 20, 0.5, 0.5)
    rows = np.random.default_rng(0).integers(0, 2, (2200, 8), np.uint8)
    in_turn = Annealer(SteadyState(params, 0)).forwards(rows, 5)
    as_on_an_accelerator()
    side_by_side = Annealer(SteadyState(params, 0)).forwards(rows, 5)
    # Rounding may tip a draw, which changes that row alone.
    assert np.isclose(side_by_side, in_turn, atol=1e-3).mean() > 0.98


@pytest.mark.slow
def test_the_limit_on_cpu_time_ends_a_stall_and_is_then_lifted():
    program = """
import time
from tests.accelerators.compilers import cpu_time_limit
with cpu_time_limit(1):
    began = time.process_time()
while time.process_time() < began + 2.5:
    pass
print("lifted", flush=True)
with cpu_time_limit(1):
    sum(range(10**12))
"""
    options = {"cwd": Path(__file__).parents[1], "capture_output": True, "timeout": 120}
    result = subprocess.run([sys.executable, "-c", program], **options)
    assert (result.stdout, result.returncode) == (b"lifted\n", -signal.SIGXCPU)
