"""Orbax checkpoints, one folder for each step, each with a checksum of its files."""

import hashlib
import re
import shutil
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np

from nelc_jax.errors import NelcError, warn_user
from nelc_jax.runs.files import replacing

_KEPT = 2
_CHECKSUM = "SHA256"
_MARKER = "commit_success.txt"


class Checkpoint(NamedTuple):
    """All that a run needs to go on from `step`. Arrays have members along their first axis."""

    step: int
    arrays: dict[str, np.ndarray]


class CheckpointFiles(NamedTuple):
    """A checkpoint as Orbax wrote it: the bytes of each file, by its path within."""

    step: int
    files: dict[str, bytes]


def _checkpointer() -> AbstractContextManager[Any]:
    # Orbax is slow to import, and most commands never need it.
    from nelc_jax.runs.orbax_setup import lone_checkpointer

    return lone_checkpointer()


def _read_files(path: Path) -> dict[str, bytes]:
    """Read the files that Orbax wrote, whatever a file manager has added beside them."""
    patterns = "_METADATA", "_CHECKPOINT_METADATA", _MARKER, "*/.zarray", "*/[0-9]*"
    files = (file for pattern in patterns for file in path.glob(pattern))
    return {file.relative_to(path).as_posix(): file.read_bytes() for file in files}


def _checksum(files: dict[str, bytes]) -> bytes:
    digest = hashlib.sha256()
    for name in sorted(files):
        digest.update(name.encode() + files[name])
    return digest.hexdigest().encode()


def _read_whole(path: Path) -> CheckpointFiles | None:
    with suppress(OSError):
        files = _read_files(path)
        if (path / _CHECKSUM).read_bytes() == _checksum(files):
            return CheckpointFiles(int(path.name), files)
    return None


def _restore(path: Path) -> dict[str, np.ndarray]:
    with _checkpointer() as checkpointer:
        return {name: np.asarray(leaf) for name, leaf in checkpointer.restore(path).items()}


def _saved_steps(folder: Path) -> list[Path]:
    """Finished checkpoints, newest first. A folder is named for its step only when done."""
    finished = (path for path in folder.glob("*") if path.name.isdigit())
    return sorted(finished, key=lambda path: -int(path.name))


def save_checkpoint(folder: Path, checkpoint: Checkpoint) -> None:
    """Write a new checkpoint, and only then drop the old ones."""
    folder = folder.resolve()
    unfinished = folder / "unfinished"
    try:
        shutil.rmtree(unfinished, ignore_errors=True)
        with _checkpointer() as checkpointer:
            checkpointer.save(unfinished, checkpoint.arrays)
        # Orbax needs this marker to exist, but a shared folder need not tell its absolute path.
        (unfinished / _MARKER).write_text("")
        with replacing(unfinished / _CHECKSUM) as partial:
            partial.write_bytes(_checksum(_read_files(unfinished)))
        # Anything from this step on was found damaged, or the run would have resumed from it.
        for path in _saved_steps(folder):
            if int(path.name) >= checkpoint.step:
                shutil.rmtree(path)
        unfinished.rename(folder / str(checkpoint.step))
    except (OSError, ValueError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or str(error).split(" [")[0]
        is_full = re.search("no space|quota|too large", str(error), re.IGNORECASE)
        advice = "; make room on the disk and resume" if is_full else ""
        raise NelcError(
            f"Cannot write a checkpoint to {folder}: {cause}. Earlier ones are intact{advice}."
        ) from None
    finally:
        for path in set(folder.glob("*")) - set(_saved_steps(folder)[:_KEPT]):
            shutil.rmtree(path, ignore_errors=True)


def load_checkpoint(folder: Path) -> Checkpoint | None:
    """The newest checkpoint that is whole, or None."""
    saved = _saved_steps(folder.resolve())
    for path in saved:
        if _read_whole(path):
            return Checkpoint(int(path.name), _restore(path))
        fallback = "the start" if path == saved[-1] else "the one before"
        message = f"The checkpoint {path} is damaged; falling back to {fallback}."
        warn_user(message)
    return None


def read_checkpoint_files(folder: Path) -> tuple[CheckpointFiles, ...]:
    """The whole checkpoints, newest first, without the wait for importing Orbax."""
    return tuple(filter(None, map(_read_whole, _saved_steps(folder))))


def unpack_checkpoint(stored: CheckpointFiles) -> Checkpoint:
    with TemporaryDirectory() as folder:
        for name, content in stored.files.items():
            Path(folder, name).parent.mkdir(exist_ok=True)
            Path(folder, name).write_bytes(content)
        return Checkpoint(stored.step, _restore(Path(folder).resolve()))
