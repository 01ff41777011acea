"""Members in a pool of threads, and their work in blocks: each gets its own results."""

from threading import Barrier, Event

import jax
import numpy as np
import pytest

import nelc_jax as nelc
from nelc_jax.diagnostics.members import analyze_member
from nelc_jax.inference.steady_state import SteadyState
from nelc_jax.parallel import devices, jit, threads
from nelc_jax.parallel.jit import measuring_device, member_jit
from nelc_jax.parallel.threads import cached_property, current_task, thread_map
from nelc_jax.reports.tables import plain
from tests.reference import random_params

PARAMS = random_params(0)


@member_jit("Scaling", static=["power"])
def scaled(params, factor, rows, *, shift, power):
    return (factor * rows) ** power + shift


@pytest.fixture(autouse=True)
def two_threads(monkeypatch):
    monkeypatch.setattr(threads, "own_devices", lambda: [None, None])


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_members_with_unequal_work_get_their_own_results(platform, monkeypatch):
    monkeypatch.setattr(devices, "platform", lambda: platform)
    rng, table = np.random.default_rng(0), np.arange(900, dtype=np.int32)
    # For each member, some requests: a first row, a number of rows, a shift and a power.
    plans = [rng.integers([0, 1, 0, 1], [9, 800, 2, 3], (rng.integers(5), 4)) for _ in range(11)]

    def work(member):
        shared = PARAMS, np.int32(member)
        return [
            scaled.in_blocks(8, shared, table[at : at + n], shift=np.int32(shift), power=power)
            for at, n, shift, power in plans[member].tolist()
        ]

    expected = [
        [(member * table[at : at + n]) ** power + shift for at, n, shift, power in plan]
        for member, plan in enumerate(plans)
    ]
    np.testing.assert_equal(thread_map(work, range(len(plans))), expected)


def test_a_lone_member_has_all_threads_and_several_share_them():
    both = Barrier(2, timeout=60)
    assert sorted(thread_map(lambda _: thread_map(lambda _: both.wait(), "ab"), "a")[0]) == [0, 1]
    assert thread_map(lambda _: current_task().threads, "abc") == [1, 1, 1]


def test_one_members_failure_ends_the_others_and_is_the_one_raised():
    started, ended = Event(), Event()

    def work(member):
        if member == 1:
            started.wait(60)
            raise ZeroDivisionError
        try:
            while True:
                scaled(PARAMS, np.int32(1), np.int32([1]), shift=np.int32(0), power=1)
                started.set()
        finally:
            ended.set()

    with pytest.raises(ZeroDivisionError):
        thread_map(work, range(2))
    assert ended.wait(60)


def test_members_compute_one_cached_property_at_the_same_time():
    both = Barrier(2, timeout=60)

    class Member:
        @cached_property
        def value(self):
            return both.wait()

    assert sorted(thread_map(lambda _: Member().value, range(2))) == [0, 1]


def test_small_models_stay_on_the_host_and_large_ones_take_the_accelerators_in_turn(monkeypatch):
    monkeypatch.setattr(devices, "platform", lambda: "gpu")
    monkeypatch.setattr(jit, "own_devices", lambda: ["first", "second"])
    large, host = random_params(0, 784, 64), jax.devices("cpu")[0]
    assert thread_map(measuring_device, [large] * 3 + [PARAMS]) == [
        "first",
        "second",
        "first",
        host,
    ]
    with jax.default_device(host):
        assert thread_map(measuring_device, [large] * 2) == [host, host]


def test_a_report_is_the_same_alone_and_among_others(small_run):
    members = jax.tree.map(lambda field: field[[0, 1, 2] * 2], small_run.params)
    alone = analyze_member(4, SteadyState(small_run.member(1), 0, 4), None, None, None, 1)
    assert plain(nelc.analyze(members).members[4]) == plain(alone)
