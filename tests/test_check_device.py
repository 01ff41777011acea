"""`make check-device` runs, and each of its judgements can fail."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest

from experiments.check_device import __main__ as program
from experiments.check_device import agreement, machine
from experiments.check_device.processes import HOST, STAND_IN, Outcome
from nelc_jax.parallel import launch as accelerators
from nelc_jax.parallel.devices import on_accelerator

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
def test_every_check_passes_with_the_accelerators_plan(tmp_path):
    command = [sys.executable, "-m", "experiments.check_device", "--quick", "--out", tmp_path]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    written = (tmp_path / "results.json").read_text()
    assert result.returncode == 0 and "Everything agreed" in result.stdout, written
    checks = json.loads(written)["checks"]
    assert [check["status"] for check in checks.values()] == ["ok"] * len(program.CHECKS)
    assert min(checks["plain-sweep"][name] for name in ("ratio", "compile_seconds")) > 0
    assert len(checks["reports"]["device"]) == 3 * 4


@pytest.fixture
def check(tmp_path, monkeypatch):
    """Runs made-up checks on a made-up device, and gives the exit code and the results."""

    def run(*flags, platform="gpu", **checks):
        found = Outcome("", {"platform": platform, "devices": "1 x H100"})
        all_checks = {"devices": program.Check(lambda _: found, 60)} | checks
        monkeypatch.setattr(program, "CHECKS", all_checks)
        code = program.main([*flags, "--out", str(tmp_path / "out")])
        newest = sorted(tmp_path.glob("out*"))[-1]
        return code, json.loads((newest / "results.json").read_text())["checks"]

    return run


PASSING = program.Check(lambda _: Outcome("fine", {}), 60)
STALLING = program.Check(lambda context: context.run(HOST, "timeit", "while True: pass"), 0.2)


def test_a_stall_is_stopped_and_later_checks_still_run(check):
    code, results = check(stall=STALLING, later=PASSING)
    assert (code, results["stall"]["status"], results["later"]["status"]) == (1, "timed out", "ok")
    assert check(stall=STALLING._replace(is_timing=True))[0] == 0


@pytest.mark.parametrize("is_timing", [False, True])
def test_a_crash_fails_with_the_end_of_its_log(check, is_timing):
    crash = program.Check(lambda context: context.run(HOST, "timeit", "1 / 0"), 60)
    code, results = check(crash=crash._replace(is_timing=is_timing))
    assert code == 1 and "ZeroDivisionError" in results["crash"]["end_of_log"][-1]


def test_a_disagreement_fails_and_is_on_disk_before_the_next_check(check, capsys):
    def look(context):
        return Outcome("", {"seen": json.loads((context.folder / "results.json").read_text())})

    wrong = program.Check(lambda _: Outcome("apart", {"by": np.inf}, False), 60)
    code, results = check(wrong=wrong, look=program.Check(look, 60))
    assert code == 1 and "These checks failed: wrong." in capsys.readouterr().out
    assert results["look"]["seen"]["checks"]["wrong"]["status"] == "FAILED"


def test_nothing_starts_after_the_whole_time_unless_asked_for(check, monkeypatch):
    monkeypatch.setattr(program, "_ALL_SECONDS", 0.5)
    slow = program.Check(lambda _: time.sleep(0.5) or Outcome("", {}), 60)
    code, results = check(slow=slow, last=PASSING)
    assert (code, results["last"]["remark"]) == (1, "no time was left")
    assert check("--only", "slow", "last", slow=slow, last=PASSING)[0] == 0


def test_an_interrupt_keeps_the_results_and_a_second_run_does_too(check, tmp_path):
    def interrupt(_):
        raise KeyboardInterrupt

    code, results = check(first=PASSING, second=program.Check(interrupt, 60))
    assert (code, results["first"]["status"], results["second"]["status"]) == (1, "ok", "not run")
    check()
    assert "second" in (tmp_path / "out" / "results.json").read_text()


@pytest.mark.parametrize("flags", [[], ["--quick"]])
def test_a_cpu_is_never_compared_with_its_own_plan(check, flags):
    sides = program.Check(lambda it: Outcome("", {"sides": [it.device, it.reference]}), 60)
    found = check(*flags, platform="cpu", sides=sides)[1]["sides"]["sides"]
    assert [tuple(side) for side in found] == ([STAND_IN, HOST] if flags else [HOST, STAND_IN])


@pytest.mark.slow
def test_the_stand_in_takes_the_accelerators_plan(check):
    def plans(context):
        return Outcome("", {"plans": [context.call(at, on_accelerator) for at in (HOST, STAND_IN)]})

    assert check(plans=program.Check(plans, 60))[1]["plans"]["plans"] == [False, True]


def test_a_gpu_that_jax_does_not_use_is_a_failure(monkeypatch):
    monkeypatch.setattr(accelerators, "_installed_gpus", lambda: ["GPU-1"])
    assert os.environ["JAX_PLATFORMS"] == "cpu" and machine.describe().agrees
    monkeypatch.delenv("JAX_PLATFORMS")
    assert not machine.describe().agrees


@pytest.mark.slow
def test_products_in_tf32_and_a_wrong_chain_disagree(monkeypatch):
    def differences(expected):
        jax.clear_caches()
        outcome = agreement.compare_arrays(agreement.compute_on_fixed_states(), expected)
        assert not outcome.agrees
        return {kind: max(own.values()) for kind, own in outcome.figures["differences"].items()}

    def in_tf32(*factors, precision, matmul=jax.numpy.matmul):
        return matmul(*(jax.lax.reduce_precision(factor, 8, 10) for factor in factors))

    expected = agreement.compute_on_fixed_states()
    assert agreement.compare_arrays(expected, expected).agrees
    with monkeypatch.context() as patched:
        patched.setattr(jax.numpy, "matmul", in_tf32)
        assert differences(expected)["probabilities"] > agreement.TOLERANCES["probabilities"]
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr("nelc_jax.models.chain._compose", lambda earlier, later: earlier)
    assert differences(expected)["draws"] > agreement.TOLERANCES["draws"]


@pytest.mark.parametrize(
    ("found", "agrees"),
    [((11.9, 0.4), True), ((12.1, 0.4), False), ((7.9, 0.4), False), ((None, None), False)],
)
def test_reported_values_must_lie_within_four_errors(found, agrees):
    expected = {"tau": (None, None), "sigma": (10.0, 0.3)}
    assert agreement.compare_estimates(expected | {"sigma": found}, expected).agrees == agrees
