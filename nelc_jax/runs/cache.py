"""The cache of each member's steady state: kept with its `Run`, and in its run folder.

It is filed under a digest of all that it was found from, so that nothing stale can be used.
"""

import functools
import sys
from contextlib import suppress
from pathlib import Path
from weakref import WeakKeyDictionary

import jax
import numpy as np

from nelc_jax.errors import NelcError
from nelc_jax.inference.posterior import digest_of
from nelc_jax.inference.steady_state import Cache, SteadyState
from nelc_jax.parallel.devices import platform
from nelc_jax.runs.files import DAMAGE, read_arrays, replacing
from nelc_jax.runs.folder import RunFolder
from nelc_jax.runs.run import Run, seeds_of

_MOST_UNITS = 1024  # Summed over the members that are kept. A hidden unit takes up to 330 kB.
_HELD: WeakKeyDictionary[Run, dict[int, tuple[str, Cache]]] = WeakKeyDictionary()


def cache_of(run: Run, member: int, seed: int) -> Cache:
    """Return a member's cache. What a `SteadyState` adds to it is there at the next call."""
    params, held = run.member(member), _HELD.setdefault(run, {})
    if member * params.a_bar.size >= _MOST_UNITS:
        return {}
    setting = (
        seeds_of(run, member, seed),
        params.categories,
        platform(),
        jax.config.values["jax_enable_x64"],
    )
    digest = digest_of(*map(np.asarray, (*params, repr(setting), code_digest()))).hex()
    if member not in held or held[member][0] != digest:
        stored = {} if run.path is None else _read(_file(RunFolder(run.path), member), digest)
        held[member] = digest, stored
    return held[member][1]


def cached_steady_state(run: Run, member: int, seed: int) -> SteadyState:
    """Return a member's steady state, with all that was found of it before."""
    seeds, cache = seeds_of(run, member, seed), cache_of(run, member, seed)
    return SteadyState(run.member(member), *seeds, cache=cache)


def write_cache(folder: RunFolder, run: Run) -> None:
    """Store the members' caches. They only save time, so a full disk is no error."""
    for member, (digest, cache) in _HELD.get(run, {}).items():
        arrays = {
            f"{digest}/{name}/{at}": array
            for name, parts in cache.items()
            for at, array in enumerate(parts)
        }
        with suppress(NelcError), replacing(_file(folder, member)) as partial:
            np.savez(partial, allow_pickle=False, **arrays, entries=np.array(list(arrays), str))


def _file(folder: RunFolder, member: int) -> Path:
    return folder.cache / f"{member}.npz"


def _read(path: Path, digest: str) -> Cache:
    """Read a member's cache, which is empty if its file is missing, damaged or stale."""
    cache: Cache = {}
    with suppress(KeyError, *DAMAGE):
        arrays = read_arrays(path)[0]
        # An archive's directory has no checksum, and can lose entries without a sign.
        for entry in arrays["entries"].tolist():
            owner, name, _ = entry.split("/")
            if owner == digest:
                cache[name] = (*cache.get(name, ()), arrays[entry])
        return cache
    return {}


@functools.cache
def code_digest() -> bytes:
    """Return a digest of the package's code, which may change without a new version number."""
    package = Path(__file__).parents[1]
    sources = (np.frombuffer(path.read_bytes(), np.uint8) for path in sorted(package.rglob("*.py")))
    return digest_of(*sources, np.array([jax.__version__, np.__version__, sys.version]))
