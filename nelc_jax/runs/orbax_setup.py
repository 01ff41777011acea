"""Orbax, set up for one process that writes alone, whatever its number in JAX.

On a TPU pod the hardware numbers the processes, so the leader need not be JAX's process 0.
"""

import asyncio
import logging
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp
import tensorstore

from nelc_jax.process_settings import temporarily


class _ArraysFromAnyProcess(ocp.type_handlers.NumpyHandler):
    """Orbax's own handler silently writes nothing outside JAX's process 0. These are its files."""

    async def serialize(
        self, values: Sequence[np.ndarray], infos: Sequence[Any], args: Any = None
    ) -> list[Any]:
        # After a failure the other writes must end too, or they would outlive the event loop.
        outcomes = await asyncio.gather(*map(self._write, values, infos), return_exceptions=True)
        for failure in filter(None, outcomes):
            raise failure
        return []

    @staticmethod
    async def _write(value: np.ndarray, info: Any) -> None:
        layout = {"chunks": value.shape, "compressor": {"id": "zstd"}}
        files = {"driver": "file", "path": str(info.parent_dir / info.name)}
        store = await tensorstore.open(
            {"driver": "zarr", "kvstore": files, "metadata": layout},
            create=True,
            dtype=value.dtype,
            shape=value.shape,
        )
        await store.write(value)


def _new_checkpointer() -> ocp.Checkpointer:
    me = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(
        primary_host=me, active_processes={me}, barrier_sync_key_prefix="nelc"
    )
    arrays = ocp.type_handlers.create_type_handler_registry((np.ndarray, _ArraysFromAnyProcess()))
    # The OCDBT layout is silently left incomplete in a folder with [brackets] in its path.
    handler = ocp.PyTreeCheckpointHandler(
        use_ocdbt=False, multiprocessing_options=alone, type_handler_registry=arrays
    )
    return ocp.Checkpointer(handler, multiprocessing_options=alone)


@contextmanager
def lone_checkpointer() -> Iterator[ocp.Checkpointer]:
    # Orbax logs a traceback for each failure that is reported in one line.
    with ExitStack() as held:
        for logger in map(logging.getLogger, ("absl", "asyncio")):
            level = partial(getattr, logger, "level")
            held.enter_context(temporarily(level, logger.setLevel, logging.CRITICAL))
        yield held.enter_context(_new_checkpointer())
