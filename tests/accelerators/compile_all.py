"""Every rule and kernel through a chip's real compiler. `make test-accelerators` runs this file."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pytest

import nelc_jax as nelc
from nelc_jax.diagnostics.members import map_members
from nelc_jax.diagnostics.monitoring import monitor_member
from nelc_jax.diagnostics.side_effects import does_no_harm
from nelc_jax.training.balance.features import find_clusters
from nelc_jax.training.balance.newton import Problem, Round, balance_round, init_search
from nelc_jax.training.batches import training_rows
from nelc_jax.training.ensemble import Job, compiled_start, over_members
from nelc_jax.training.limits import accelerator_bytes
from nelc_jax.training.member import hyperparameters_of, structure_of
from nelc_jax.training.presets import GRADIENTS
from tests.accelerators.cases import CASES, KERNELS, calls_of, planned, untrained
from tests.accelerators.compilers import (
    CHIP,
    as_on_the_chip,
    bytes_needed,
    compile_in_time,
    compiled_step,
    mesh_of,
    outer_loop,
    shapes_on,
)
from tests.test_accelerators import all_programs

# Without a device, a cached program cannot be loaded, and is compiled again.
pytestmark = pytest.mark.filterwarnings("ignore:Error reading persistent compilation cache")
SMALLEST_CHIP = 16e9  # bytes, of a TPU v5e
# The TPU's compiler is several times slower, so it takes each rule and kernel once.
WIDE = pytest.mark.skipif(CHIP == "tpu", reason="only the H100 takes every size and kind of column")


def as_cases(names):
    def marks(name):
        is_variant = name.startswith(("paper-", "narrow")) or name.endswith("-categories")
        return [WIDE] if is_variant and name != "best-categories" else []

    return pytest.mark.parametrize(
        "case", [pytest.param(name, marks=marks(name)) for name in names]
    )


def test_the_cases_have_every_rule_and_kernel():
    rules = {(model, name) for model in GRADIENTS for name in GRADIENTS[model]}
    for categorical in (False, True):
        runs = [planned(case)[0] for case in CASES if case.endswith("-categories") == categorical]
        assert {(settings.model, settings.gradient) for settings in runs} == rules
    assert set(" ".join(KERNELS.values()).split()) == set(all_programs())


def test_the_papers_step_is_short_and_has_no_loop():
    loop = outer_loop(compiled_step(*planned("paper")))
    assert not loop.inner
    assert 0 < loop.cycles <= 1_260_000 if CHIP == "tpu" else 0 < loop.kernels <= 70


@as_cases(CASES)
def test_a_step_compiles_in_about_the_memory_that_is_allowed_for(case):
    settings, data = planned(case)
    step = compiled_step(settings, data)
    with as_on_the_chip():
        needed, estimate = bytes_needed(step), accelerator_bytes(settings, data, settings.models)
    print(f"{case}: {needed / 1e6:.0f} MB, and estimated at {estimate / 1e6:.0f}")
    # Small arrays stay in a chip's fast memory, and the estimate allows for balancing too.
    assert 2 / 3 * needed < estimate < 4 * needed + 256e6


@WIDE
@pytest.mark.parametrize("case", ["paper", "best", "recording", "best-categories"])
def test_the_start_of_training_compiles(case):
    (settings, data), mesh = planned(case), mesh_of("members")
    rows = training_rows(data, settings.past, settings.folds)
    summary = replace(rows, codes=rows.codes[:0], bounds=None, steps=None)
    own = shapes_on(mesh, "members", Job((settings,), data).places(np.arange(settings.models)))
    with as_on_the_chip():
        start = compiled_start.__wrapped__(structure_of(settings), mesh)
        shared = shapes_on(mesh, None, (hyperparameters_of(settings), summary))
        compiled = compile_in_time(start, (*own, None, None), *shared)
    assert bytes_needed(compiled) < accelerator_bytes(settings, data, settings.models)


@WIDE
def test_a_sweep_of_thousands_of_the_papers_models_is_one_step_that_fits_a_chip():
    settings, data = planned("paper")
    settings, varied = settings.replace(models=3000), hyperparameters_of(settings)._asdict()
    step = compiled_step(settings, data, varied=varied)
    assert not outer_loop(step).inner
    with as_on_the_chip():
        assert bytes_needed(step) < 2 * accelerator_bytes(settings, data, 3000) < 80e9


def test_four_chips_share_the_members_and_never_talk():
    text = compiled_step(*planned("paper"), chips=4).as_text()
    assert "f32[8,784,5]" in text
    assert not any(word in text for word in ("all-reduce", "all-gather", "collective-permute"))


@pytest.mark.parametrize("case", ["best", pytest.param("best-categories", marks=WIDE)])
def test_balancing_compiles(case):
    (settings, data), params, mesh = planned(case), untrained(case), mesh_of("members")
    kinds = find_clusters(data)
    with as_on_the_chip():
        search = jax.eval_shape(jax.vmap(partial(init_search, kinds)), params)
        target = np.zeros(np.array(search.response.jacobian.shape)[[0, 3]], np.float32)
        members = Problem(params, np.zeros((2, 2), np.uint32), target, target), search
        now = Round(np.uint32(0), np.True_, np.float32(1), np.float32(1))
        arguments = shapes_on(mesh, "members", members), *shapes_on(mesh, None, (kinds, now))
        compiled = compile_in_time(over_members(balance_round, mesh, False), *arguments)
    assert bytes_needed(compiled) < 3 * accelerator_bytes(settings, data, settings.models)


def measure(case):
    """What the commands do with such a run, on as many rows as fill a call."""
    params, data = untrained(case), planned(case)[1].take(slice(3000))
    run = nelc.Run(params, data=None if data.sequences is not None else data)
    nelc.analyze(run, data)
    for independent in (True, False):
        nelc.sample(run, member=0, independent=independent)
    nelc.features(run, data, member=0)
    if data.missing:
        nelc.impute(run, data.take(slice(100)), member=0)
    if planned(case)[0].balance:
        does_no_harm(run.member(0), run.member(1), data, np.arange(2**16) % data.rows, {}, 0)
    map_members(lambda index, member: monitor_member(member, data, 0, index), params, "Monitoring")


def compile_call(program, arguments, options):
    place = partial(shapes_on, mesh_of("members"), None)
    traced = {name: place(value) for name, value in options.items() if hasattr(value, "dtype")}
    with as_on_the_chip():
        return compile_in_time(program.jitted(arguments[0]), *place(arguments), **options | traced)


@as_cases([*KERNELS, *(f"{case}-categories" for case in KERNELS)])
def test_the_kernels_of_a_run_compile(case):
    due = set(KERNELS[case.removesuffix("-categories")].split())
    due -= {"_normalisers"} if planned(case)[1].missing else set()  # It serves whole rows alone.
    for program, arguments, options in calls_of(partial(measure, case)):
        name = program.__name__
        if name in due or CHIP != "tpu":
            assert bytes_needed(compile_call(program, arguments, options)) < SMALLEST_CHIP / 2, name
        due.discard(name)
    assert not due
