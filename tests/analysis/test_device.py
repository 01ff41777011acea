"""Many members' jobs in few calls: each gets its own results, whatever its company."""

from threading import Thread

import jax
import numpy as np
import pytest

import nelc_jax as nelc
from nelc_jax.analysis.device import calls
from nelc_jax.analysis.device.kernel import kernel
from nelc_jax.analysis.device.teams import in_teams
from nelc_jax.analysis.lazy import cached_property
from nelc_jax.analysis.members.measure import analyze_member
from nelc_jax.reports.tables import plain


@kernel("Scaling")
def scaled(factor, rows, *, shift, power):
    return (factor * rows) ** power + shift


@kernel("Failing")
def failing(rows):
    raise ZeroDivisionError


@pytest.fixture
def sizes_of_calls(monkeypatch):
    sizes, call = [], calls.Kind.call
    monkeypatch.setattr(
        calls.Kind, "call", lambda kind, jobs: sizes.append(len(jobs)) or call(kind, jobs)
    )
    return sizes


@pytest.mark.parametrize("seed", range(4))
def test_members_with_unequal_work_get_their_own_results(seed):
    rng = np.random.default_rng(seed)
    count, table = rng.integers(1, 12), np.arange(900, dtype=np.int32)
    # For each member, some requests: a first row, a number of rows, a shift and a power.
    plans = [rng.integers([0, 1, 0, 1], [9, 800, 2, 3], (rng.integers(5), 4)) for _ in range(count)]

    def work(member):
        return [
            scaled.in_blocks(
                8, (np.int32(member),), table[at : at + n], shift=np.int32(shift), power=power
            )
            for at, n, shift, power in plans[member].tolist()
        ]

    expected = [
        [(member * table[at : at + n]) ** power + shift for at, n, shift, power in plan]
        for member, plan in enumerate(plans)
    ]
    np.testing.assert_equal(in_teams(work, count, rng.integers(1, 6)), expected)


def test_a_member_that_needs_longer_catches_up(sizes_of_calls, monkeypatch):
    monkeypatch.setattr(jax, "local_devices", lambda: jax.devices()[:1])

    def work(member):
        for power in [1] * (1 + member) + [2]:
            scaled(np.int32(1), np.int32([1]), shift=np.int32(0), power=power)

    in_teams(work, 3, 3)
    assert sizes_of_calls == [3, 2, 1, 3]


def test_one_members_failure_ends_the_others_and_is_the_one_raised():
    def work(member):
        while True:
            scaled(np.int32(1), np.int32([1]), shift=np.int32(0), power=1)
            if member == 2:
                raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        in_teams(work, 6, 3)


def test_a_failed_call_reaches_those_who_waited_for_it():
    with pytest.raises(ZeroDivisionError):
        in_teams(lambda _: failing(np.int32([1])), 6, 3)


def test_a_thread_that_cannot_start_leaves_nobody_waiting(monkeypatch):
    started, start = [], Thread.start

    def start_two(thread):
        if len(started) == 2:
            raise RuntimeError("can't start new thread")
        started.append(thread)
        start(thread)

    monkeypatch.setattr(jax, "local_devices", lambda: jax.devices()[:1])
    monkeypatch.setattr(Thread, "start", start_two)
    with pytest.raises(RuntimeError, match="new thread"):
        in_teams(lambda _: failing(np.int32([1])), 3, 3)
    for thread in started:
        thread.join(60)
        assert not thread.is_alive()


def test_a_result_does_not_keep_the_calls_spare_room():
    result = scaled(np.int32(1), np.int32([1, 2]), shift=np.int32(0), power=1)
    assert result.base.size == result.size == 2


def test_members_can_wait_within_one_cached_property():
    class Member:
        @cached_property
        def value(self):
            return scaled(np.int32(3), np.int32([2]), shift=np.int32(1), power=1)[0]

    assert in_teams(lambda _: Member().value, 8, 8) == [7] * 8


def test_a_report_is_the_same_alone_and_in_a_team_which_shares_calls(small_run, sizes_of_calls):
    members = jax.tree.map(lambda field: field[[0, 1, 2] * 4], small_run.params)
    alone = analyze_member(4, small_run.member(1), None, None, None, (0, 4), 1, {})
    sizes_of_calls.clear()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jax, "local_devices", lambda: jax.devices()[:1])
        assert plain(nelc.analyze(members).members[4]) == plain(alone)
    assert np.median(sizes_of_calls) >= 12
