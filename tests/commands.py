"""Running `nelc` in real processes."""

import multiprocessing
import os
import pkgutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest.mock import patch

import jax
import numpy as np

from nelc_jax.cli.main import main
from tests.compiling import optimise

SMALL = ["--models", "3", "--hidden", "3", "--labels", "kind"]
_PATIENCE = 240

# Imports take longer than a small run, so commands are forked from a process that has done them.
_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(
    [
        "nelc_jax.cli.main",
        "nelc_jax.plots.files",
        "nelc_jax.runs.train",
        "orbax.checkpoint",
    ]
)


def _child(arguments, logs, environment, config, loop, prepare):
    for number in (1, 2):
        os.dup2(os.open(logs / str(number), os.O_WRONLY), number)
    os.environ.update(environment)
    optimise(False)
    for name, value in config.items():
        jax.config.update(name, value)
    for name, value in loop.items():
        patch(f"nelc_jax.runs.loop.{name}", value).start()
    patch("nelc_jax.plots.files.write_figures").start()
    if prepare:
        prepare()
    sys.exit(main(arguments))


# These prepare a command's process, which has to be able to import them.
def number_in_jax(index):
    patch("jax.process_index", return_value=index).start()


def fail_in_training():
    error = RuntimeError("the device fell over")
    patch("nelc_jax.training.ensemble.Ensemble.advance", side_effect=error).start()


def keep_any_move():
    from nelc_jax.training.balance import stage

    stage.reason_to_skip = lambda *_: None
    stage.judge_update = lambda *_: stage.Outcome.BALANCED
    patch("nelc_jax.runs.loop.does_no_harm", return_value=True).start()


def be_slow(target, seconds):
    """Delay the first call of a function."""
    original, delays = pkgutil.resolve_name(target), [seconds]

    def delayed(*arguments):
        time.sleep(delays.pop() if delays else 0)
        return original(*arguments)

    patch(target, delayed).start()


def print_gpus_at_the_end():
    """The machine's own GPUs are hidden, so only the environment's count."""
    patch("nelc_jax.parallel.launch._installed_gpus", return_value=[]).start()
    shutdown = jax.distributed.shutdown

    def print_and_shut_down():
        print(jax.config.values["jax_cuda_visible_devices"], flush=True)
        shutdown()

    patch("jax.distributed.shutdown", print_and_shut_down).start()


class Command:
    """A running `nelc` that draws no figures. `loop` replaces constants of the training loop."""

    def __init__(self, *arguments, environment=None, config=None, loop=None, prepare=None):
        self._folder = tempfile.TemporaryDirectory()
        self._logs = [Path(self._folder.name, number) for number in "12"]
        for log in self._logs:
            log.touch()
        setting = environment or {}, config or {}, loop or {}, prepare
        given = list(map(str, arguments)), Path(self._folder.name), *setting
        self._process = _FORKS.Process(target=_child, args=given, daemon=True)
        self._process.start()

    def send(self, signal_number):
        os.kill(self._process.pid, signal_number)

    def wait_for(self, condition):
        deadline = time.monotonic() + _PATIENCE
        while not condition():
            assert self._process.is_alive(), self.finish().stderr
            assert time.monotonic() < deadline
            time.sleep(0.002)

    def finish(self):
        self._process.join(_PATIENCE)
        self._process.kill()
        with self._folder:
            output = [log.read_text() for log in self._logs]
        return subprocess.CompletedProcess("nelc", self._process.exitcode, *output)


def succeed(*arguments, **options):
    result = Command(*arguments, **options).finish()
    assert result.returncode == 0, result.stderr
    return result


def as_a_user(*arguments, **environment):
    """Succeed in a new interpreter, with nothing replaced."""
    command = [sys.executable, "-m", "nelc_jax", *map(str, arguments)]
    result = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result


def saved_steps(folder):
    return sorted(int(path.name) for path in folder.glob("checkpoints/*") if path.name.isdigit())


def assert_same_run(one, other, more=()):
    with np.load(one / "params.npz") as left, np.load(other / "params.npz") as right:
        assert sorted(left) == sorted(["a", "a_bar", "center", "w", "w_bar", *more])
        for name in left:
            np.testing.assert_array_equal(left[name], right[name])
    assert (one / "history.csv").read_bytes() == (other / "history.csv").read_bytes()
