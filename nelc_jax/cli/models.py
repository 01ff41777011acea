"""Opening the MODEL of a command."""

from pathlib import Path

from nelc_jax.cli.output import mention_idle_accelerator, say
from nelc_jax.parallel.compilation_cache import use_compilation_cache
from nelc_jax.parallel.devices import devices_in_words, use_all_cores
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
