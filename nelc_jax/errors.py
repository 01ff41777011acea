"""The package's error and warning types."""

import contextlib
import inspect
import os
import warnings
from pathlib import Path

from nelc_jax.advice import reworded

_OUR_FILES = f"{Path(__file__).parent}{os.sep}", contextlib.__file__  # The latter decorates.


class NelcError(ValueError):
    """A mistake in the caller's data, settings or files. The message names the cause."""

    def __init__(self, *args: object) -> None:
        super().__init__(*(reworded(part) if isinstance(part, str) else part for part in args))


class NelcWarning(UserWarning):
    """Something was decided for the caller, or a result deserves caution."""


def caution(message: str) -> None:
    """Warn from the line that called into the package."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_code.co_filename.startswith(_OUR_FILES):
        level, frame = level + 1, frame.f_back
    warnings.warn(reworded(message), NelcWarning, stacklevel=level)


class Interrupted(KeyboardInterrupt):
    """Training stopped on a signal, after saving."""

    def __init__(self, message: str, signal_number: int) -> None:
        super().__init__(message)
        self.signal_number = signal_number
