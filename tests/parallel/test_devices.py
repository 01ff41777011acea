"""Which devices are used, how often code is compiled for them, and what the user is told."""

import json
import os
import re
from collections import Counter

import jax
import numpy as np
import pytest

import nelc_jax as nelc
from nelc_jax.cli.main import main
from nelc_jax.parallel import launch as accelerators
from nelc_jax.training.ensemble import Ensemble, Job
from tests.reference import random_params

pytestmark = pytest.mark.filterwarnings("ignore::nelc_jax.NelcWarning")
needs_two = pytest.mark.skipif(jax.local_device_count() < 2, reason="needs two cores")
DATA = nelc.load_data(np.eye(8, 4, dtype=np.uint8))
TINY = nelc.Settings(models=1, hidden=1, epochs=1, steps_per_epoch=2, monitor_every=0)
FLAGS = "--hidden 1 --epochs 1 --steps-per-epoch 2 --models 1 --no-report"


@pytest.fixture
def compilations():
    """By name, whether the compiler or its cache supplied them."""
    names = Counter()

    def note(event, _, **about):
        names.update([about["fun_name"]] if "backend_compile" in event else [])

    jax.monitoring.register_event_duration_secs_listener(note)
    yield names
    jax.monitoring.unregister_event_duration_listener(note)


@pytest.fixture
def train(tmp_path):
    np.save(tmp_path / "rows.npy", DATA.bits)
    return lambda: main(
        ["train", str(tmp_path / "rows.npy"), *FLAGS.split(), "--out", str(tmp_path / "run")]
    )


def test_a_checkpoint_between_two_calls_costs_no_compilation(tmp_path, monkeypatch, compilations):
    """It comes first, since with a new JAX it is Orbax's first import that would."""
    monkeypatch.setattr("nelc_jax.runs.loop.CHECKPOINT_SECONDS", 0)
    nelc.train(DATA, TINY.replace(steps_per_epoch=3), out=tmp_path)
    assert sum(count for name, count in compilations.items() if "advance" in name) == 1


@needs_two
def test_the_users_default_device_and_mesh_are_respected():
    with jax.default_device(jax.devices()[1]):
        assert Ensemble(Job((TINY,), DATA), np.arange(1)).mesh.devices.tolist() == [
            jax.devices()[1]
        ]
    with jax.set_mesh(jax.make_mesh((jax.device_count(),), ("data",))):
        run = nelc.train(DATA, TINY)
    np.testing.assert_array_equal(run.params.w, nelc.train(DATA, TINY).params.w)


@needs_two
def test_each_device_starts_its_own_members(monkeypatch):
    shares, place = [], Ensemble.place

    def watched(ensemble, members):
        if hasattr(members, "state"):
            shares.extend(len(shard.data) for shard in members.state.params.w.addressable_shards)
        return place(ensemble, members)

    monkeypatch.setattr(Ensemble, "place", watched)
    Ensemble(Job((TINY.replace(models=999),), DATA), np.arange(3 * jax.local_device_count()))
    assert set(shares) == {3}


@needs_two
def test_accelerators_share_one_compilation_of_a_kernel(monkeypatch, compilations):
    from nelc_jax.inference.simulation import mean_visible

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    params = nelc.Params(*np.ones((5, 1), "f4"))._replace(
        w=np.ones((1, 1), "f4"), w_bar=np.ones((1, 1), "f4")
    )
    states = np.random.default_rng(0).integers(2, size=(5 * 256, 1), dtype=np.uint8)
    np.testing.assert_allclose(mean_visible(params, states), 1 / (1 + np.exp(-1.0 - states)), 1e-6)
    assert compilations["jit(_decode)"] == 1


def test_the_command_names_its_devices_and_an_idle_gpu(train, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(accelerators, "_installed_gpus", lambda: ["GPU-1"])
    for name in ("JAX_PLATFORMS", "CUDA_VISIBLE_DEVICES", "XLA_PYTHON_CLIENT_PREALLOCATE"):
        monkeypatch.delenv(name, raising=False)
    assert train() == 0
    first, second = capsys.readouterr().err.splitlines()[:2]
    (devices,) = json.loads((tmp_path / "run" / "config.json").read_text())["devices"]
    assert re.fullmatch(r"1( of \d+)? x CPU device", devices) and first.endswith(devices)
    assert "has a GPU, but the work runs on the CPU" in second and ".[cuda]" in second
    assert os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"
    monkeypatch.setattr(accelerators, "_installed_gpus", list)
    monkeypatch.setattr(accelerators, "_installed_tpus", lambda: 0)
    assert accelerators.idle_accelerator() is None
    monkeypatch.setattr(accelerators, "_installed_tpus", lambda: 4)
    assert ".[tpu]" in accelerators.idle_accelerator()


@pytest.mark.parametrize("name", ["analyze", "score", "sample", "impute", "features"])
def test_so_does_every_command_that_uses_a_model(name, tmp_path, monkeypatch, capsys, no_figures):
    monkeypatch.setattr(accelerators, "_installed_gpus", lambda: ["GPU-1"])
    monkeypatch.chdir(tmp_path)
    nelc.Run(random_params(0)).save("model.npz")
    np.save("rows.npy", np.eye(20, 8, dtype=np.uint8))
    arguments = {"analyze": [], "sample": ["--out", "out.npy"]}
    assert main([name, "model.npz", *arguments.get(name, ["rows.npy", "--out", "out.npy"])]) == 0
    said = capsys.readouterr().err.splitlines()
    assert "has a GPU, but the work runs on the CPU" in said[0]
    assert f"Computed on {jax.local_device_count()} x CPU device" in said


def test_a_device_out_of_memory_gets_a_remedy(train, monkeypatch, capsys):
    def advance(*_):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 9 GiB.")

    monkeypatch.setattr(Ensemble, "advance", advance)
    assert train() == 2
    said = capsys.readouterr().err
    assert "lower one of --models, --hidden" in said and "9 GiB" in said and "Traceback" not in said
    with pytest.raises(jax.errors.JaxRuntimeError, match=r"Settings\(models=...\)"):
        nelc.train(DATA, TINY)
