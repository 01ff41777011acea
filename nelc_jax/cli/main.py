"""The `nelc` program. Its commands import what is heavy only when they run, so help is quick."""

import atexit
import gc
import io
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any, get_args

from cyclopts import App, ArgumentCollection, Parameter

import nelc_jax
from nelc_jax.cli import commands
from nelc_jax.cli.options import NO_FLAGS, Formats, Reading, Switch
from nelc_jax.cli.output import code_of_success, explain, print_description, say
from nelc_jax.errors import NelcError, NelcWarning, advising
from nelc_jax.parallel.launch import ClusterOptions
from nelc_jax.training.settings import Settings


def _refuse_fractions(_app: App, _commands: tuple[str, ...], arguments: ArgumentCollection) -> None:
    """Cyclopts would round 2.7 to 3."""
    for argument in arguments:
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
    config=_refuse_fractions,
)

Training = Annotated[Settings | None, Parameter(name="*", group="Settings")]
Machines = Annotated[ClusterOptions | None, Parameter(name="*", group="Several machines")]


def train(
    data: str = "mnist-012",
    /,
    *,
    out: Path | None = None,
    test: str | None = None,
    holdout: float | None = None,
    overwrite: Switch = False,
    report: bool = True,
    figure_format: Formats = ("png",),
    settings: Training = None,
    reading: Reading = NO_FLAGS,
    machines: Machines = None,
) -> int:
    """Train an ensemble, then print its table and write its figures and report.html.

    Parameters
    ----------
    data
        A file, or mnist-012 (the paper's 3,000 digits), mnist-5k, mnist or mnist-test.
    out
        The run folder. Default: a new one under runs/.
    test
        Held-out data, whose log-likelihood is reported too.
    holdout
        Instead, set this share of the rows aside at random. A person's haplotypes stay together,
        as do the rows that --reweight finds alike. Of a recording: whole sequences, or long blocks.
    overwrite
        Replace a run that is already in the folder.
    report
        --no-report only trains and saves: no monitoring, analysis or figures.
    """
    from nelc_jax.cli import training

    return training.train(
        data,
        out,
        test,
        holdout,
        overwrite,
        report,
        figure_format,
        settings or Settings(),
        reading,
        machines or ClusterOptions(),
    )


def resume(
    folder: Path,
    /,
    *,
    epochs: int | None = None,
    report: bool | None = None,
    machines: Machines = None,
) -> int:
    """Finish a stopped run, or extend a finished one.

    Parameters
    ----------
    folder
        The run folder.
    epochs
        A new total number of epochs.
    report
        Whether to analyse and draw at the end. Default: yes, if the run is monitored.
    """
    from nelc_jax.cli import training

    return training.resume(folder, epochs, report, machines or ClusterOptions())


def inspect(data: str, /, *, json: Switch = False, reading: Reading = NO_FLAGS) -> None:
    """Show what a file is read as, and what was decided on the way.

    Parameters
    ----------
    data
        A file or a built-in name.
    json
        Print JSON.
    """
    print_description(reading.load(data).describe(), json)


_COMMANDS: list[Callable[..., int | None]] = [train, resume, commands.analyze, commands.score]
_COMMANDS += [commands.sample, commands.impute, commands.features, commands.compare, inspect]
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
