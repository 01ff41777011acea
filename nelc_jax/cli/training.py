"""`nelc train`, `sweep` and `resume`. What is slow to import waits until it is needed."""

import os
import shlex
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from nelc_jax.cli.commands import report_on
from nelc_jax.cli.options import NO_FLAGS, Formats, Reading, ReadOptions, Switch, as_source
from nelc_jax.cli.output import explain, mention_idle_accelerator, print_text, say
from nelc_jax.errors import NelcError, NelcWarning, as_flags
from nelc_jax.parallel.cluster import Cluster, Dismissed, PeerLost
from nelc_jax.parallel.devices import devices_in_words, use_all_cores, use_compilation_cache
from nelc_jax.parallel.launch import ClusterOptions, join_cluster
from nelc_jax.progress import deferred_signals
from nelc_jax.runs.files import numbered
from nelc_jax.training.settings import Settings, all_models, named_values

if TYPE_CHECKING:
    from nelc_jax.data import Dataset
    from nelc_jax.runs.run import Run
    from nelc_jax.sweeps.folder import SweepFolder

Training = Annotated[Settings | None, Parameter(name="*", group="Settings")]
Machines = Annotated[ClusterOptions | None, Parameter(name="*", group="Several machines")]
_Rows = tuple["Dataset", "Dataset | None"]  # for training and for testing


def train(
    *data: str,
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
        The default is mnist-012. Several files are the sessions of a recording.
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
    from nelc_jax.data import with_test_rows
    from nelc_jax.data.dataset import samples_of_variables
    from nelc_jax.runs.folder import RunFolder
    from nelc_jax.training.limits import plan_run

    data, asked = data or ("mnist-012",), settings or Settings()
    asked = asked if report else asked.replace(monitor_every=0)

    def read(settings: Settings) -> _Rows:
        return with_test_rows(*_read(data, test, reading), holdout, settings.lag)

    def start(held: ExitStack, cluster: Cluster) -> "Run":
        rows, test_rows = read(asked)
        planned = plan_run(asked, rows, test_rows, cluster.size)
        held_out = f" ({test_rows.rows:,} more held out)" if test_rows and holdout else ""
        remembered = f"a past of {planned.past} rows, " * (planned.past > 1)
        kind = planned.preset + ("-rbm" if planned.model == "rbm" else "")
        folder = RunFolder(out or _new_folder(data[0], kind))
        arguments, inputs = _origin(data, test, holdout, reading)
        with deferred_signals() as stop:
            created = folder.created(planned, rows, test_rows, overwrite, arguments, inputs)
            held.enter_context(created)
            say(
                f"Training {planned.models} x {planned.model} (L = {planned.hidden}, {remembered}"
                f"{planned.gradient} gradient) on {rows.source}, "
                f"{samples_of_variables(rows.rows, rows.columns)}{held_out}, into {folder.path}, "
                f"on {devices_in_words(all_models(planned), cluster.size)}"
            )
            mention_idle_accelerator()
            from nelc_jax.runs.train import run_training
            from nelc_jax.training.ensemble import Job

            _import_meanwhile(report)
            return run_training(folder, Job((planned,), rows), test_rows, None, cluster, stop)

    return _run(start, read, report, machines, figure_format)


def sweep(
    *data: str,
    over: Annotated[tuple[str, ...], Parameter(required=True)],
    out: Path | None = None,
    test: str | None = None,
    holdout: float | None = None,
    overwrite: Switch = False,
    report: bool = True,
    figure_format: Formats = ("png",),
    settings: Training = None,
    reading: Reading = NO_FLAGS,
) -> None:
    """Train an ensemble for every cell of a grid; write sweep.csv and a page of diagrams.

    Parameters
    ----------
    data
        As for train.
    over
        A setting and its values, such as learning_rate=0.01,0.03,0.1. May be repeated.
    out
        The folder. Cells that it holds are not trained again. Default: a new one under runs/.
    test
        Held-out data, on which the best cell is chosen.
    holdout
        Instead, set this share of the rows aside, as train does.
    overwrite
        Train anew the cells that are already in the folder.
    report
        --no-report only trains and saves. nelc resume then measures the cells.
    """
    from nelc_jax.sweeps.folder import Plan, SweepFolder
    from nelc_jax.sweeps.grid import checked_over, parse_over, plan_cells

    data, asked = data or ("mnist-012",), settings or Settings()
    grid = checked_over(parse_over(over), asked)
    use_all_cores()
    use_compilation_cache()
    _import_meanwhile(report)
    asked = asked if report else asked.replace(monitor_every=0)
    planned = plan_cells(grid, asked, *_read(data, test, reading), holdout)
    arguments, inputs = _origin(data, test, holdout, reading)
    flags = as_flags(named_values(asked) | {"over": over})
    command = shlex.join(["nelc", "sweep", *arguments, *flags])
    folder = SweepFolder(out or _new_folder(data[0], "sweep"))
    with folder.created(Plan(grid, command, figure_format), planned, overwrite, arguments, inputs):
        say(f"Sweeping {len(planned):,} cells into {folder.path}, on {devices_in_words()}")
        _finish_sweep(folder, report)


def _finish_sweep(folder: "SweepFolder", report: bool) -> None:
    from nelc_jax.sweeps.sweep import finish, train_cells

    mention_idle_accelerator()
    if not report:
        train_cells(folder, folder.cells(folder.read_plan().over), measure=False)
        say(f"Saved the runs in {folder.path}")
        return
    print_text(repr(finish(folder)))
    say(f"The table is {folder.table}, and the page is {folder.path / 'report.html'}")


def _origin(
    data: Sequence[str], test: str | None, holdout: float | None, reading: ReadOptions
) -> tuple[list[str], list[str]]:
    """Return the arguments that give these rows again, and the files that they read."""
    arguments = [*data, *reading.as_flags(), *as_flags({"test": test, "holdout": holdout})]
    return arguments, [*reading.input_files(*data), *filter(None, [test])]


def _read(data: Sequence[str], test: str | None, reading: ReadOptions) -> _Rows:
    from nelc_jax.data import match_rows, row_format_of

    rows, (test_rows,) = reading.load_together(as_source(data), test)
    return rows, test_rows and match_rows(test_rows, row_format_of(rows))


def resume(
    folder: Path,
    /,
    *,
    epochs: int | None = None,
    report: bool | None = None,
    machines: Machines = None,
) -> int:
    """Finish a stopped run or sweep, or extend a finished run.

    Parameters
    ----------
    folder
        The folder of a run or a sweep.
    epochs
        A new total number of epochs.
    report
        Whether to analyse and draw at the end. Default: yes, if the run is monitored.
    """
    from nelc_jax.runs.folder import SWEEP_PLAN, RunFolder

    run_folder = RunFolder(folder)
    if (run_folder.path / SWEEP_PLAN).is_file():
        from nelc_jax.sweeps.folder import SweepFolder

        sweep_folder = SweepFolder(folder)
        if epochs is not None or machines not in (None, ClusterOptions()):
            raise NelcError("A sweep resumes on one machine, with the epochs that it began with.")
        use_all_cores()
        use_compilation_cache()
        with sweep_folder.locked():
            _finish_sweep(sweep_folder, report is not False)
        return 0

    def start(held: ExitStack, cluster: Cluster) -> "Run":
        devices = devices_in_words(all_models(run_folder.read_settings()), cluster.size)
        with deferred_signals() as stop:
            held.enter_context(run_folder.locked())
            say(f"Resuming {run_folder.path}, on {devices}")
            mention_idle_accelerator()
            from nelc_jax.runs.train import resume_locked

            return resume_locked(run_folder, epochs, cluster, stop)

    return _run(start, lambda _: run_folder.read_data(), report, machines)


def _import_meanwhile(with_plots: bool) -> None:
    """Import the slow modules in the background, while compiling leaves Python idle."""
    importer = ThreadPoolExecutor(1)
    for module in ["runs.orbax_setup", "plots.files"] if with_plots else ["runs.orbax_setup"]:
        importer.submit(import_module, f"nelc_jax.{module}")
    importer.shutdown(wait=False)


def _run(
    start: Callable[[ExitStack, Cluster], "Run"],
    read: Callable[[Settings], _Rows],
    report: bool | None,
    machines: ClusterOptions | None,
    formats: Sequence[str] = ("png",),
) -> int:
    """Train and report as the leader, which holds the folder's lock throughout, or else follow."""
    from nelc_jax.runs.folder import RunFolder

    use_all_cores()
    use_compilation_cache()
    try:
        cluster = join_cluster(machines or ClusterOptions())
    except PeerLost as error:
        os._exit(explain(error))  # An orderly exit would wait for the lost process.
    with ExitStack() as held:
        try:
            run = start(held, cluster) if cluster.leads else _follow(cluster, read)
        except (Exception, KeyboardInterrupt) as error:
            # Said first, since leaving waits for all the other processes.
            code = explain(error)
            _leave(cluster, code, failure=f"{type(error).__name__}: {error}")
            return code
        _leave(cluster)
        if run is None:
            return 0
        assert run.path is not None and run.settings is not None
        say(f"Saved the run in {run.path}")
        if run.settings.monitor_every > 0 if report is None else report:
            report_on(run, RunFolder(run.path), formats=formats)
    return 0


def _leave(cluster: Cluster, code: int = 0, failure: str | None = None) -> None:
    try:
        cluster.leave(failure)
    except PeerLost as error:
        code = explain(error)
    if cluster.is_broken:
        os._exit(code)


def _follow(cluster: Cluster, read: Callable[[Settings], _Rows]) -> "Run | None":
    """Train the leader's job. A follower ends with no run of its own."""
    from nelc_jax.runs.loop import follow

    def read_quietly(settings: Settings) -> "Dataset":
        try:
            with warnings.catch_warnings(action="ignore", category=NelcWarning):
                return read(settings)[0]
        except NelcError as error:
            explain(error)  # It may quote the rows, so the others are told less.
            raise NelcError("It cannot read the training rows. All need the same files.") from None

    with deferred_signals() as stop, suppress(Dismissed):
        follow(cluster, stop, read_quietly)
    return None


def _new_folder(source: str, kind: str) -> Path:
    """Make a folder under runs/. Making it claims its name, so parallel jobs get their own."""
    name = f"{Path(source).name.split('.')[0]}-{kind}"
    Path("runs").mkdir(exist_ok=True)
    for path in numbered(Path("runs", name)):
        with suppress(FileExistsError):
            path.mkdir()
            break
    return path
