"""The layout of a run folder, its lock, and the files that never change during training."""

import errno
import json
import os
import platform
import shutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from importlib import metadata
from itertools import count
from pathlib import Path
from typing import IO, Any

from nelc_jax.data import Dataset, match_rows, open_dataset, row_format_of, save_dataset
from nelc_jax.errors import NelcError, option, warn_user
from nelc_jax.runs.files import (
    PARTIAL_PREFIX,
    is_same_file,
    json_text,
    real_path,
    replacing,
    write_json,
)
from nelc_jax.training.balance.outcome import Outcome
from nelc_jax.training.settings import Settings, named_settings, stored_settings

FORMAT_VERSION = 4
SWEEP_PLAN = "sweep.json"
_LITTER = ("thumbs.db", "desktop.ini", "lost+found", "__macosx", "icon\r")
_LIBRARIES = ("nelc-jax", "jax", "jaxlib", "optax", "orbax-checkpoint", "numpy", "scipy")


class RunFolder:
    """Paths within one run folder."""

    def __init__(self, path: str | Path, lock: str = ".nelc-lock") -> None:
        self.path = Path(path).expanduser()
        self.config = self.path / "config.json"
        self.params = self.path / "params.npz"
        self.folds = self.path / "folds.npz"
        self.snapshots = self.path / "snapshots"
        self.history = self.path / "history.csv"
        self.checkpoints = self.path / "checkpoints"
        self.summary = self.path / "summary.json"
        self.transitions = self.path / "transitions.npz"
        self.cache = self.path / "steady-states"
        self.page = self.path / "report.html"
        self.figures = self.path / "figures"
        self.data = {"data": self.path / "train-data.npz", "test": self.path / "test-data.npz"}
        self._lock = self.path / lock

    def model_files(self, step: int | None = None) -> tuple[Path, Path]:
        """Return the files of the members and of the folds' models, at a snapshot or in the end."""
        if step is None:
            return self.params, self.folds
        return self.snapshots / f"{step}.npz", self.snapshots / f"{step}-folds.npz"

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Be the only writer. The system releases the lock however the process ends."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            file = self._lock.open("a")
        except OSError as error:
            raise NelcError(f"Cannot write to {self.path}: {error.strerror}.") from None
        with file:
            try:
                _lock_file(file)
            except OSError as error:
                if error.errno in (errno.EAGAIN, errno.EACCES):
                    raise NelcError(f"{self.path} is in use by another process.") from None
                message = f"{self.path} cannot be locked ({error.strerror}): run one job on it."
                warn_user(message)
            remove(*self.path.glob(f"{PARTIAL_PREFIX}*.npz"))  # What a kill has left.
            yield

    @contextmanager
    def created(
        self,
        settings: Settings,
        data: Dataset,
        test: Dataset | None,
        overwrite: bool,
        data_arguments: list[str] | None = None,
        inputs: Iterable[str | Path] = (),
        custom: dict[str, str] | None = None,
        same_rows: "RunFolder | None" = None,
    ) -> Iterator[None]:
        """Start a new run here, and hold its lock.

        `data_arguments` are those of the command, and `inputs` the files that it has read.
        `custom` has the `fingerprints` of the caller's own objects, and `same_rows` is a run
        whose data files can be shared.
        """
        self._check_vacant(overwrite)
        files = [path for path in map(real_path, inputs) if os.path.isfile(path)]  # noqa: PTH113
        if lost := next(filter(self.owns, files), None):
            raise NelcError(f"A run in {self.path} would replace its input {lost}. Choose another.")
        with self.locked():
            self._check_vacant(overwrite)
            with suppress(OSError):  # If the folder is not ours, the rows' own files are private.
                self.path.chmod(0o700)
            # The config goes first and comes last: a folder with one has all that a resume needs.
            remove(self.config, self.checkpoints, self.params, self.folds, self.history)
            remove(self.snapshots, *self.data.values())
            self.remove_results()
            sets = {"data": data, "test": test}
            for role, dataset in sets.items():
                if dataset is not None and not (same_rows and self._link(same_rows, role)):
                    with replacing(self.data[role], private=True) as partial:
                        save_dataset(dataset, partial)
            config = {"format_version": FORMAT_VERSION, **_settings_entries(settings)}
            described = {role: dataset and dataset.describe() for role, dataset in sets.items()}
            config |= {"versions": _versions(), "data_arguments": data_arguments}
            config |= {"custom": custom} if custom else {}
            config["inputs"] = [_relative(path, real_path(self.path)) for path in files]
            with replacing(self.config, private=True) as partial:
                partial.write_text(json_text(config | described), encoding="utf-8")
            yield

    def _link(self, other: "RunFolder", role: str) -> bool:
        """Try a hard link, which not every file system has. These files are never written again."""
        with suppress(OSError):
            os.link(other.data[role], self.data[role])
        return self.data[role].exists()

    def owns(self, path: Path) -> bool:
        """Whether a `real_path` is one of the run's own files, even one that is yet to come."""
        files = self.config, self.params, self.history, self.summary, self.transitions, self.page
        names = {own.name for own in (*files, self.folds, *self.data.values())}
        folders = {own.name for own in (self.checkpoints, self.snapshots, self.cache, self.figures)}
        for inner in (path, *path.parents):
            if is_same_file(inner.parent, self.path):
                return inner.name.lower() in (names | folders if inner == path else folders)
        return False

    def read_inputs(self) -> list[Path]:
        """The files that the run was made from, where they were and where they would be now."""
        config = self._read_config()
        sources = [config[role]["source"] for role in self.data if config.get(role)]
        return [*(self.path / name for name in config.get("inputs", ())), *map(Path, sources)]

    def _check_vacant(self, overwrite: bool) -> None:
        if self.path.exists() and not self.path.is_dir():
            raise NelcError(f"{self.path} is a file. Choose a new or empty folder for the run.")
        present = {
            item for item in self.path.glob("*") if item == self._lock or not is_litter(item)
        }
        # A run that was killed before it wrote its config has nothing worth keeping.
        if not present or (self._lock in present and present <= {self._lock, *self.data.values()}):
            return
        if self._lock not in present and not self.has_config():
            raise NelcError(f"{self.path} holds other files. Choose a new or empty folder.")
        if not overwrite:
            raise NelcError(
                f"{self.path} already holds a run. Continue it with `nelc resume {self.path}`, "
                f"choose another folder, or overwrite it with {option('overwrite', True, 'train')}."
            )

    def has_config(self) -> bool:
        try:
            return "format_version" in json.loads(self.config.read_bytes())
        except (OSError, ValueError, TypeError):
            return False

    def keep_params(self) -> Path:
        """Copy params.npz to a name that training will not write to."""
        names = (self.path / f"params-before-restart-{number}.npz" for number in count(1))
        kept = next(path for path in names if not path.exists())
        with replacing(kept) as partial:
            shutil.copyfile(self.params, partial)
        return kept

    def remove_results(self) -> None:
        """Delete what was measured of parameters that are about to change."""
        remove(self.summary, self.transitions, self.cache, self.page, self.figures)

    def _read_config(self) -> dict[str, Any]:
        if (self.path / SWEEP_PLAN).is_file():
            raise NelcError(
                f"{self.path} is a sweep. Give one of the run folders in it, or finish and open it "
                "with `nelc resume`, or in Python with nelc.sweep(out=...)."
            )
        if not self.config.is_file():
            problem = "has no config.json" if self.path.is_dir() else "is not a folder"
            raise NelcError(
                f"{self.path} {problem}, so it is not a run. Start one with nelc train."
            )
        if not self.has_config():
            raise NelcError(f"{self.config} is damaged, or was not written by nelc.")
        config = json.loads(self.config.read_bytes())
        if config["format_version"] not in range(1, FORMAT_VERSION + 1):
            raise NelcError(
                f"{self.path} has format version {config['format_version']}, and this release "
                f"reads up to version {FORMAT_VERSION}. Upgrade nelc-jax to open it."
            )
        return config

    def read_settings(self) -> Settings:
        try:
            config = self._read_config()
            values = config["settings"]
            return stored_settings(values, config.get("named_settings", values))
        except (KeyError, TypeError) as error:
            raise NelcError(f"The settings in {self.config} are damaged: {error}.") from None

    def read_data_arguments(self) -> list[str] | None:
        return self._read_config().get("data_arguments")

    def read_digest(self) -> str:
        return self._read_config()["data"]["digest"]

    def read_custom(self) -> dict[str, str]:
        return self._read_config().get("custom", {})

    def write_settings(self, settings: Settings) -> None:
        write_json(self.config, self._read_config() | _settings_entries(settings))

    def note_devices(self, devices: str) -> None:
        """Add the devices that train now to those that trained before."""
        config = self._read_config()
        if devices not in (before := config.get("devices", [])):
            write_json(self.config, config | {"devices": [*before, devices]})

    def read_outcomes(self) -> tuple[Outcome, ...]:
        """Read the outcome of each member's balancing. There are none before it."""
        try:
            return tuple(Outcome[name.upper()] for name in self._read_config().get("balance", ()))
        except (AttributeError, KeyError, TypeError):
            raise NelcError(f"The entry 'balance' in {self.config} is damaged.") from None

    def write_outcomes(self, outcomes: tuple[Outcome, ...]) -> None:
        if outcomes != self.read_outcomes():
            names = [outcome.name.lower() for outcome in outcomes]
            write_json(self.config, self._read_config() | {"balance": names})

    def has_rows(self, data: Dataset, test: Dataset | None) -> bool:
        """Tell whether the run holds these very rows, with their names and labels."""
        stored = self.read_data()
        pairs = zip(stored, (data, test), strict=True)
        return all(_contents(old) == _contents(new) for old, new in pairs)

    def read_data(self) -> tuple[Dataset, Dataset | None]:
        """The training rows and the test rows, checked against their digests."""
        config = self._read_config()

        def read(role: str) -> Dataset:
            dataset = open_dataset(self.data[role])
            if dataset.digest != (config.get(role) or {}).get("digest"):
                raise NelcError(f"{self.data[role]} is not the data that this run started with.")
            return dataset

        data, test = read("data"), read("test") if config.get("test") else None
        if test is not None and config["format_version"] == 1:
            # Format 1 kept the test rows' columns in their own order, and took any names.
            try:
                test = match_rows(test, row_format_of(data))
            except NelcError as error:
                message = f"The run's test rows are taken by position, although: {error}"
                warn_user(message)
        return data, test


def _contents(data: Dataset | None) -> tuple | None:
    if data is None:
        return None
    labels = None if data.labels is None else data.labels.tolist()
    return data.digest, data.column_names, data.categories, data.class_names, labels


def _relative(path: Path, folder: Path) -> str:
    """Make a path relative if it can be, so that it holds when a whole project moves."""
    return os.path.relpath(path, folder) if path.drive == folder.drive else str(path)


def is_litter(path: Path) -> bool:
    """What file managers, editors and file systems leave in a folder that looks empty."""
    return path.name.startswith(".") or path.name.lower() in _LITTER


def _settings_entries(settings: Settings) -> dict[str, Any]:
    return {"settings": asdict(settings), "named_settings": named_settings(settings)}


def _lock_file(file: IO[str]) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def remove(*paths: Path) -> None:
    for path in paths:
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)


def _versions() -> dict[str, str | None]:
    def version(library: str) -> str | None:
        try:
            return metadata.version(library)
        except metadata.PackageNotFoundError:
            return None

    return {"python": platform.python_version()} | {name: version(name) for name in _LIBRARIES}


def owner_of(path: Path) -> RunFolder | None:
    """The run folder that has this path among its own files."""
    real = real_path(path)
    folders = map(RunFolder, real.parents)
    return next((run for run in folders if run.has_config() and run.owns(real)), None)


def refuse_to_replace(path: Path, model: Path, inputs: Iterable[str | Path]) -> None:
    """Refuse an output that is an input, a run's own file, or what the model trained on."""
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
    """Refuse a folder that holds a run's figures, unless that run is `own`."""
    real = real_path(folder)
    for run in (RunFolder(real), RunFolder(real.parent)):
        is_taken = run.path == real or is_same_file(real, run.figures) or real == run.figures
        if is_taken and run.has_config() and not (own and is_same_file(own, run.path)):
            raise NelcError(
                f"--figures {folder} would replace the report of the run in {run.path}. Choose "
                "another folder."
            )
