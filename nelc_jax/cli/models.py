"""Opening the MODEL of a command, and ranking its members."""

import json
from contextlib import suppress
from pathlib import Path

from nelc_jax.analysis.results import MemberScore, in_order_of_merit
from nelc_jax.cli.output import mention_idle_accelerator, say
from nelc_jax.parallel.compilation_cache import use_compilation_cache
from nelc_jax.parallel.devices import devices_in_words, use_all_cores
from nelc_jax.runs.folder import RunFolder
from nelc_jax.runs.run import Run, open_run


def open_model(model: Path) -> Run:
    use_all_cores()
    use_compilation_cache()
    run = open_run(model)
    mention_idle_accelerator()
    return run


def name_devices() -> None:
    """Said after the work, so that a mistake in the input gets its message alone."""
    say(f"Computed on {devices_in_words()}")


def members_by_merit(run: Run) -> list[int]:
    """By the run's summary, if it has one."""
    if run.path is not None:
        with suppress(OSError, ValueError, KeyError, TypeError):
            members = json.loads(RunFolder(run.path).summary.read_bytes())["members"]
            names = "member", "diverged", "trapped", "log_likelihood"
            scores = [MemberScore(**{name: item[name] for name in names}) for item in members]
            return in_order_of_merit(scores)
    return list(range(len(run)))
