"""What a report says that the chain does, on hand-made models whose motion is known."""

import numpy as np
import pytest

import nelc_jax as nelc
from nelc_jax.diagnostics.classes import cycles_regularly
from tests.reference import Enumerated, random_params, ring, with_idle_units

pytestmark = pytest.mark.filterwarnings("ignore::nelc_jax.NelcWarning")
BLOCKS = np.repeat(np.eye(3), 4, 1)
ANY_WIDTH = pytest.mark.parametrize("hidden", [3, pytest.param(9, marks=pytest.mark.optimised)])


def machine(reads, hidden):
    """Each unit draws a block of four bits, and is next set by `reads` of the blocks."""
    fields = 8 * BLOCKS.T, np.full(12, -4), 3 * reads @ BLOCKS, np.zeros(3), np.full(12, 0.5)
    return with_idle_units(nelc.Params(*map(np.float32, fields)), hidden)


@ANY_WIDTH
def test_a_clock_has_one_period_whatever_the_idle_units(hidden):
    """A Johnson counter of six states, of which two in a row draw each class."""
    codes = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [1, 1, 1], [0, 1, 1], [0, 0, 1]])
    data = nelc.load_data(np.tile(codes @ BLOCKS, (4, 1)), labels=[*"aabbcc"] * 4)
    reads = np.array([[0, 0, -1], [1, 0, 0], [0, 1, 0]])
    report, exact = nelc.analyze(machine(reads, hidden), data), Enumerated(machine(reads, 3))
    (member,) = report.members
    assert (member.main_cycle, member.dominant_period) == (["a", "b", "c"], 3)
    distances = ((exact.z[:, None] - codes.reshape(3, 2, 3).mean(1)) ** 2).sum(2)
    classes = np.eye(3)[distances.argmin(1)]
    flux = classes.T @ (exact.law[:, None] * np.exp(exact.log_matrix)) @ classes
    # Four standard errors of three times a current among 131,072 steps.
    assert member.main_cycle_share == pytest.approx(3 * (flux - flux.T)[0, 1], abs=0.012)
    assert "% go around the classes a -> b -> c" in report.summary[-1]
    assert "% stay within a class" in report.summary[-1]


@ANY_WIDTH
@pytest.mark.parametrize("labels", [["down", "up"] * 12, None])
def test_a_flip_is_an_alternation_however_its_states_cycle(hidden, labels):
    """The first unit flips the whole row, while the others count to four almost unseen."""
    params = machine(np.array([[-1, 0, 0], [0, 0, -1], [0, 1, 0]]), 3)
    params = params._replace(w=params.w * np.float32([1, 0.6, 0.6]))
    wide = np.r_[np.zeros(48, int), 0:12]
    params = nelc.Params(
        params.w[wide],
        (-params.w.sum(1) / 2)[wide],
        params.w_bar[:, wide] * np.float32(np.where(wide == 0, 1 / 49, 1)),
        params.a_bar,
        params.center[wide],
    )
    data = nelc.load_data(np.tile([[0], [1]], (12, 60)), labels=labels, transpose=False)
    report = nelc.analyze(with_idle_units(params, hidden), data)
    (member,) = report.members
    assert member.dominant_period == 2 and member.main_cycle_share > 0.95
    assert "% alternate between the" in report.summary[-1]
    assert member.entropy_production > 1


@pytest.mark.parametrize("off", [-1, 0], ids=["spins", "bits"])
def test_two_magnetised_classes_have_their_true_frequencies(off):
    fields = np.full((12, 1), 4), np.full(12, -2), np.full((1, 12), -1), [0], np.full(12, 0.5)
    rows = np.tile([[off], [1]], (12, 12))
    data = nelc.load_data(rows, labels=["down", "up"] * 12)
    (member,) = nelc.analyze(nelc.Params(*map(np.float32, fields)), data).members
    assert member.kl < 1e-3 and member.class_map.tolist() == [0, 1]
    assert ("class_map" in member.notes) == (off == 0)


@pytest.mark.parametrize("seed", range(4))
def test_a_chain_that_sits_in_one_state_has_its_true_entropy_production(seed):
    params = random_params(seed)
    params = params._replace(a_bar=params.a_bar - 14)
    (member,) = nelc.analyze(params).members
    exact = Enumerated(params)
    flux = exact.law[:, None, None] * np.exp(exact.log_decode[..., None] + exact.log_encode)
    truth = (flux * np.log(flux / flux.T)).sum()
    assert member.chain_entropy_production >= member.entropy_production >= 0
    assert abs(member.chain_entropy_production - truth) < 5 * member.chain_entropy_production_stderr


def test_a_regular_cycle_takes_every_class_in_one_order():
    assert cycles_regularly(ring(3, 0.95, 0)) and cycles_regularly(ring(5, 0.02, 0.9))
    two_rings, unvisited = (
        np.kron(np.eye(2), ring(3, 1, 0)),
        np.pad(ring(3, 1, 0), (0, 1), constant_values=np.nan),
    )
    for matrix in (ring(3, 0.6, 0.3), np.eye(3)[[1, 0, 0]], np.eye(2)[::-1], two_rings, unvisited):
        assert not cycles_regularly(matrix)
