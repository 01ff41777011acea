"""Keeping compiled code between commands."""

import os
import warnings
from contextlib import suppress
from pathlib import Path


def use_compilation_cache() -> None:
    """Keep compiled code in the user's cache folder, unless JAX has been given another."""
    import jax

    if not jax.config.values["jax_compilation_cache_dir"]:
        try:
            root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
            folder = root / "nelc_jax"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            status = folder.stat()
        except (OSError, RuntimeError):
            return
        # Whoever can write to the cache can run code as this user.
        if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    with suppress(OSError, ImportError):
        _remove_damaged_entries(Path(jax.config.values["jax_compilation_cache_dir"]))
    # An entry that another process is still writing only costs a compilation.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def _remove_damaged_entries(folder: Path) -> None:
    """JAX never replaces an entry that a kill or a full disk cut short. Each is checked once."""
    from jax._src.compilation_cache import compress_executable, decompress_executable

    stamp, started = folder / ".nelc-checked", folder / f".nelc-checking-{os.getpid()}"
    checked_until = stamp.stat().st_mtime_ns if stamp.exists() else 0
    started.touch()
    signature = compress_executable(b"")[:2]
    for entry in folder.glob("*-cache"):
        with suppress(OSError):
            if entry.stat().st_mtime_ns < checked_until:
                continue
            content = entry.read_bytes()
            # Another installation may share the folder, and compress in another way.
            if not content.strip(b"\0") or signature.startswith(content[:2]):
                try:
                    decompress_executable(content)
                except Exception:  # Each compressor has its own error.
                    entry.unlink()
    started.replace(stamp)
