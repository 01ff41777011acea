"""The extra that `make` installs, on made-up machines. Nothing is installed."""

import os
import re
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FAILED = "NVIDIA-SMI has failed because it couldn't communicate with the NVIDIA driver."


def extras(folder, target="train", driver=FAILED, capability=FAILED, pci_id="1AE0:0042"):
    """By default the only PCI device is a network card of Google's."""
    (folder / "device").mkdir()
    (folder / "device" / "uevent").write_text(f"PCI_CLASS=FF0000\nPCI_ID={pci_id}\n")
    tool = folder / "nvidia-smi"
    tool.write_text(
        f'#!/bin/sh\ncase $1 in *compute_cap) echo "{capability}";; '
        f'*driver_version) echo "{driver}";; esac\n'
    )
    tool.chmod(0o755)
    command = ["make", "--dry-run", target, f"VENV={folder}/venv", f"PCI={folder}"]
    environment = {"PATH": f"{folder}{os.pathsep}{os.environ['PATH']}"}
    plan = subprocess.check_output(command, cwd=ROOT, env=environment, text=True)
    return set(re.findall(r"\.has-(\w+)", plan))


@pytest.mark.parametrize(
    ("driver", "capability", "expected"),
    [
        ("580.95.05", "9.0", "cuda"),
        ("610.43.02", "12.0", "cuda"),
        ("580.65.06", "7.5", "cuda"),
        ("580.95.05", "7.0", "cuda12"),
        ("575.57.08", "9.0", "cuda12"),
        ("580.95.05\n580.95.05", "9.0\n6.1", "cuda12"),
        ("610.43.02", "[N/A]", "cuda"),
        (FAILED, FAILED, "core"),
    ],
)
def test_a_gpu_gets_the_cuda_that_can_drive_it(tmp_path, driver, capability, expected):
    assert extras(tmp_path, driver=driver, capability=capability) == {expected}


@pytest.mark.parametrize("pci_id", ["1AE0:005E", "1AE0:0063", "1AE0:006F"], ids=["4", "5e", "6e"])
def test_a_tpu_is_known_by_its_pci_number(tmp_path, pci_id):
    assert extras(tmp_path, pci_id=pci_id) == {"tpu"}


@pytest.mark.parametrize("target", ["reproduce", "studies", "notebooks"])
def test_every_target_that_trains_uses_the_gpu(tmp_path, target):
    assert "cuda" in extras(tmp_path, target, "610.43.02", "9.0")
