"""Each reassuring sentence is said of perfect samples, and never when a fault is planted."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import nelc_jax as nelc
from nelc_jax.diagnostics.shares import Matches, deviance_residual
from tests.reference import cycling_model, with_holes

pytestmark = pytest.mark.filterwarnings("ignore::nelc_jax.NelcWarning")
ALIKE, ORIGINAL = "could not be told", "no sign of copying"


def parts(*sizes, kinds=2, seed=0):
    """Disjoint sets of rows from one source."""
    rng, shape = np.random.default_rng(seed), (sum(sizes), 80)
    rows = rng.integers(kinds, size=(5, 80))[rng.integers(5, size=shape[0])]
    rows = np.where(rng.random(shape) < 0.5, rng.integers(kinds, size=shape), rows)
    return np.split(rows.astype(float), np.cumsum(sizes)[:-1])


def summary(real, made, **options):
    data = nelc.load_data(real, categorical=max(np.nanmax(real), made.max()) > 1)
    return nelc.compare(data, made, **options).summary


def test_surprise_is_the_root_of_the_g_statistic():
    table = np.array([[7, 193], [2, 998]])
    g, *_ = stats.chi2_contingency(table, correction=False, lambda_="log-likelihood")
    assert deviance_residual(7 / 200, 200, 2 / 1000, 1000) == pytest.approx(g**0.5)
    assert deviance_residual(2 / 1000, 1000, 7 / 200, 200) == pytest.approx(-(g**0.5))
    interval = stats.binomtest(7, 200).proportion_ci(0.95)
    assert Matches(7 / 200, 200, 0, 1000).ceiling == pytest.approx(interval.high)


@pytest.mark.parametrize("sizes", [(200, 200), (100, 1000), (1000, 200)])
@pytest.mark.parametrize(("kinds", "holes"), [(2, 0), (4, 0), (2, 0.2)])
def test_perfect_samples_pass_and_a_few_copies_do_not(sizes, kinds, holes):
    real, made = parts(*sizes, kinds=kinds)
    seen = with_holes(real, holes, 1) if holes else real
    told, copied = summary(seen, made)
    assert ORIGINAL in copied and "could still copy up to" in copied
    assert ALIKE in told and "would not show" in told
    for share in (0.005, 0.02, 0.08):
        count = round(share * len(made))
        made[:count] = real[:count]
        copied = summary(seen, made)[1]
        assert "may copy" in copied or (count == 1 and holes and "could be chance" in copied), share


def test_copies_are_sought_among_all_the_samples():
    real, made = parts(300, 20_000)
    made[-20:] = real[:20]
    assert "may copy" in summary(real, made, max_rows=300)[1]


def test_copies_of_rows_that_are_mostly_missing_entries():
    real, made = (with_holes(rows, 0.65, at) for at, rows in enumerate(parts(400, 400)))
    assert "may copy" not in summary(real, made)[1]
    copied = summary(real, real[::-1])[1]
    assert "may copy" in copied and "repeat" not in copied


def test_rows_that_match_by_chance_are_not_blamed_on_a_few_missing_entries():
    rows = with_holes(np.random.default_rng(0).integers(2, size=(200, 8)), 0.03, 0)
    assert re.match(r"Copying cannot be judged.*% match another", summary(*np.split(rows, 2))[1])


@pytest.mark.parametrize("is_lost", [True, False])
@pytest.mark.parametrize("kinds", [2, 4])
def test_a_lost_or_invented_value_is_named(is_lost, kinds):
    real, made = parts(1000, 1000, kinds=kinds)
    for rows in (real, made):
        rows[:, 6] = 0
    (real if is_lost else made)[:40, 6] = kinds - 1
    shares = "0% of the samples and 4%" if is_lost else "4% of the samples and 0%"
    assert f"column 7 is '{kinds - 1}' in {shares}" in summary(real, made)[0]


def test_the_stated_limit_is_enough_to_be_noticed():
    real, made = parts(300, 300)
    limit = float(re.search(r"under ([\d.]+)%", summary(real, made)[0])[1]) / 100
    real[:, 6] = made[:, 6] = 0
    made[: int(300 * limit) + 2, 6] = 1
    assert "column 7 is '1'" in summary(real, made)[0]


@pytest.mark.parametrize("holes", [np.s_[:], np.s_[:30], np.s_[:, 3], np.s_[:, :40]])
def test_samples_with_missing_entries_that_real_rows_lack(holes):
    real, made = parts(300, 300)
    made[holes] = np.nan
    assert "can be told from real rows by their missing entries" in summary(real, made)[0]


def test_true_is_one():
    real = pd.DataFrame(parts(50)[0][:, :30] > 0).add_prefix("q").assign(kind=[*"abcde"] * 10)
    numbers = real.astype(dict.fromkeys(real.columns[:30], int))
    assert nelc.compare(nelc.load_data(real, categorical=True), numbers).copied_share == 1


@pytest.mark.parametrize("leaked", [0, 6, 100, 300])
def test_training_rows_among_the_test_rows(leaked):
    rows, test = parts(300, 300)
    test[:leaked] = rows[:leaked]
    report = nelc.analyze(
        nelc.train(rows, nelc.Settings(hidden=2, models=1, epochs=9, monitor_every=0), test=test)
    )
    sentences = " ".join(report.summary)
    assert ("have leaked into the test rows" in sentences) == bool(leaked)
    assert ("privacy loss is in doubt" in sentences) == bool(leaked)
    assert not leaked or "overfits little" not in sentences
    if leaked != 6:  # So few are found by their isolation, which takes the summary's search.
        assert any("equal a training row" in of for of in report.warnings) == bool(leaked)


@pytest.mark.parametrize("counts", [(1000, 1000, 1000), (1300, 1300, 400)])
def test_the_most_misdrawn_class_is_named(counts):
    model = cycling_model()  # It draws each of its three patterns equally often.
    labels = np.repeat([0, 1, 2], counts)
    patterns = model.w.T + model.a > 0
    data = nelc.load_data(patterns[labels], labels=np.array(["a", "b", "<c>"])[labels])
    (sentence,) = (of for of in nelc.analyze(model, data).summary if "-drawn class" in of)
    assert sentence.startswith("No class is off") == (counts[2] == 1000)
    assert counts[2] == 1000 or re.search(r"over-drawn class is '<c>': 3\d.* and 13.3%", sentence)


@pytest.mark.parametrize("kept", [2, 5, 10])
def test_samples_that_lack_most_columns_get_no_verdict_on_copying(kept):
    real, made = np.random.default_rng(1).integers(3, size=(2, 600, 30))
    made = np.where(np.arange(30) < kept, made, np.nan)
    likeness, copying = nelc.compare(nelc.load_data(real, categorical=True), made).summary
    assert "by their missing entries" in likeness and copying.startswith("Copying cannot be judged")
