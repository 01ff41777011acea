"""The command line that would train a run again."""

import shlex
from contextlib import suppress

from nelc_jax.errors import NelcError
from nelc_jax.flags import as_flags
from nelc_jax.runs.folder import RunFolder
from nelc_jax.runs.run import Run
from nelc_jax.training.settings import named_values


def command_that_repeats(run: Run) -> str | None:
    """From the original file if the command read one, and otherwise from the folder's own rows."""
    if run.settings is None or run.path is None:
        return None
    folder, source = RunFolder(run.path), None
    with suppress(NelcError):
        source = folder.read_data_arguments()
    if source is None:
        source = [str(folder.data["data"]), *as_flags({"test": run.test and folder.data["test"]})]
    return shlex.join(["nelc", "train", *source, *as_flags(named_values(run.settings))])
