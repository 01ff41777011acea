"""A trained ensemble with what is known of its training."""

import shlex
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from nelc_jax.advice import as_flags
from nelc_jax.analysis.members.measure import member_params
from nelc_jax.data import Dataset, RowFormat, row_format_of
from nelc_jax.errors import NelcError, caution
from nelc_jax.models.params import Params
from nelc_jax.models.visible import coding_of
from nelc_jax.runs.checkpoints import (
    Checkpoint,
    CheckpointFiles,
    read_checkpoint_files,
    save_checkpoint,
    unpacked,
)
from nelc_jax.runs.files import is_same_file
from nelc_jax.runs.folder import RunFolder
from nelc_jax.runs.history import FIELDS, history_table, read_history, write_history
from nelc_jax.runs.outputs import owner_of
from nelc_jax.runs.params_file import (
    checked_ensemble,
    params_arrays,
    read_params,
    read_row_format,
    write_params,
)
from nelc_jax.training.balance.outcome import OUTCOME, Outcome
from nelc_jax.training.ensemble import snapshot_params
from nelc_jax.training.rules.recipe import named_fields
from nelc_jax.training.settings import Settings, checked_number, named_values


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """What `train`, `resume` and `open_run` return. Bare parameters have `params` alone.

    Attributes:
        params: NumPy arrays, each with a leading axis of members.
        history: arrays of shape (members, epochs) by name, NaN where nothing was measured.
        path: the run folder, if there is one.
    """

    params: Params
    settings: Settings | None = None
    data: Dataset | None = None
    test: Dataset | None = None
    history: dict[str, np.ndarray] = field(default_factory=dict)
    path: Path | None = None
    _checkpoint: Checkpoint | None = None
    _checkpoint_files: tuple[CheckpointFiles, ...] = ()
    _row_format: RowFormat | None = None
    _outcomes: tuple[Outcome, ...] = ()  # of each member's balancing

    def __len__(self) -> int:
        return len(self.params.w)

    def member(self, index: int) -> Params:
        """One member's parameters, as the kernels take them."""
        return member_params(self.params, checked_number("member", index, int, 0, len(self) - 1))

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write what this object holds: a run folder, or only the parameters to a .npz path."""
        path = Path(path).expanduser()
        params = checked_ensemble(params_arrays(self.params), "this run")
        if path.suffix == ".npz":
            if path.exists() and not overwrite:
                raise NelcError(f"{path} exists. Choose another name, or pass overwrite=True.")
            if (owner := owner_of(path)) and not is_same_file(path, owner.params):
                raise NelcError(f"{path} belongs to the run in {owner.path}. Choose another name.")
            write_params(path, params, expected_rows(self))
            return
        if self.settings is None or self.data is None:
            raise NelcError("Bare parameters make no run folder. Give a path that ends in .npz.")
        shape = self.settings.models, self.data._coding.units, self.settings.hidden
        if params.w.shape != shape:
            raise NelcError(
                f"The parameters have the shape {params.w.shape}, but the run's settings and data "
                f"are for {shape}. Give a path that ends in .npz."
            )
        history = history_table(self.history, shape[0])
        checkpoint = self._checkpoint_with(params, self.data)
        folder = RunFolder(path)
        with folder.created(self.settings, self.data, self.test, overwrite):
            write_exports(folder, self.data, params, history, self._outcomes)
            if checkpoint is not None:
                save_checkpoint(folder.checkpoints, checkpoint)

    def _checkpoint_with(self, params: Params, data: Dataset) -> Checkpoint | None:
        """The checkpoint of these parameters. If they were edited, training goes on from them."""
        held = [self._checkpoint] if self._checkpoint else map(unpacked, self._checkpoint_files)
        edited = None
        for checkpoint in filter(None, held):
            pairs = list(zip(snapshot_params(checkpoint.arrays, data), params, strict=True))
            if all(np.array_equal(old, new, equal_nan=True) for old, new in pairs):
                return checkpoint
            if edited is None and all(old.shape == new.shape for old, new in pairs):
                arrays = named_fields("params", params) | named_fields("balanced", params)
                own = {
                    name: np.asarray(arrays.get(name, of)) for name, of in checkpoint.arrays.items()
                }
                edited = checkpoint._replace(arrays=own)
        return edited

    def __repr__(self) -> str:
        members, _, hidden = self.params.w.shape
        origin = "" if self.data is None else f", trained on {self.data.source!r}"
        return f"Run({members} members, D={coding_of(self.params).columns}, L={hidden}{origin})"


def awaits_balancing(settings: Settings, checkpoint: Checkpoint) -> bool:
    return settings.balance and OUTCOME not in checkpoint.arrays


def _finished_epochs(settings: Settings, checkpoint: Checkpoint) -> np.ndarray:
    """Balancing belongs to the last, so a run that was killed during it shows as unfinished."""
    most = settings.epochs - awaits_balancing(settings, checkpoint)
    return checkpoint.arrays["history"][:, : min(checkpoint.step // settings.steps_per_epoch, most)]


def _outcomes(checkpoint: Checkpoint) -> tuple[Outcome, ...]:
    return tuple(map(Outcome, checkpoint.arrays.get(OUTCOME, ())))


def _by_name(history: np.ndarray) -> dict[str, np.ndarray]:
    return dict(zip(FIELDS, np.moveaxis(history, -1, 0), strict=True))


def run_from_checkpoint(
    settings: Settings,
    data: Dataset,
    test: Dataset | None,
    checkpoint: Checkpoint,
    path: Path | None,
) -> Run:
    history = _by_name(_finished_epochs(settings, checkpoint))
    params, outcomes = snapshot_params(checkpoint.arrays, data), _outcomes(checkpoint)
    return Run(params, settings, data, test, history, path, checkpoint, _outcomes=outcomes)


def write_exports(
    folder: RunFolder,
    data: Dataset,
    params: Params,
    history: np.ndarray,
    outcomes: tuple[Outcome, ...],
) -> None:
    """The plain files that mirror a checkpoint."""
    write_params(folder.params, params, row_format_of(data))
    folder.write_outcomes(outcomes)
    write_history(folder.history, history)


def export_checkpoint(
    folder: RunFolder, settings: Settings, data: Dataset, checkpoint: Checkpoint
) -> None:
    params = snapshot_params(checkpoint.arrays, data)
    history = _finished_epochs(settings, checkpoint)
    write_exports(folder, data, params, history, _outcomes(checkpoint))


def write_progress(
    folder: RunFolder, settings: Settings, data: Dataset, checkpoint: Checkpoint
) -> None:
    save_checkpoint(folder.checkpoints, checkpoint)
    export_checkpoint(folder, settings, data, checkpoint)


def expected_rows(run: Run) -> RowFormat:
    """How new rows are to be read for this run."""
    known = run._row_format if run.data is None else row_format_of(run.data)
    coding = coding_of(run.params)
    if known and known.coding == coding:
        return known
    numbered = tuple(tuple(map(str, range(size))) for size in run.params.categories or ())
    return RowFormat(coding.columns, is_known=False, categories=numbered or None)


def _open_bare(path: Path) -> Run:
    return Run(read_params(path), _row_format=read_row_format(path))


def open_run(path: str | Path) -> Run:
    """Open a run folder or a bare params.npz."""
    folder = RunFolder(path)
    if not folder.path.exists():
        raise NelcError(f"There is no run folder or params.npz at {folder.path}.")
    if not folder.path.is_dir():
        return _open_bare(folder.path)
    if folder.params.exists() and not folder.config.exists():
        return _open_bare(folder.params)
    settings = folder.read_settings()
    if not folder.params.exists():
        raise NelcError(f"{folder.path} has no params.npz yet. Run `nelc resume {folder.path}`.")
    params, history = read_params(folder.params), read_history(folder.history, settings.models)
    if history.shape[1] < settings.epochs:
        caution(
            f"{folder.path} is unfinished: {history.shape[1]} of {settings.epochs} epochs. "
            f"`nelc resume {folder.path}` goes on with it."
        )
    # Held in memory, so that `save` does not depend on what becomes of the folder.
    files = read_checkpoint_files(folder.checkpoints)
    run = Run(params, settings, *folder.read_data(), _by_name(history), folder.path)
    return replace(run, _checkpoint_files=files, _outcomes=folder.read_outcomes())


Model = Run | Params | str | Path


def as_run(model: Model) -> Run:
    """A run from any of the ways to name a model."""
    if isinstance(model, Run):
        return model
    if isinstance(model, Params):
        return Run(checked_ensemble(params_arrays(model), "the given Params"))
    if isinstance(model, str | Path):
        return open_run(model)
    raise NelcError(f"A model is a Run, Params or a path, not {type(model).__name__}.")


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
