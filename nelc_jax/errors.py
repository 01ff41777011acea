"""The package's error and warning types."""

import warnings


class NelcError(ValueError):
    """A mistake in the caller's data, settings or files. The message names the cause."""


class NelcWarning(UserWarning):
    """Something was decided for the caller, or a result deserves caution."""


def caution(message: str) -> None:
    """Warn from the line that called the function that cautions."""
    warnings.warn(message, NelcWarning, stacklevel=3)


class Interrupted(KeyboardInterrupt):
    """Training stopped on a signal, after saving."""

    def __init__(self, message: str, signal_number: int) -> None:
        super().__init__(message)
        self.signal_number = signal_number
