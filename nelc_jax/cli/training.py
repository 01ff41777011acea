"""`nelc train` and `nelc resume`. What is slow to import waits until it is needed."""

import os
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from nelc_jax.cli.commands import report_on
from nelc_jax.cli.options import NO_FLAGS, Formats, Reading, Switch, as_source
from nelc_jax.cli.output import explain, mention_idle_accelerator, say
from nelc_jax.errors import NelcError, NelcWarning, as_flags
from nelc_jax.parallel.cluster import Cluster, Dismissed, PeerLost
from nelc_jax.parallel.devices import devices_in_words, use_all_cores, use_compilation_cache
from nelc_jax.parallel.launch import ClusterOptions, join_cluster
from nelc_jax.progress import deferred_signals
from nelc_jax.runs.files import numbered
from nelc_jax.training.settings import Settings, all_models

if TYPE_CHECKING:
    from nelc_jax.data import Dataset
    from nelc_jax.runs.run import Run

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
    from nelc_jax.data import match_rows, row_format_of, with_test_rows
    from nelc_jax.data.dataset import samples_of_variables
    from nelc_jax.runs.folder import RunFolder
    from nelc_jax.training.limits import plan_run

    data, asked = data or ("mnist-012",), settings or Settings()
    asked = asked if report else asked.replace(monitor_every=0)

    def read(settings: Settings) -> _Rows:
        rows, (test_rows,) = reading.load_together(as_source(data), test)
        test_rows = test_rows and match_rows(test_rows, row_format_of(rows))
        return with_test_rows(rows, test_rows, holdout, settings.lag)

    def start(held: ExitStack, cluster: Cluster) -> "Run":
        rows, test_rows = read(asked)
        planned = plan_run(asked, rows, test_rows, cluster.size)
        held_out = f" ({test_rows.rows:,} more held out)" if test_rows and holdout else ""
        remembered = f"a past of {planned.past} rows, " * (planned.past > 1)
        folder = RunFolder(out or _new_folder(data[0], planned))
        arguments = [*data, *reading.as_flags(), *as_flags({"test": test, "holdout": holdout})]
        inputs = *reading.input_files(*data), *filter(None, [test])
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
    from nelc_jax.runs.folder import RunFolder

    run_folder = RunFolder(folder)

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


def _new_folder(source: str, settings: Settings) -> Path:
    """Make a folder under runs/. Making it claims its name, so parallel jobs get their own."""
    name = f"{Path(source).name.split('.')[0]}-{settings.preset}"
    if settings.model == "rbm":
        name += "-rbm"
    Path("runs").mkdir(exist_ok=True)
    for path in numbered(Path("runs", name)):
        with suppress(FileExistsError):
            path.mkdir()
            break
    return path
