"""Writing files so that a kill, a full disk or a second writer leaves a whole one."""

import json
import os
import secrets
import stat
import zipfile
import zlib
from collections.abc import Container, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from nelc_jax.errors import NelcError

PARTIAL_PREFIX = ".partial-"
# What reading a missing or damaged archive can raise.
DAMAGE = OSError, ValueError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error


@contextmanager
def replacing(path: Path, private: bool = False) -> Iterator[Path]:
    """Yields a temporary path with the same suffix, which takes the place of `path` when done.

    A file that is replaced keeps its permissions. A new one is `private` to its owner if asked.
    """
    path = path.expanduser()
    partial = path.with_name(f"{PARTIAL_PREFIX}{secrets.token_hex(8)}{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        old = path.stat() if path.is_file() else None
        partial.touch(0o600 if private or old else 0o666, exist_ok=False)
        yield partial
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        if old:
            _give_permissions(partial, old)
        partial.replace(path)
    except OSError as error:
        raise NelcError(f"Cannot write {path}: {error.strerror or error}.") from None
    finally:
        with suppress(OSError):
            partial.unlink()


def _give_permissions(path: Path, old: os.stat_result) -> None:
    """Copy the old file's permissions, or leave the new one private if that fails."""
    with suppress(OSError):
        if path.stat().st_gid != old.st_gid:
            os.chown(path, -1, old.st_gid)
        path.chmod(stat.S_IMODE(old.st_mode))


def real_path(path: str | Path) -> Path:
    """Resolve ~, links and dots, also where they pass through folders that do not exist yet."""
    return Path(os.path.realpath(os.path.expanduser(path)))  # noqa: PTH111


def is_same_file(one: str | Path, other: str | Path) -> bool:
    with suppress(OSError, ValueError):
        return real_path(one).samefile(real_path(other))
    return False


def read_arrays(
    path: Path, names: Container[str] | None = None
) -> tuple[dict[str, np.ndarray], bytes]:
    """The arrays of a .npz file, and its comment. NumPy alone would use a header unchecked."""
    with zipfile.ZipFile(path) as archive:
        if damaged := archive.testzip():
            raise zipfile.BadZipFile(f"{damaged} is damaged")
        with np.load(path) as file:
            wanted = (name for name in file if names is None or name in names)
            return {name: file[name] for name in wanted}, archive.comment


def numbered(path: Path) -> Iterator[Path]:
    """The path, and then the same with -2, -3 and so on."""
    yield path
    yield from (path.with_name(f"{path.name}-{number}") for number in count(2))


def json_text(content: Any) -> str:
    return json.dumps(content, indent=1, allow_nan=False) + "\n"


def write_json(path: Path, content: Any) -> None:
    with replacing(path) as partial:
        partial.write_text(json_text(content), encoding="utf-8")
