"""Refusing an output that would replace an input or part of a run, before any work is done."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from nelc_jax.errors import NelcError
from nelc_jax.runs.files import is_same_file, real_path
from nelc_jax.runs.folder import RunFolder


def owner_of(path: Path) -> RunFolder | None:
    """The run folder that has this path among its own files."""
    real = real_path(path)
    folders = map(RunFolder, real.parents)
    return next((run for run in folders if run.has_config() and run.owns(real)), None)


def refuse_to_replace(path: Path, model: Path, inputs: Iterable[str | Path]) -> None:
    """The files that the model was trained on count as inputs too."""
    if any(is_same_file(path, given) for given in (model, *inputs)):
        raise NelcError(f"--out {path} is one of the inputs. Choose another name.")
    if owner := owner_of(path):
        raise NelcError(f"--out {path} belongs to the run in {owner.path}. Choose another name.")
    real = real_path(model)
    trained_on: list[Path] = []
    with suppress(NelcError):  # Bare parameters may lie outside any run folder.
        trained_on = RunFolder(real if real.is_dir() else real.parent).read_inputs()
    if any(is_same_file(path, given) for given in trained_on):
        raise NelcError(f"--out {path} is a file that {model} was trained on. Choose another name.")


def refuse_a_runs_figures(folder: Path, own: Path | None = None) -> None:
    """A run's figures and page describe its own data. Only the run `own` may write its own."""
    real = real_path(folder)
    for run in (RunFolder(real), RunFolder(real.parent)):
        is_taken = run.path == real or is_same_file(real, run.figures) or real == run.figures
        if is_taken and run.has_config() and not (own and is_same_file(own, run.path)):
            raise NelcError(
                f"--figures {folder} would replace the report of the run in {run.path}. Choose "
                "another folder."
            )
