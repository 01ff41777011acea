"""Every rule and kernel through the real compilers. `make test-accelerators` runs this file."""

from functools import partial

import jax
import numpy as np
import pytest
from jax.sharding import Mesh

import nelc_jax as nelc
from nelc_jax.training.balance.kinds import find_kinds
from nelc_jax.training.balance.newton import Problem, Round, balance_round, no_move
from nelc_jax.training.ensemble import over_members
from nelc_jax.training.limits import accelerator_bytes
from nelc_jax.training.rules.table import RULES
from tests.accelerators.cases import CASES, calls_of, planned, untrained
from tests.accelerators.compilers import (
    CHIPS,
    as_on,
    bytes_needed,
    compiled_step,
    devices_of,
    member_mesh,
    outer_loop,
    shapes_on,
)
from tests.test_accelerators import all_kernels

pytestmark = pytest.mark.parametrize("chip", CHIPS)
SMALLEST_CHIP = 16e9  # bytes, of a TPU v5e


def test_the_cases_have_every_rule(chip):
    rules = {(planned(case)[0].model, planned(case)[0].gradient) for case in CASES}
    assert rules == {(model, name) for model in RULES for name in RULES[model]}


@pytest.mark.parametrize("case", CASES)
def test_a_step_compiles_in_about_the_memory_that_is_allowed_for(chip, case):
    settings, data = planned(case)
    step = compiled_step(chip, settings, data)
    with as_on(chip):
        needed, estimate = bytes_needed(step), accelerator_bytes(settings, data, settings.models)
    print(f"{chip} {case}: {needed / 1e6:.0f} MB, and estimated at {estimate / 1e6:.0f}")
    # Small arrays stay in a chip's fast memory, and the estimate allows for balancing too.
    assert 2 / 3 * needed < estimate < 4 * needed + 256e6
    if case == "paper":
        loop = outer_loop(step)
        assert not loop.inner
        assert loop.kernels <= 70 if chip == "gpu" else loop.cycles <= 1_260_000


def test_four_chips_share_the_members_and_never_talk(chip):
    settings, data = planned("paper")
    text = compiled_step(chip, settings, data, chips=4).as_text()
    assert "f32[8,784,5]" in text
    assert not any(word in text for word in ("all-reduce", "all-gather", "collective-permute"))


def test_balancing_compiles(chip):
    (settings, data), params, mesh = planned("mnist"), untrained("mnist"), member_mesh(chip)
    kinds = find_kinds(data)
    with as_on(chip):
        search = jax.eval_shape(jax.vmap(partial(no_move, kinds)), params)
        target = np.zeros(np.array(search.response.slopes.shape)[[0, 3]], np.float32)
        members = Problem(params, np.zeros((2, 2), np.uint32), target, target), search
        now = Round(np.uint32(0), np.True_, np.float32(1), np.float32(1))
        arguments = shapes_on(mesh, "members", members), *shapes_on(mesh, None, (kinds, now))
        compiled = over_members(balance_round, mesh, False).lower(*arguments).compile()
    assert bytes_needed(compiled) < 3 * accelerator_bytes(settings, data, settings.models)


def compile_call(chip, kind, jobs, chips=1):
    kind = kind._replace(mesh=Mesh(np.array(devices_of(chip)[:chips]), ("jobs",)))
    with as_on(chip):
        count, stacks, picks, numbers = kind.arguments(jobs[: kind.capacity])
        axes = (None, count), ("jobs", stacks), ("jobs", picks), (None, numbers)
        return kind.programs[1].lower(*(shapes_on(kind.mesh, *of) for of in axes)).compile()


def measure(case):
    """What the command does with such a run, on as many rows as fill a call."""
    params, data = untrained(case), planned(case)[1].take(slice(3000))
    run = nelc.Run(params, data=None if data.sequences is not None else data)
    nelc.analyze(run, data)
    if case == "paper":
        nelc.sample(run, member=0)
        nelc.features(run, data, member=0)


def test_every_kernel_compiles(chip):
    """Each at its size in the first run that needs it, and one over four chips."""
    compiled = set()
    for case in ("mnist", "paper", "recording", "summed-steps", "cd", "pcd"):
        for name, call in calls_of(partial(measure, case), chip).items():
            if name not in compiled:
                chips = 4 if name == "draw_entries" else 1
                assert bytes_needed(compile_call(chip, *call, chips)) < SMALLEST_CHIP / 2, name
                compiled.add(name)
    assert compiled == set(all_kernels())


@pytest.mark.parametrize("name", ["run_segments", pytest.param("travel", marks=pytest.mark.long)])
def test_the_loops_over_categories_compile(chip, name):
    call = calls_of(partial(measure, "alignment"), chip)[name]
    assert bytes_needed(compile_call(chip, *call)) < SMALLEST_CHIP / 2
