"""A trained ensemble with what is known of its training."""

import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from nelc_jax.analysis.members.measure import member_params
from nelc_jax.data import Dataset
from nelc_jax.errors import NelcError, NelcWarning
from nelc_jax.models.params import Params
from nelc_jax.runs.checkpoints import Checkpoint, load_checkpoint, save_checkpoint
from nelc_jax.runs.folder import RunFolder
from nelc_jax.runs.history import FIELDS, read_history, write_history
from nelc_jax.runs.params_file import checked_ensemble, read_params, write_params
from nelc_jax.training.ensemble import snapshot_params
from nelc_jax.training.settings import Settings, checked_number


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

    def __len__(self) -> int:
        return len(self.params.w)

    def member(self, index: int) -> Params:
        """One member's parameters, as the kernels take them."""
        return member_params(self.params, checked_number("member", index, int, 0, len(self) - 1))

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write a whole run folder, or only the parameters if `path` ends in .npz."""
        path = Path(path).expanduser()
        if path.suffix == ".npz":
            if path.exists() and not overwrite:
                raise NelcError(f"{path} exists. Choose another name, or pass overwrite=True.")
            write_params(path, self.params)
            return
        if self.settings is None or self.data is None:
            raise NelcError("Bare parameters make no run folder. Give a path that ends in .npz.")
        checkpoint = self._checkpoint
        if checkpoint is None and self.path is not None:
            checkpoint = load_checkpoint(RunFolder(self.path).checkpoints)
        if checkpoint is None:
            raise NelcError(f"{self.path} has no checkpoint left. Save to a .npz path instead.")
        folder = RunFolder(path)
        with folder.created(self.settings, self.data, self.test, overwrite):
            write_progress(folder, self.settings, checkpoint)

    def __repr__(self) -> str:
        members, visible, hidden = self.params.w.shape
        origin = "" if self.data is None else f", trained on {self.data.source!r}"
        return f"Run({members} members, D={visible}, L={hidden}{origin})"


def _finished_epochs(settings: Settings, checkpoint: Checkpoint) -> np.ndarray:
    return checkpoint.arrays["history"][:, : checkpoint.step // settings.steps_per_epoch]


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
    return Run(snapshot_params(checkpoint.arrays), settings, data, test, history, path, checkpoint)


def write_exports(folder: RunFolder, settings: Settings, checkpoint: Checkpoint) -> None:
    """The plain files that mirror a checkpoint."""
    write_params(folder.params, snapshot_params(checkpoint.arrays))
    write_history(folder.history, _finished_epochs(settings, checkpoint))


def write_progress(folder: RunFolder, settings: Settings, checkpoint: Checkpoint) -> None:
    save_checkpoint(folder.checkpoints, checkpoint)
    write_exports(folder, settings, checkpoint)


def open_run(path: str | Path) -> Run:
    """Open a run folder or a bare params.npz."""
    folder = RunFolder(path)
    if not folder.path.exists():
        raise NelcError(f"There is no run folder or params.npz at {folder.path}.")
    if not folder.path.is_dir():
        return Run(read_params(folder.path))
    if folder.params.exists() and not folder.config.exists():
        return Run(read_params(folder.params))
    settings = folder.read_settings()
    if not folder.params.exists():
        raise NelcError(f"{folder.path} has no params.npz yet. Run `nelc resume {folder.path}`.")
    params, history = read_params(folder.params), read_history(folder.history, settings.models)
    if history.shape[1] < settings.epochs:
        warnings.warn(
            f"{folder.path} is unfinished: {history.shape[1]} of {settings.epochs} epochs. "
            f"`nelc resume {folder.path}` goes on with it.",
            NelcWarning,
            stacklevel=2,
        )
    return Run(params, settings, *folder.read_data(), _by_name(history), folder.path)


Model = Run | Params | str | Path


def as_run(model: Model) -> Run:
    """A run from any of the ways to name a model."""
    if isinstance(model, Run):
        return model
    if isinstance(model, Params):
        return Run(checked_ensemble(model._asdict(), "the given Params"))
    if isinstance(model, str | Path):
        return open_run(model)
    raise NelcError(f"A model is a Run, Params or a path, not {type(model).__name__}.")
