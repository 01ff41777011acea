import gc
import os

import jax
import pytest
from jax.experimental.compilation_cache import compilation_cache

import nelc_jax as nelc
from nelc_jax.inference import annealer
from tests.compiling import QUICK_FLAGS, optimise
from tests.reference import three_patterns

os.environ.setdefault("XLA_FLAGS", QUICK_FLAGS)
# `make train` may have installed an accelerator's extra. `make check-device` tests that.
os.environ["JAX_PLATFORMS"] = "cpu"
jax.config.update("jax_platforms", "cpu")
nelc.use_all_cores()
optimise(False)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
# For workers and commands. Each core has one, so BLAS's spare threads would only spin.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
# Tracing makes millions of objects that stay, which the collector would go through again and again.
gc.set_threshold(100_000, 20, 100)

# These measure models of the same shapes, and a worker shares only what it has traced itself.
_MEASURING = "inference", "diagnostics", "answers", "plots", "reports", "test_cache.py", "data"


def pytest_collection_modifyitems(items):
    """Each worker begins with one stretch of this order."""

    def place(item):
        names = item.path.parts[-2:]
        return next((at for at, name in enumerate(_MEASURING) if name in names), len(_MEASURING))

    items.sort(key=place)


@pytest.fixture(scope="session", autouse=True)
def shared_compilation_cache(tmp_path_factory, worker_id):
    """Workers, commands and notebooks share compiled code, and leave the user's cache alone."""
    base = tmp_path_factory.getbasetemp()
    folder = (base if worker_id == "master" else base.parent) / "compiled"
    for name, value in (
        ("jax_compilation_cache_dir", str(folder)),
        ("jax_persistent_cache_min_compile_time_secs", 0),
    ):
        jax.config.update(name, value)
        os.environ[name.upper()] = str(value)
    # Collecting the tests has compiled already, which fixed JAX's choice of no cache.
    compilation_cache.reset_cache()


@pytest.fixture(autouse=True)
def optimised_if_marked(request):
    optimise(any(map(request.node.get_closest_marker, ("optimised", "slow"))))
    yield
    optimise(False)


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr("nelc_jax.plots.files.write_figures", lambda *_: None)


@pytest.fixture
def hasty_annealing(monkeypatch):
    """Two temperatures, for tests that need no accuracy from annealing or want a wide gap."""
    for name in ("_FEWEST", "_MOST"):
        monkeypatch.setattr(annealer, name, 2)


@pytest.fixture
def careless_annealing(hasty_annealing, monkeypatch):
    """It also starts from guesses that are hardly fitted."""
    fit = annealer.fit_recognition
    monkeypatch.setattr(
        annealer, "fit_recognition", lambda *job, steps: fit(*job, steps=steps // 40)
    )


@pytest.fixture(scope="session")
def small_run():
    """Three members that have learned three noisy patterns."""
    return nelc.train(three_patterns(), nelc.Settings(models=3, hidden=3, epochs=30))


@pytest.fixture(scope="session")
def small_report(small_run):
    return nelc.analyze(small_run)


@pytest.fixture(scope="session")
def patterns_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "patterns.csv"
    data = three_patterns()
    lines = [",".join([*(f"c{column}" for column in range(data.columns)), "kind"])]
    for row, label in zip(data.bits, data.labels, strict=True):
        lines.append(",".join([*map(str, 2 * row.astype(int) - 1), data.class_names[label]]))
    path.write_text("\n".join(lines) + "\n")
    return path
