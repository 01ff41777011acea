"""Limits of cores and memory, from made-up cgroup files and devices."""

import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import nelc_jax as nelc
from nelc_jax.parallel import devices as resources
from nelc_jax.training.limits import check_run

GIB = 2**30


@pytest.fixture
def cgroups(tmp_path, monkeypatch):
    monkeypatch.setattr(resources, "_MEMBERSHIP", tmp_path / "self")
    monkeypatch.setattr(resources, "_MOUNT", tmp_path)
    monkeypatch.setattr(resources.os, "sched_getaffinity", lambda _: range(64), raising=False)

    def write(files):
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n")

    return write


@pytest.mark.parametrize(
    "files",
    [
        {"self": "0::/", "cpu.max": "250000 100000", "memory.max": GIB},
        {
            "self": "0::/job/step",
            "job/step/cpu.max": "max 100000",
            "job/step/memory.max": "max",
            "job/cpu.max": "300000 100000",
            "job/memory.max": GIB,
        },
        {
            "self": "4:memory:/docker/abc\n2:cpu,cpuacct:/docker/abc",
            "cpu,cpuacct/cpu.cfs_quota_us": 300000,
            "cpu,cpuacct/cpu.cfs_period_us": 100000,
            "memory/memory.limit_in_bytes": GIB,
        },
        {
            "self": "4:memory:/slurm/job\n2:cpu:/slurm/job\n0::/",
            "cpu/cpu.cfs_quota_us": -1,
            "cpu/cpu.cfs_period_us": 100000,
            "cpu/slurm/job/cpu.cfs_quota_us": 150000,
            "cpu/slurm/job/cpu.cfs_period_us": 50000,
            "memory/memory.limit_in_bytes": 2**63 - 4096,
            "memory/slurm/memory.limit_in_bytes": GIB,
        },
    ],
    ids=["container, v2", "job, v2", "container, v1", "job, v1"],
)
def test_quotas(cgroups, files):
    assert resources.allowed_cores() == 64 and resources.allowed_memory()[1] == "machine"
    cgroups(files)
    assert resources.allowed_cores() == 3
    assert resources.allowed_memory() == (GIB, "job or container")


def test_the_data_count_towards_a_jobs_limit(cgroups):
    cgroups({"self": "0::/", "memory.max": GIB})
    row = np.zeros((1, 1000), np.uint8)
    check_run(nelc.Settings(), nelc.Dataset(row))
    with pytest.raises(nelc.NelcError, match=r"job or container's 1\.0 GiB.*600,000 rows"):
        check_run(nelc.Settings(), nelc.Dataset(np.broadcast_to(row, (600_000, 1000))))


def test_a_gpus_limit_applies_to_its_share_of_the_members(monkeypatch):
    gpu = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": GIB})
    monkeypatch.setattr("jax.local_devices", lambda: [gpu])
    settings, data = nelc.Settings(models=1500), nelc.Dataset(np.zeros((1, 784), np.uint8))
    with pytest.raises(nelc.NelcError, match=r"GPU's 1\.0 GiB"):
        check_run(settings, data)
    check_run(settings, data, processes=2)


@pytest.mark.slow
def test_cpu_devices_share_one_copy_of_the_data():
    program = """
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 6)
from nelc_jax import Settings
from nelc_jax import Dataset
from nelc_jax.training.ensemble import Ensemble, Job
bits = np.random.default_rng(0).integers(0, 2, (1001, 25), np.uint8)[1:]
data = Ensemble(Job((Settings(models=6),), Dataset(bits)), np.arange(6))._data.codes
addresses = [shard.data.unsafe_buffer_pointer() for shard in data.addressable_shards]
assert len(addresses) == 6 and len(set(addresses)) == 1 and (np.asarray(data) == bits).all()
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
