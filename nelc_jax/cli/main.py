"""The `nelc` program. Its commands import what is heavy only when they run, so help is quick."""

import atexit
import gc
import io
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any, get_args

from cyclopts import App, ArgumentCollection, Parameter

import nelc_jax
from nelc_jax.cli import commands, training
from nelc_jax.cli.options import NO_FLAGS, Reading, Switch, as_source
from nelc_jax.cli.output import code_of_success, explain, print_description, say
from nelc_jax.errors import NelcError, NelcWarning, advising


def _read_integers(_app: App, _commands: tuple[str, ...], arguments: ArgumentCollection) -> None:
    """Split a list of whole numbers at its commas. Refuse a fraction, as Cyclopts rounds it."""
    for argument in arguments:
        if argument.hint == tuple[int, ...]:
            parts = ((token, part) for token in argument.tokens for part in token.value.split(","))
            argument.tokens = [token.evolve(value=part) for token, part in parts]
        for token in argument.tokens if _takes_integers(argument.hint) else ():
            try:
                whole = float(token.value).is_integer()
            except ValueError:
                continue  # Cyclopts explains what is no number at all.
            if not whole:
                raise NelcError(f"{token.keyword} takes whole numbers, not {token.value}.")


def _takes_integers(hint: Any) -> bool:
    return hint is int or any(map(_takes_integers, get_args(hint)))


app = App(
    name="nelc",
    help="Train and measure binary latent-variable models that learn nonequilibrium cycles.",
    version=lambda: nelc_jax.__version__,
    result_action="return_value",
    suppress_keyboard_interrupt=False,
    config=_read_integers,
    default_parameter=Parameter(negative_iterable=()),
)


def inspect(data: str, /, *more: str, json: Switch = False, reading: Reading = NO_FLAGS) -> None:
    """Show what a file is read as, and what was decided on the way.

    Parameters
    ----------
    data
        A file or a built-in name.
    more
        Further sessions of a recording.
    json
        Print JSON.
    """
    print_description(reading.load(as_source([data, *more])).describe(), json)


_COMMANDS: list[Callable[..., int | None]] = [
    training.train,
    training.sweep,
    training.resume,
    commands.analyze,
    commands.score,
    commands.sample,
    commands.impute,
    commands.features,
    commands.compare,
    inspect,
]
for _place, _command in enumerate(_COMMANDS):
    app.command(_command, sort_key=_place)


@advising("command")
def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit code."""
    # Figures go to files. A backend inherited from Jupyter may not be installed here.
    os.environ.pop("MPLBACKEND", None)
    # JAX would take three quarters of a GPU's memory, and leave none for a second command.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    # Imports and tracing make many lasting objects, which each collection would visit.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    # A stream that the shell has closed is None, and `print` would then write to the other.
    sys.stdout, sys.stderr = (stream or io.StringIO() for stream in (sys.stdout, sys.stderr))
    with warnings.catch_warnings():
        warnings.simplefilter("always", NelcWarning)
        said: set[str] = set()

        def show(message: Warning | str, *_: object, **__: object) -> None:
            if str(message) not in said:
                said.add(str(message))
                say(f"Warning: {message}")

        warnings.showwarning = show
        try:
            code = app(arguments, exit_on_error=False, print_error=False)
            sys.stdout.flush()
        except (Exception, KeyboardInterrupt) as error:
            return explain(error)
    return code or code_of_success()
