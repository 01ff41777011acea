"""A trained ensemble with what is known of its training."""

import shlex
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from nelc_jax import migrations
from nelc_jax.data import Dataset, RowFormat, column_means, row_format_of
from nelc_jax.diagnostics.members import member_params
from nelc_jax.errors import NelcError, as_flags, warn_user
from nelc_jax.models.decoder import coding_of
from nelc_jax.models.params import Params
from nelc_jax.runs.checkpoints import (
    Checkpoint,
    CheckpointFiles,
    read_checkpoint_files,
    save_checkpoint,
    unpack_checkpoint,
)
from nelc_jax.runs.exports import (
    FIELDS,
    Provenance,
    checked_ensemble,
    history_table,
    params_arrays,
    ranking_by_history,
    ranking_in,
    read_history,
    read_params,
    write_history,
    write_params,
)
from nelc_jax.runs.files import is_same_file
from nelc_jax.runs.folder import RunFolder, owner_of
from nelc_jax.training.balance.outcome import OUTCOME, Outcome
from nelc_jax.training.ensemble import params_in
from nelc_jax.training.member import named_leaves
from nelc_jax.training.settings import Settings, checked_number, named_values


class Folds(NamedTuple):
    """The models that each left out a fold of a recording."""

    params: Params
    digest: str  # of that recording, since they would have seen the folds of any other


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """A trained ensemble, as `train`, `resume` and `open_run` return it.

    A run that was opened from bare parameters has `params` alone.

    Attributes:
        params: the parameters as NumPy arrays, each with a leading axis of members.
        settings: the settings that it was trained with, including those taken from the data.
        data: the training rows.
        test: the held-out rows, if any.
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
    _provenance: Provenance | None = None  # what was stored, where the fields above do not tell
    _outcomes: tuple[Outcome, ...] = ()  # of each member's balancing
    _folds: Folds | None = None
    _snapshots: tuple[tuple[int, Params, Folds | None], ...] = ()
    _is_snapshot: bool = False
    _custom: dict[str, str] | None = None  # the fingerprints of a start, optimiser or rule

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(migrations.upgrade_run(state, Provenance))

    def __len__(self) -> int:
        return len(self.params.w)

    @property
    def snapshots(self) -> dict[int, "Run"]:
        """The run as it was at each step of the setting `snapshots`, before any balancing."""
        stored = _stored_provenance(self)._replace(ranking=())
        bare = Run(
            self.params,
            self.settings,
            self.data,
            self.test,
            _provenance=stored,
            _custom=self._custom,
        )
        return {
            step: replace(bare, params=params, _folds=folds, _is_snapshot=True)
            for step, params, folds in self._snapshots
        }

    def member(self, index: int) -> Params:
        """Return one member's parameters, for the kernels. As a model, it answers as in its run."""
        index = checked_number("member", index, int, 0, len(self) - 1)
        params, stored = member_params(self.params, index), _stored_provenance(self)
        preset = self.settings.preset if self.settings else stored.preset
        own = Provenance(expected_rows(self), preset, first_member=stored.first_member + index)
        params._provenance = own.anonymous()
        return params

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write this run as a folder, or only its parameters if the path ends in .npz."""
        path = Path(path).expanduser()
        params = checked_ensemble(params_arrays(self.params), "this run")
        checked = replace(self, params=params, _provenance=_stored_provenance(self))
        if path.suffix == ".npz":
            if path.exists() and not overwrite:
                raise NelcError(f"{path} exists. Choose another name, or pass overwrite=True.")
            if (owner := owner_of(path)) and not is_same_file(path, owner.params):
                raise NelcError(f"{path} belongs to the run in {owner.path}. Choose another name.")
            write_params(path, params, provenance_of(checked))
            return
        if self.settings is None or self.data is None:
            raise NelcError("Bare parameters make no run folder. Give a path that ends in .npz.")
        if self._is_snapshot:
            raise NelcError("A snapshot cannot be resumed. Give a path that ends in .npz.")
        shape = self.settings.models, self.data._coding.units, self.settings.hidden
        if params.past != self.settings.past:
            raise NelcError(
                f"The parameters have a past of {params.past}, but the run's settings one of "
                f"{self.settings.past}. Give a path that ends in .npz."
            )
        if params.w.shape != shape:
            raise NelcError(
                f"The parameters have the shape {params.w.shape}, but the run's settings and data "
                f"are for {shape}. Give a path that ends in .npz."
            )
        history = history_table(self.history, shape[0])
        checkpoint = self._checkpoint_with(params, self.data)
        folder = RunFolder(path)
        with folder.created(self.settings, self.data, self.test, overwrite, custom=self._custom):
            write_exports(folder, checked, history)
            if checkpoint is not None:
                save_checkpoint(folder.checkpoints, checkpoint)

    def _checkpoint_with(self, params: Params, data: Dataset) -> Checkpoint | None:
        """The checkpoint of these parameters. If they were edited, training goes on from them."""
        held = (
            [self._checkpoint]
            if self._checkpoint
            else map(unpack_checkpoint, self._checkpoint_files)
        )
        edited = None
        for checkpoint in filter(None, held):
            assert self.settings is not None
            members = _trained_params(self.settings, data, checkpoint)[0]
            pairs = list(zip(members, params, strict=True))
            if all(np.array_equal(old, new, equal_nan=True) for old, new in pairs):
                return checkpoint
            if edited is None and all(old.shape == new.shape for old, new in pairs):
                arrays = named_leaves({"params": params, "balanced": params})
                own = {
                    name: np.concatenate([arrays.get(name, old)[: len(self)], old[len(self) :]])
                    for name, old in checkpoint.arrays.items()
                }
                edited = checkpoint._replace(arrays=own)
        return edited

    def __repr__(self) -> str:
        members, _, hidden = self.params.w.shape
        origin = "" if self.data is None else f", trained on {self.data.source!r}"
        past = f", past={self.params.past}" if self.params.past > 1 else ""
        sizes = f"D={coding_of(self.params).columns}, L={hidden}{past}"
        return f"Run({members} members, {sizes}{origin})"


def _trained_params(
    settings: Settings, data: Dataset, checkpoint: Checkpoint, step: int | None = None
) -> tuple[Params, Folds | None]:
    """Return the members of a checkpoint, and the models that follow them."""
    params = params_in(checkpoint.arrays, data, settings.past, step)
    members = jax.tree.map(lambda array: array[: settings.models], params)
    others = jax.tree.map(lambda array: array[settings.models :], params)
    return members, Folds(others, data.digest) if len(others.w) else None


def folds_of(run: Run, data: Dataset | None) -> Params | None:
    """Return the models that left out the folds of this very recording, if there are any."""
    return run._folds.params if run._folds and data and run._folds.digest == data.digest else None


def awaits_balancing(settings: Settings, checkpoint: Checkpoint) -> bool:
    return settings.balance and OUTCOME not in checkpoint.arrays


def _finished_epochs(settings: Settings, checkpoint: Checkpoint) -> np.ndarray:
    """Return the history so far. The last epoch is unfinished until balancing is over."""
    most = settings.epochs - awaits_balancing(settings, checkpoint)
    epochs = min(checkpoint.step // settings.steps_per_epoch, most)
    return checkpoint.arrays["history"][: settings.models, :epochs]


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
    (params, folds), outcomes = _trained_params(settings, data, checkpoint), _outcomes(checkpoint)
    stored = Provenance(ranking=ranking_in(RunFolder(path).summary)) if path else None
    reached = (step for step in settings.snapshots if step <= checkpoint.step)
    snapshots = tuple(
        (step, *_trained_params(settings, data, checkpoint, step)) for step in reached
    )
    run = Run(params, settings, data, test, history, path, checkpoint, (), stored, outcomes, folds)
    return replace(run, _snapshots=snapshots)


def write_exports(folder: RunFolder, run: Run, history: np.ndarray) -> None:
    """The plain files that mirror a checkpoint."""
    for step, model in (*run.snapshots.items(), (None, run)):
        of_members, of_folds = folder.model_files(step)
        write_params(of_members, model.params, provenance_of(model))
        if folds := folds_of(model, run.data):
            write_params(of_folds, folds, Provenance(expected_rows(run)))
    folder.write_outcomes(run._outcomes)
    write_history(folder.history, history)


def export_checkpoint(
    folder: RunFolder, settings: Settings, data: Dataset, checkpoint: Checkpoint
) -> None:
    run = run_from_checkpoint(settings, data, None, checkpoint, folder.path)
    write_exports(folder, run, _finished_epochs(settings, checkpoint))


def write_progress(
    folder: RunFolder, settings: Settings, data: Dataset, checkpoint: Checkpoint
) -> None:
    save_checkpoint(folder.checkpoints, checkpoint)
    export_checkpoint(folder, settings, data, checkpoint)


def _stored_provenance(run: Run) -> Provenance:
    return run._provenance or run.params._provenance or Provenance()


def provenance_of(run: Run) -> Provenance:
    """Return a run's provenance, ranked by its report or until there is one by its history."""
    known = _stored_provenance(run)._replace(rows=expected_rows(run))
    if sorted(known.ranking) != list(range(len(run))):
        known = known._replace(ranking=ranking_by_history(run.history, len(run)))
    if run.settings:
        known = known._replace(preset=run.settings.preset, bootstrap=run.settings.bootstrap)
    return known


def seeds_of(run: Run, member: int, seed: int) -> tuple[int, int]:
    """Return the seed and the member's number in its first run, which fix its random draws."""
    return seed, _stored_provenance(run).first_member + member


def was_trained_on(run: Run, data: Dataset) -> bool:
    """Tell whether these are the training rows, whose means bare parameters hold as `center`."""
    if run.data is not None and (data is run.data or data.digest == run.data.digest):
        return True
    return bool(np.allclose(column_means(data).means, run.params.center, rtol=0, atol=1e-6))


def expected_rows(run: Run) -> RowFormat:
    """How new rows are to be read for this run."""
    known = _stored_provenance(run).rows if run.data is None else row_format_of(run.data)
    coding = coding_of(run.params)
    if known and known.coding == coding:
        return known
    numbered = tuple(tuple(map(str, range(size))) for size in run.params.categories or ())
    return RowFormat(coding.columns, is_known=False, categories=numbered or None)


def named_row_format(run: Run, data: Dataset | None) -> RowFormat:
    """Return `expected_rows`, with the data's column names if the model has none."""
    expected = expected_rows(run)
    if expected.column_names or data is None:
        return expected
    return expected._replace(column_names=data.column_names)


def _open_bare(path: Path) -> Run:
    params, stored = read_params(path)
    return Run(params, _provenance=stored)


def open_run(path: str | Path) -> Run:
    """Open a saved run, with its settings, data and history if it has them.

    Args:
        path: a run folder, or a bare params.npz.

    Example:
        >>> run = nelc.train("mnist-012", nelc.Settings(models=2, epochs=5))
        >>> run.save("digits")
        >>> nelc.open_run("digits").settings.hidden
        5
    """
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
    params, stored = read_params(folder.params)
    stored = stored._replace(ranking=ranking_in(folder.summary) or stored.ranking)
    history = read_history(folder.history, settings.models)
    if history.shape[1] < settings.epochs:
        warn_user(
            f"{folder.path} is unfinished: {history.shape[1]} of {settings.epochs} epochs. "
            f"`nelc resume {folder.path}` goes on with it."
        )
    # Held in memory, so that `save` does not depend on what becomes of the folder.
    files = read_checkpoint_files(folder.checkpoints)
    data, test = folder.read_data()

    def folds_at(step: int | None) -> Folds | None:
        file = folder.model_files(step)[1]
        return Folds(read_params(file)[0], data.digest) if file.exists() else None

    snapshots = []
    for step in settings.snapshots:
        if (file := folder.model_files(step)[0]).exists():
            snapshots.append((step, read_params(file)[0], folds_at(step)))
        elif (
            step < history.shape[1] * settings.steps_per_epoch
            or history.shape[1] == settings.epochs
        ):
            warn_user(f"{file} is missing. `nelc resume {folder.path}` writes it again.")
    run = Run(params, settings, data, test, _by_name(history), folder.path, None, files, stored)
    run = replace(run, _custom=folder.read_custom())
    return replace(
        run, _outcomes=folder.read_outcomes(), _folds=folds_at(None), _snapshots=tuple(snapshots)
    )


Model = Run | Params | str | Path


def as_run(model: Model) -> Run:
    """A run from any of the ways to name a model."""
    if isinstance(model, Run):
        return model
    if isinstance(model, Params):
        params = checked_ensemble(params_arrays(model), "the given Params")
        return Run(params, _provenance=model._provenance)
    if isinstance(model, str | Path):
        return open_run(model)
    raise NelcError(f"A model is a Run, Params or a path, not {type(model).__name__}.")


def command_that_repeats(run: Run) -> str | None:
    """Spell the command for this run, from its original file or else the folder's rows."""
    if run.settings is None or run.path is None or run._custom:
        return None
    folder, source = RunFolder(run.path), None
    with suppress(NelcError):
        source = folder.read_data_arguments()
    if source is None:
        source = [str(folder.data["data"]), *as_flags({"test": run.test and folder.data["test"]})]
    return shlex.join(["nelc", "train", *source, *as_flags(named_values(run.settings))])
