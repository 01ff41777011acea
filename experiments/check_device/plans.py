"""Running the accelerator's plan on a CPU, and the plain forms on an accelerator.

python -m experiments.check_device.plans MODULE [ARGUMENTS]    runs MODULE with that plan forced on
"""

import runpy
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from unittest.mock import patch


@contextmanager
def plain_forms() -> Iterator[None]:
    """The chain a step at a time and the sweep a unit at a time, with members side by side."""
    from nelc_jax.models import chain, sweep
    from nelc_jax.training.ensemble import compiled_advance

    compiled_advance.cache_clear()
    with (
        patch.object(chain, "on_accelerator", lambda: False),
        patch.object(sweep, "on_accelerator", lambda: False),
        # A CPU's own sweep also loops over members and flips, which no accelerator would do.
        patch.object(sweep, "_sweep_in_means", sweep._sweep_in_logs),
    ):
        yield
    compiled_advance.cache_clear()


if __name__ == "__main__":
    del sys.argv[0]
    with patch("nelc_jax.parallel.devices.platform", return_value="gpu"):
        runpy.run_module(sys.argv[0], run_name="__main__")
