"""The commands and their flags. Nothing heavy is imported until a command runs."""

import atexit
import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, get_args

from cyclopts import App, ArgumentCollection, Parameter

import nelc_jax
from nelc_jax.advice import advising
from nelc_jax.cli.options import ReadOptions
from nelc_jax.cli.output import code_of_success, explain, print_description, say
from nelc_jax.errors import NelcError, NelcWarning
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

Switch = Annotated[bool, Parameter(negative="")]
Formats = Annotated[
    tuple[Literal["png", "pdf", "svg"], ...], Parameter(negative="", show_default=False)
]
Training = Annotated[Settings | None, Parameter(name="*", group="Settings")]
Reading = Annotated[ReadOptions | None, Parameter(name="*", group="Reading data")]
Machines = Annotated[ClusterOptions | None, Parameter(name="*", group="Several machines")]


@app.command(sort_key=1)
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
    reading: Reading = None,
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
        Instead, set this share of the rows aside, with identical rows on one side. Of a
        recording: whole sequences, or long blocks.
    overwrite
        Replace a run that is already in the folder.
    report
        --no-report only trains and saves: no monitoring, analysis or figures.
    figure_format
        png, pdf or svg. May be repeated.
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
        reading or ReadOptions(),
        machines or ClusterOptions(),
    )


@app.command(sort_key=2)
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


@app.command(sort_key=3)
def analyze(
    model: Path,
    /,
    *,
    data: str | None = None,
    json: Switch = False,
    figures: Path | None = None,
    figure_format: Formats = ("png",),
    seed: int = 0,
    effort: int = 1,
    reading: Reading = None,
) -> None:
    """Measure every member; print the table, and write the figures and report.html.

    Parameters
    ----------
    model
        A run folder or a params.npz.
    data
        Data for likelihood and classes. Default: the run's own.
    json
        Print JSON instead of the table.
    figures
        The folder for the figures. Default: within the run folder, or beside the file.
    figure_format
        png, pdf or svg. May be repeated.
    seed
        Fixes the estimators' random draws.
    effort
        Anneal this many times as slowly, for a log-likelihood closer to the truth.
    """
    from nelc_jax.cli import measuring

    measuring.analyze(
        model, data, json, figures, figure_format, seed, effort, reading or ReadOptions()
    )


@app.command(sort_key=4)
def score(
    model: Path,
    data: str,
    /,
    *,
    json: Switch = False,
    out: Path | None = None,
    seed: int = 0,
    effort: int = 1,
    reading: Reading = None,
) -> None:
    """Print each member's mean log-likelihood of the data.

    Parameters
    ----------
    model
        A run folder or a params.npz.
    data
        A file or a built-in name.
    json
        Print JSON instead of the table.
    out
        A file for each row's value: .npy (members, rows), or .csv with a column for each member.
    seed
        Fixes the estimators' random draws.
    effort
        Anneal this many times as slowly, for a log-likelihood closer to the truth.
    """
    from nelc_jax.cli import measuring

    measuring.score(model, data, json, out, seed, effort, reading or ReadOptions())


@app.command(sort_key=5)
def sample(
    model: Path,
    /,
    *,
    out: Path,
    n: Annotated[int, Parameter(name=["-n", "--samples"])] = 100,
    member: int | None = None,
    independent: Switch = False,
    after: str | None = None,
    seed: int = 0,
    reading: Reading = None,
) -> None:
    """Write consecutive steps of a member's stationary chain.

    Parameters
    ----------
    model
        A run folder or a params.npz.
    out
        A .npy, .csv, .fasta, .png or .gif file.
    n
        Number of samples.
    member
        Which member. Default: of those not trapped, the best in summary.json or else the first.
    independent
        Separate draws from the stationary law instead of one chain.
    after
        A recording, from whose last row the chain goes on.
    seed
        Fixes the random draws.
    """
    from nelc_jax.cli import measuring

    measuring.sample(model, out, n, member, independent, seed, after, reading or ReadOptions())


@app.command(sort_key=6)
def impute(
    model: Path,
    data: str,
    /,
    *,
    out: Path,
    probabilities: Switch = False,
    draws: int | None = None,
    member: int | None = None,
    seed: int = 0,
    effort: int = 1,
    reading: Reading = None,
) -> None:
    """Write the data with each missing entry set to its most probable value.

    Parameters
    ----------
    model
        A run folder or a params.npz.
    data
        A file with missing entries.
    out
        A .npy, .csv or .fasta file.
    probabilities
        Write each entry's probability of being 1, or of each category, instead.
    draws
        Write this many joint draws of the missing entries instead. For multiple imputation, train
        with --bootstrap: the members then draw in turn.
    member
        Which member. Default: as for sample.
    seed
        Fixes the random draws.
    effort
        Beyond 16 hidden units, run this many times as long, for a smaller error.
    """
    from nelc_jax.cli import asking

    options = reading or ReadOptions()
    asking.impute(model, data, out, probabilities, draws, member, seed, effort, options)


@app.command(sort_key=7)
def features(
    model: Path,
    data: str,
    /,
    *,
    out: Path,
    member: int | None = None,
    seed: int = 0,
    effort: int = 1,
    reading: Reading = None,
) -> None:
    """Write for each row the probability that each hidden unit was on.

    Parameters
    ----------
    model
        A run folder or a params.npz.
    data
        A file or a built-in name.
    out
        A .npy or .csv file, with a row for each row and a column for each unit.
    member
        Which member. Default: as for sample.
    seed
        Fixes the random draws.
    effort
        Beyond 16 hidden units, run this many times as long, for a smaller error.
    """
    from nelc_jax.cli import asking

    asking.features(model, data, out, member, seed, effort, reading or ReadOptions())


@app.command(sort_key=8)
def compare(
    real: str,
    samples: str,
    /,
    *,
    test: str | None = None,
    json: Switch = False,
    figures: Path | None = None,
    figure_format: Formats = ("png",),
    seed: int = 0,
    max_rows: int = 5000,
    reading: Reading = None,
) -> None:
    """Judge any model's samples against real rows, beside what two halves of those score.

    Parameters
    ----------
    real
        A file or a built-in name. For the measures of copying, the model's training rows.
    samples
        A file of samples, read as the real rows are.
    test
        Real rows that the model never saw, for the privacy loss.
    json
        Print JSON instead of the table.
    figures
        A folder for the figure of both sets on the real rows' principal axes.
    figure_format
        png, pdf or svg. May be repeated.
    seed
        Fixes which rows are compared.
    max_rows
        Of each set, compare at most this many. Time and memory grow with its square.
    """
    from nelc_jax.cli import comparing

    options = reading or ReadOptions()
    comparing.compare(real, samples, test, json, figures, figure_format, seed, max_rows, options)


@app.command(sort_key=9)
def inspect(data: str, /, *, json: Switch = False, reading: Reading = None) -> None:
    """Show what a file is read as, and what was decided on the way.

    Parameters
    ----------
    data
        A file or a built-in name.
    json
        Print JSON.
    """
    print_description((reading or ReadOptions()).load(data).describe(), json)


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
