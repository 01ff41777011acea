"""What a report found of a model serves later calls, and changes no answer."""

import shutil
from functools import partial

import numpy as np
import pytest

import nelc_jax as nelc
from nelc_jax.inference.posterior import _cached_posterior
from nelc_jax.inference.steady_state import SteadyState
from nelc_jax.runs.cache import write_cache
from nelc_jax.runs.folder import RunFolder
from tests.reference import random_params, stack

pytestmark = [pytest.mark.filterwarnings("ignore::nelc_jax.NelcWarning"), pytest.mark.optimised]
BITS = np.random.default_rng(0).integers(0, 2, (10, 60))


def answers_of(model, rows, **options):
    _cached_posterior.cache_clear()
    scores = nelc.score(model, rows, **options)
    filled = nelc.impute(model, rows, probabilities=True, **options)
    return scores.to_dict()["members"], scores.rows, filled


@pytest.fixture(params=[(8, 3), (12, 9), (60, 20)], ids=["matrix", "enumeration", "annealing"])
def reported(request, tmp_path, careless_annealing, monkeypatch):
    """A folder, and rows with holes. Other tests compile for the same shapes."""
    for name in ("_FEWEST", "_MOST"):
        monkeypatch.setattr(f"nelc_jax.inference.posterior.{name}", 2)
    visible, hidden = request.param
    bits, params = BITS[:, :visible], stack([random_params(0, visible, hidden, 0.3, 0.3)])
    settings = nelc.Settings(models=1, hidden=hidden)
    nelc.Run(params, settings, nelc.load_data(bits)).save(tmp_path / "run")
    run, rows = nelc.open_run(tmp_path / "run"), np.where(np.eye(10, visible), np.nan, bits)
    nelc.score(run, rows)
    write_cache(RunFolder(run.path), run)
    return run.path, rows


def test_a_folder_answers_as_its_bare_parameters_do_and_never_from_what_is_stale(
    reported, monkeypatch
):
    folder, rows = reported
    answers = partial(answers_of, rows=rows)
    bare = shutil.copy(folder / "params.npz", folder.parent / "bare.npz")
    expected = answers(bare)
    with monkeypatch.context() as patch:
        for slow in ("simulation", "matrix_replicates"):
            patch.setattr(SteadyState, slow, None)
        np.testing.assert_equal(answers(folder), expected)
        patch.setattr("nelc_jax.runs.cache.code_digest", lambda: b"a later release")
        with pytest.raises((AttributeError, TypeError), match="NoneType"):
            answers(folder)
    np.testing.assert_equal(answers(folder, seed=1), answers(bare, seed=1))

    run = nelc.open_run(folder)
    answers(run)
    run.params.a_bar[:] += 1
    np.testing.assert_equal(answers(run), answers(run.params))

    stored = folder / "steady-states" / "0.npz"
    content = bytearray(stored.read_bytes())
    content[len(content) // 2] ^= 1
    for damaged in (content, content[:100], b""):
        stored.write_bytes(damaged)
        np.testing.assert_equal(nelc.score(folder, rows).rows, expected[1])
