"""Opening the MODEL of a command."""

from pathlib import Path

import jax

from nelc_jax.cli.output import mention_idle_accelerator, say
from nelc_jax.parallel.compilation_cache import use_compilation_cache
from nelc_jax.parallel.devices import devices_in_words, use_all_cores
from nelc_jax.parallel.jit import measuring_device
from nelc_jax.runs.run import Run, open_run


def open_model(model: Path) -> Run:
    use_all_cores()
    use_compilation_cache()
    run = open_run(model)
    mention_idle_accelerator()
    return run


def name_devices(run: Run) -> None:
    """Say where the run was measured: after the work, so that an error gets its message alone."""
    with jax.default_device(getattr(measuring_device(run.member(0)), "platform", None)):
        say(f"Computed on {devices_in_words()}")
