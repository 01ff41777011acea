import numpy as np
import pytest

from nelc_jax.inference import jackknife


def test_the_error_of_a_mean_is_the_textbook_one():
    values = np.random.default_rng(0).normal(size=16)
    assert jackknife.stderr(jackknife.mean_replicates(values)) == pytest.approx(
        values.std(ddof=1) / 4
    )


def test_the_bias_of_a_squared_mean_is_its_variance():
    values = np.random.default_rng(1).normal(size=16)
    assert jackknife.bias(jackknife.mean_replicates(values) ** 2) == pytest.approx(
        values.var(ddof=1) / 16
    )


def test_logs_survive_one_dominant_group():
    replicates = jackknife.log_mean_replicates(np.array([0.0, -500, -500]))
    np.testing.assert_allclose(replicates, [-np.log(3), -500, -np.log(2), -np.log(2)])
