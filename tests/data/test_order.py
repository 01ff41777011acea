"""Which row follows which, by every way of giving a recording."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import nelc_jax as nelc
from nelc_jax.data import load_new_rows, open_dataset, row_format_of, save_dataset, with_test_rows
from nelc_jax.data.repeats import find_repeats
from nelc_jax.data.steps import steps_of

ROWS = np.random.default_rng(0).integers(0, 2, (12, 3))
IDS = np.repeat(["b", "a", "c"], 4)
WITHIN_FOURS = {(row, row + 1) for row in range(11) if row % 4 < 3}


def pairs(data, lag=None):
    steps = steps_of(data, lag)
    return set(zip(steps.earlier.tolist(), steps.later.tolist(), strict=True))


def frame():
    return pd.DataFrame(ROWS, columns=list("xyz")).assign(trial=IDS)


def test_every_route_gives_the_same_sequences(tmp_path):
    frame().to_csv(tmp_path / "rows.csv", index=False)
    (tmp_path / "ids.txt").write_text("\n".join(IDS))
    stack = ROWS.reshape(3, 4, 3)
    np.savez(tmp_path / "both.npz", rows=ROWS, trial=np.arange(12) // 4)
    np.save(tmp_path / "stack.npy", stack.swapaxes(1, 2))
    routes = [
        (tmp_path / "rows.csv", {"sequences": "trial"}),
        (frame(), {"sequences": -1}),
        (ROWS, {"sequences": tmp_path / "ids.txt"}),
        (ROWS.T, {"sequences": IDS, "transpose": True}),
        (tmp_path / "both.npz", {"sequences": "trial"}),
        (tmp_path / "stack.npy", {"column_axis": 1}),
        (np.moveaxis(stack, 2, 0), {"column_axis": 0, "time_axis": 2}),
        (stack.transpose(2, 1, 0), {"column_axis": 0, "time_axis": 1}),
        (list(stack.swapaxes(1, 2)), {"time_axis": 1}),
        (ROWS, {"sequences": [4, 4, 4]}),
        (frame().set_index("trial"), {"sequences": "trial"}),
        (frame().assign(day=IDS == "a", trial=IDS == "b"), {"sequences": ["day", "trial"]}),
        (stack, {}),
        (stack.tolist(), {}),
        (list(stack.swapaxes(1, 2)), {"transpose": True}),
        (list(map(sparse.csr_array, stack)), {}),
        (list(map(pd.DataFrame, stack)), {}),
        (list(map(nelc.load_data, stack)), {}),
        (nelc.load_data(ROWS), {"sequences": IDS}),
    ]
    for source, options in routes:
        data = nelc.load_data(source, ordered=True, **options)
        np.testing.assert_array_equal(data.bits, ROWS)
        assert pairs(data) == WITHIN_FOURS, options
        assert data.describe()["sequences"] == 3
    save_dataset(data, tmp_path / "saved.npz")
    assert open_dataset(tmp_path / "saved.npz").digest == data.digest
    assert pairs(nelc.load_data(tmp_path / "saved.npz")) == WITHIN_FOURS
    assert nelc.load_data(data, ordered=False).digest == nelc.load_data(ROWS).digest != data.digest


def test_a_lists_tables_have_any_lengths_and_share_their_categories():
    tables = [[["a", "x"], ["b", "x"], ["b", "y"]], [["c", "z"]], [["c", "x"], ["a", "z"]]]
    data = nelc.load_data(tables, ordered=True, categorical=True)
    assert data.categories == (("a", "b", "c"), ("x", "y", "z"))
    assert pairs(data) == {(0, 1), (1, 2), (4, 5)} and pairs(data, 2) == {(0, 2)}


def test_a_film_is_one_sequence():
    film = nelc.load_data(ROWS.reshape(3, 4, 3), ordered=True, image_shape=(4, 3))
    assert film.columns == 12 and pairs(film) == {(0, 1), (1, 2)}


@pytest.mark.parametrize("lost", [",,", "", "# a pause", "x,y,z"])
def test_no_step_crosses_a_line_that_was_left_out(tmp_path, lost):
    lines = ["x,y,z", *(",".join(map(str, row)) for row in ROWS[:6])]
    (tmp_path / "rows.csv").write_text("\n".join([*lines[:4], lost, *lines[4:]]))
    with warnings.catch_warnings(action="ignore"):
        data = nelc.load_data(tmp_path / "rows.csv", ordered=True)
    assert pairs(data) == {(0, 1), (1, 2), (3, 4), (4, 5)} and pairs(data, 2) == {(0, 2), (3, 5)}
    (tmp_path / "rows.csv").write_text("\n\n".join(lines))
    assert len(pairs(nelc.load_data(tmp_path / "rows.csv", ordered=True))) == 5


def test_no_step_crosses_a_dropped_sample_or_rows_not_taken():
    table = pd.DataFrame(ROWS[:5].T, columns=list("abcde"))
    assert pairs(nelc.load_data(table, transpose=True, drop="c", ordered=True)) == {(0, 1), (2, 3)}
    data = nelc.load_data(ROWS, ordered=True)
    assert pairs(data.take([0, 1, 3, 4, 9])) == {(0, 1), (2, 3)}
    assert len(pairs(data.take(slice(None, None, -1)))) == 11


def test_a_sequence_is_followed_wherever_its_rows_lie():
    data = nelc.load_data(ROWS, sequences=np.arange(12) % 3)
    assert pairs(data) == {(row, row + 3) for row in range(9)}
    with pytest.warns(nelc.NelcWarning, match="goes on at row 9"):
        found = pairs(nelc.load_data(ROWS, sequences=np.repeat([1, 2, 1], 4)))
    assert found == WITHIN_FOURS | {(3, 8)}


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ([ROWS, ROWS[:, :2]], {}, "sequence 2 has the shape"),
        ([frame()[["x", "y"]], frame()[["y", "z"]]], {}, "'x', 'z' are in only one"),
        ([frame()[["x", "y"]], ROWS[:, :2]], {}, "sequence 2 does not name"),
        ([ROWS.T, ROWS.T[:, :5]], {}, "give --time-axis 1"),
        (ROWS.reshape(3, 4, 3), {"column_axis": 0}, "Give --time-axis"),
        (ROWS.reshape(2, 2, 3, 3), {}, "Give --time-axis"),
        (ROWS.reshape(3, 4, 3), {"time_axis": 2}, "Give --column-axis"),
        (ROWS.reshape(3, 4, 3), {"time_axis": 0}, "Give --column-axis"),
        (ROWS.reshape(3, 4, 3), {"time_axis": 2, "column_axis": -1}, "the same axis"),
        (ROWS, {"time_axis": 2}, "numbered from 0 to 1"),
        (ROWS, {"sequences": [4, 4]}, "lengths that sum to the rows"),
        (list(ROWS), {"categorical": True}, "--time-axis 0"),
        ([*ROWS.tolist(), [0, 1]], {}, "row 13 has 2 values"),
        (["a.csv", "b.csv"], {}, "^a.csv: there is no such file"),
        (["a.csv", "./a.csv"], {}, "given twice"),
        (["a.csv", "b.csv"], {"ordered": None}, "needs --ordered"),
        ([ROWS, nelc.load_data(ROWS)], {}, "sequence 2 was not read as"),
        ([ROWS, ROWS[:0]], {}, "no rows"),
        (ROWS, {"sequences": IDS[1:]}, "11 sequences for 12 rows"),
        (ROWS, {"sequences": [*IDS[1:], None]}, "row 12: the sequence is missing"),
        (ROWS, {"sequences": IDS, "ordered": False}, "needs rows in time order"),
        (ROWS, {"reweight": 0.8}, "a recording's neighbours"),
    ],
)
def test_refusals(source, options, message):
    with pytest.raises(nelc.NelcError, match=message):
        nelc.load_data(source, **{"ordered": True} | options)


def test_new_rows_inherit_the_order_the_column_the_axis_and_the_lag():
    trained = with_test_rows(nelc.load_data(frame(), sequences="trial"), None, None, lag=2)[0]
    assert pairs(load_new_rows(frame(), row_format_of(trained))) == pairs(trained, 2)
    with pytest.warns(nelc.NelcWarning, match="one sequence of 12 rows"):
        assert len(pairs(load_new_rows(ROWS, row_format_of(trained)))) == 10
    stack = ROWS.reshape(3, 4, 3).swapaxes(1, 2)
    like = row_format_of(nelc.load_data(stack, ordered=True, column_axis=1))
    np.testing.assert_array_equal(load_new_rows(stack, like).bits, ROWS)


@pytest.mark.parametrize("seed", range(20))
def test_a_holdout_takes_whole_sequences_or_long_blocks(seed):
    rng = np.random.default_rng(seed)
    lengths, share = rng.integers(300, 2000, rng.choice([1, 2, 30])), rng.uniform(0.1, 0.5)
    data = nelc.load_data([rng.random((rows, 20)) < 0.5 for rows in lengths], ordered=True)
    training, test = with_test_rows(data, None, share)
    assert training.rows + test.rows == data.rows
    assert test.rows / data.rows == pytest.approx(share, rel=0.75 if len(lengths) == 2 else 0.2)
    assert len(lengths) < 30 or not set(training.sequences) & set(test.sequences)
    assert len(steps_of(test)) > 0.96 * test.rows

    def rows_of(steps):
        return set(map(bytes, np.hstack(steps.rows)))

    assert rows_of(steps_of(training)) | rows_of(steps_of(test)) <= rows_of(steps_of(data))
    # Given the whole recording again, just the steps that were not trained on are found.
    unseen = rows_of(unseen_steps(steps_of(data), training, test))
    assert unseen == rows_of(steps_of(data)) - rows_of(steps_of(training))


def unseen_steps(steps, *known):
    return steps.take(find_repeats(steps.data, *known).are_new(steps))


def test_new_steps_of_a_slow_recording_are_not_taken_for_old_ones():
    rng = np.random.default_rng(0)
    old, new = np.cumsum(rng.random((2, 5000, 3)) < 0.02, 1) % 2
    with warnings.catch_warnings(action="error"):
        training, fresh, part = (
            nelc.load_data(of, ordered=True) for of in (old, new, old[1000:3000])
        )
    assert len(unseen_steps(steps_of(fresh), training)) == 4999
    assert len(unseen_steps(steps_of(part), training)) == 0


@pytest.mark.parametrize("shape", [(40, 20, 12), (300, 2, 6)], ids=["blank trials", "pairs"])
def test_training_steps_are_recognised_among_repeats(shape):
    old, new = np.random.default_rng(0).random((2, *shape)) < (0.1 if shape[1] > 2 else 0.5)
    old[:2] = new[:2] = 0
    with warnings.catch_warnings(action="ignore"):
        training, fresh, part = (nelc.load_data(of, ordered=True) for of in (old, new, old[:-1]))
    assert len(unseen_steps(steps_of(fresh), training)) == len(steps_of(fresh))
    assert len(unseen_steps(steps_of(part), training)) == 0


def test_held_out_silences_stay_among_the_held_out_steps():
    rng = np.random.default_rng(0)
    spikes = (rng.random((50, 200, 60)) < 0.3) & (rng.random((50, 200, 1)) < 0.6)
    whole = nelc.load_data(spikes, ordered=True)
    training, test = with_test_rows(whole, None, 0.2)
    found = unseen_steps(steps_of(whole), training, test)
    assert set(whole.sequences[found.later]) == set(test.sequences)
    assert len(found) > 0.99 * len(steps_of(test))
