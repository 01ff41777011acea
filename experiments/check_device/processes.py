"""A check's work runs in processes of its own, which can be killed when its time is up."""

import os
import pickle
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

_Result = TypeVar("_Result")
_PROJECT = Path(__file__).parents[2]


class Failure(Exception):
    """The check did not pass, for the reason given."""


class Target(NamedTuple):
    """Where a process computes."""

    on_cpu: bool = False  # Otherwise JAX chooses.
    forced: bool = False  # Whether it takes the accelerator's plan all the same.


FOUND, HOST, STAND_IN = Target(), Target(on_cpu=True), Target(on_cpu=True, forced=True)


class Outcome(NamedTuple):
    """What a check found: a phrase for the table, and its figures for the JSON file."""

    remark: str
    figures: dict[str, Any]
    agrees: bool = True


@dataclass
class Context:
    """What one check works with."""

    folder: Path  # Shared by all checks, and the working directory of their processes.
    scratch: Path  # Empty at first, so every check compiles its own programs.
    log: Path
    deadline: float
    quick: bool
    device: Target  # what is being checked
    reference: Target  # what it is compared with

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.monotonic()

    @contextmanager
    def started(
        self, target: Target, module: str, *arguments: object, **variables: str
    ) -> Iterator["subprocess.Popen[bytes]"]:
        """`python -m module`, from this checkout. It is killed at the end of the block."""
        paths = filter(None, [str(_PROJECT), os.environ.get("PYTHONPATH")])
        variables |= {
            "PYTHONPATH": os.pathsep.join(paths),
            "JAX_COMPILATION_CACHE_DIR": str(self.scratch),
            "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
        }
        if target.on_cpu:
            variables["JAX_PLATFORMS"] = "cpu"
        wrapper = [f"{__package__}.plans"] if target.forced else []
        command = [sys.executable, "-m", *wrapper, module, *map(str, arguments)]
        with self.log.open("a") as log:
            print("$ python", *command[1:], file=log, flush=True)
            process = subprocess.Popen(
                command, cwd=self.folder, env=os.environ | variables, stdout=log, stderr=log
            )
        try:
            yield process
        finally:
            process.kill()
            process.wait()

    def run(self, target: Target, module: str, *arguments: object, **variables: str) -> None:
        with self.started(target, module, *arguments, **variables) as process:
            if code := process.wait(self.seconds_left):
                raise Failure(f"its process ended with code {code}")

    def call(self, target: Target, function: Callable[..., _Result], *arguments: Any) -> _Result:
        """The result of a function of this package, from a new process."""
        job = self.scratch / "job.pickle"
        job.write_bytes(pickle.dumps((function, arguments)))
        self.run(target, __name__, job)
        return pickle.loads(job.read_bytes())


def _do(job: Path) -> None:
    from experiments.common import set_up

    set_up()
    function, arguments = pickle.loads(job.read_bytes())
    job.write_bytes(pickle.dumps(function(*arguments)))


if __name__ == "__main__":
    _do(Path(sys.argv[1]))
