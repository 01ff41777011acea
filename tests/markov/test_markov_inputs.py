"""Matrices and trajectories in the forms that users have them."""

import io

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import nelc_jax as nelc
from nelc_jax import markov
from tests.reference import ring

pytestmark = pytest.mark.filterwarnings("error")

RING = ring(3, 0.9, 0.1).round(12)
MATRIX = np.random.default_rng(0).dirichlet(np.ones(4), 4)
FRAME = pd.DataFrame(MATRIX, list("dbca"), list("dbca"))


@pytest.mark.parametrize("kind", ["csr_array", "coo_matrix", "lil_array", "dia_matrix"])
def test_sparse_matrices(kind):
    sparse = getattr(scipy.sparse, kind)
    assert markov.entropy_production(sparse(RING)) == pytest.approx(0.8 * np.log(9))
    logs = sparse(np.log(RING, where=RING > 0, out=np.zeros((3, 3))))
    assert markov.entropy_production(logs, log=True) == pytest.approx(0.8 * np.log(9))


def test_a_large_sparse_chain_is_solved_and_a_huge_one_refused():
    sparse = scipy.sparse.csr_array(ring(1500, 0.6, 0.1))
    assert markov.entropy_production(sparse) == pytest.approx(0.5 * np.log(6))
    with pytest.raises(nelc.NelcError, match="dense"):
        markov.entropy_production(scipy.sparse.eye_array(10**6))


def test_columns_values_and_classes_are_paired_by_label():
    shuffled = FRAME.sort_index(axis=1)
    np.testing.assert_allclose(
        markov.probability_currents(shuffled), markov.probability_currents(MATRIX)
    )
    values = pd.Series([1.0, 5, 2, 9], FRAME.index)
    for given in (values.sort_index(), dict(values.sort_index()), pd.Series(values.to_numpy())):
        assert markov.asymptotic_variance(shuffled, given) == pytest.approx(
            markov.asymptotic_variance(MATRIX, [1, 5, 2, 9])
        )
    classes = {"a": "up", "b": "down", "c": "up", "d": "down"}
    np.testing.assert_allclose(
        markov.projected_matrix(shuffled, classes), markov.projected_matrix(MATRIX, [0, 0, 1, 1])
    )
    with pytest.raises(nelc.NelcError, match="no entry for the state 'd'"):
        markov.sampling_gain(FRAME, pd.Series([0, 1, 0, 1], list("abce")))


def test_frames_from_text_and_from_counting():
    law = markov.stationary_distribution(MATRIX)
    from_text = pd.DataFrame(MATRIX[:, ::-1], [1, 2, 3, 4], list("4321"))
    for frame in (from_text, pd.DataFrame(MATRIX, columns=list("1234")), pd.DataFrame(MATRIX)):
        np.testing.assert_allclose(markov.stationary_distribution(frame), law)

    def counted(path):
        return pd.crosstab(np.array(path[:-1]), np.array(path[1:]), normalize="index")

    np.testing.assert_allclose(markov.stationary_distribution(counted([0, 1, 2, 1])), [0, 0.5, 0.5])
    with pytest.raises(nelc.NelcError, match="'3' has a column in the matrix but no row"):
        markov.stationary_distribution(counted([0, 1, 2, 1, 3]))


def test_a_diagonal_rounded_below_zero_is_accepted():
    matrix = [[1 - 0.8 - 0.2, 0.8, 0.2], *RING[1:]]
    assert matrix[0][0] < 0
    assert markov.entropy_production(matrix) == markov.entropy_production(
        [[0, 0.8, 0.2], *RING[1:]]
    )


@pytest.mark.parametrize(
    ("matrix", "log"),
    [
        (MATRIX.T, False),
        ([[3, 9], [4, 1]], False),
        (np.full((3, 3), 0.3333), False),
        (MATRIX - np.eye(4), False),
        ([[1.5, -0.5], [0.5, 0.5]], False),
        (np.log(MATRIX), False),
        (MATRIX, True),
    ],
    ids=["transposed", "counts", "rounded", "rates", "negative", "logs", "not logs"],
)
def test_a_matrix_that_is_not_stochastic_is_refused(matrix, log):
    with pytest.raises(nelc.NelcError, match=r"Row \d of the matrix"):
        markov.entropy_production(matrix, log=log)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[1], [0, 1]], "real numbers"),
        ([["a", "b"], ["c", "d"]], "real numbers"),
        (RING + 0j, "complex"),
        (np.ma.masked_equal(RING, 0), r"\[0, 0\] of the matrix is missing"),
        ([[0.5, 0.5], [0, 0]], "Row 1 .* sums to 0"),
    ],
)
def test_other_bad_matrices(matrix, message):
    with pytest.raises(nelc.NelcError, match=message):
        markov.decorrelation_time(matrix)


def test_gaps_in_values_and_classes_are_refused():
    with pytest.raises(nelc.NelcError, match=r"values\[1\] is missing"):
        markov.asymptotic_variance(RING, [0, np.nan, 1])
    with pytest.raises(nelc.NelcError, match=r"classes\[2\] is missing"):
        markov.sampling_gain(RING, ["a", "b", None])


PIECES = [[0, 0, 1, 1, 0, 0, 1, 1]] * 9 + [[1, 1, 0, 0]]
RECORD = np.array([state for piece in PIECES for state in (*piece, np.nan)])
WORDS = [None if np.isnan(state) else "ab"[int(state)] for state in RECORD]


@pytest.mark.parametrize(
    "states",
    [
        RECORD,
        RECORD.tolist(),
        np.ma.masked_equal(np.nan_to_num(RECORD, nan=9).astype(int), 9),
        pd.Series(RECORD).astype("Int64"),
        pd.Series(WORDS, dtype="string"),
        pd.Categorical(WORDS),
        WORDS,
        [np.array(state) for state in RECORD],
        pd.Series([word and (word, 1) for word in WORDS]),
        [word or np.nan for word in WORDS],
        PIECES,
        [np.array(piece) for piece in PIECES],
        np.array([[*piece, *[np.nan] * (12 - len(piece))] for piece in PIECES]),
    ],
    ids=lambda states: type(states).__name__,
)
def test_no_step_is_counted_across_a_gap_or_between_trajectories(states):
    # Of 66 steps, 18 go up and 10 down.
    assert markov.counted_entropy_production(states) == pytest.approx((8 * np.log(1.8) / 66, 0))


def test_rows_of_bits_are_not_silently_taken_for_trajectories():
    with pytest.warns(nelc.NelcWarning, match="100 trajectories of 3"):
        markov.counted_entropy_production(np.zeros((100, 3), int))


@pytest.mark.parametrize(
    "states",
    [["a", None, "b"], [], [1], 3, "abc", [0, [1, 2]], [[0, 1], 2], np.zeros((2, 3, 3)), FRAME],
)
def test_what_holds_no_trajectory(states):
    with pytest.raises(nelc.NelcError):
        markov.counted_entropy_production(states)


@pytest.mark.parametrize(
    "labels", [["00", "01", "10", "11"], [0, 0.5, 1, 2], ["1", "01", "x", "y"]]
)
def test_labels_that_a_file_has_turned_into_numbers(labels):
    text = pd.DataFrame(MATRIX, labels, labels).iloc[:, ::-1].to_csv()
    law = markov.stationary_distribution(pd.read_csv(io.StringIO(text), index_col=0))
    np.testing.assert_allclose(law, markov.stationary_distribution(MATRIX))
