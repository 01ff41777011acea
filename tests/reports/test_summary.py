"""The plain sentences follow from the numbers, and the table fits a terminal."""

from dataclasses import replace

import numpy as np
import pytest
from rich.cells import cell_len

import nelc_jax as nelc
from nelc_jax.data import column_means
from nelc_jax.diagnostics.results import MemberReport
from nelc_jax.reports import sentences as wording

GOOD = MemberReport(
    member=0,
    log_likelihood=-10.0,
    log_likelihood_stderr=0.01,
    log_likelihood_row_stderr=0.1,
    test_log_likelihood=-10.5,
    test_log_likelihood_stderr=0.01,
    test_log_likelihood_row_stderr=0.2,
    decorrelation_time=5.0,
    entropy_production=2.0,
    entropy_production_stderr=0.1,
    chain_entropy_production=9.0,
)

SLOW_AND_EVEN = {"decorrelation_time": 900.0, "sampling_gain": 50.0}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({}, "10.00(1) nats per row better"),
        ({}, "overfits little"),
        ({}, "forgets its start in 5 steps"),
        ({}, "out of equilibrium, producing 2.0(1)"),
        ({"log_likelihood": -19.99}, "not shown to fit"),
        ({"test_log_likelihood": -15.0}, "It overfits: it gains 5.0(2) nats on the test rows"),
        ({"test_log_likelihood": -15.0, "test_log_likelihood_row_stderr": 4.0}, "may overfit"),
        ({"test_log_likelihood_row_stderr": 1.0}, "but the rows are too few"),
        ({"log_likelihood_gap": 3.0}, "but the estimates are too rough"),
        ({"test_log_likelihood": -5.0}, "the test rows are easier ones"),
        ({"log_likelihood": -19.99, "test_log_likelihood": -19.99}, "gains too little"),
        ({"test_log_likelihood": None}, "train(holdout=0.1)"),
        ({"trapped": True, "decorrelation_time": None}, "does not mix"),
        ({"trapped": True, "decorrelation_time": 188.0}, "too slowly for short runs"),
        ({"trapped": True, "log_likelihood_last_gain": 0.1}, "cannot be judged"),
        ({"decorrelation_time": 900.0, "sampling_gain": 0.1}, "mixes slowly"),
        (SLOW_AND_EVEN | {"dominant_period": 3}, "as a regular cycle does"),
        (SLOW_AND_EVEN | {"dominant_period": 2}, "as an alternation does"),
        (SLOW_AND_EVEN, "steps, yet visits"),
        ({"entropy_production": 0.2}, "in equilibrium, as far as"),
        ({"entropy_production": None}, "at most 9 nats"),
    ],
)
def test_each_finding_has_its_sentence(changes, words):
    member, baselines = replace(GOOD, **changes), wording.Baselines(-20, -20)
    sentences = (
        wording.fit(member, baselines, "the rows", True),
        wording.generalisation(member, baselines, None),
        wording.mixing(member),
        wording.equilibrium(member),
    )
    assert words in " ".join(sentences)
    assert "overfit" not in words or ("overfits little" in sentences[1]) == (not changes)


def test_test_rows_with_more_missing_entries_cannot_show_overfitting():
    sentence = wording.generalisation(GOOD, wording.Baselines(-20, -20, (1, 0.5)), None)
    assert "hard to judge, since test rows lack 50% of their entries" in sentence


def test_a_report_compares_with_independent_variables_and_with_its_samples(small_report):
    content, bits = small_report.to_dict(), small_report.data.bits
    means = bits.mean(0)
    independent = np.log(np.where(bits, means, 1 - means)).sum(1).mean()
    assert content["independent_log_likelihood"] == pytest.approx(independent)
    gain = small_report.members[small_report.best_member].log_likelihood - independent
    assert f"{gain:.5f}"[:3] in content["summary"][0]
    quality = content["sample_quality"]
    assert (quality["member"], quality["rows"]) == (small_report.best_member, 150)
    assert "Copying cannot be judged" in " ".join(repr(small_report).split())


@pytest.mark.filterwarnings("ignore::nelc_jax.NelcWarning")
def test_independent_variables_score_other_rows_with_half_a_count():
    trained, new = ([[0, "a"], [0, "b"], [1, "b"], [0, "c"]], [[1, "b"], [None, "c"]])
    trained = nelc.load_data(trained, categorical=True)
    new = replace(trained, bits=np.uint8([[1, 1], [255, 2]]))
    expected = np.log([1.5 / 5, 2.5 / 5.5, 1.5 / 5.5]).sum() / 2
    assert column_means(trained).log_likelihood_of(column_means(new), 4) == pytest.approx(expected)


def test_every_line_fits_100_columns(small_report):
    cycle = {"main_cycle": ["猫" * 40, "a long label " * 9, "c"], "main_cycle_share": 0.3}
    members = [replace(member, **cycle, trapped=True) for member in small_report.members]
    text = repr(replace(small_report, members=members))
    assert max(map(cell_len, text.splitlines())) <= 100
    assert "No room for: diagonal" in text and "log-lik." in text
