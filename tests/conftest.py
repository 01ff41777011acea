import os

import jax
import pytest
from jax.experimental.compilation_cache import compilation_cache

import nelc_jax as nelc
from nelc_jax.parallel.devices import FUSE_LOOPS
from tests.reference import three_patterns

# These compile three times as fast. `make test-slow` sets XLA_FLAGS, and so compiles as users do.
_FAST_COMPILATION = (
    f"--xla_backend_optimization_level=1 {FUSE_LOOPS},xla_cpu_disable_new_fusion_emitters=true"
)
os.environ.setdefault("XLA_FLAGS", _FAST_COMPILATION)
nelc.use_all_cores()
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")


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


@pytest.fixture
def unoptimised():
    """For tests that compile many tiny programs of shapes that no other test uses."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def hasty_annealing(monkeypatch):
    """Two temperatures, for tests that need no accuracy from annealing or want a wide gap."""
    for name in ("_FEWEST", "_MOST"):
        monkeypatch.setattr(f"nelc_jax.analysis.likelihood.annealer.{name}", 2)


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
