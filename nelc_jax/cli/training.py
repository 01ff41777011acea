"""`nelc train` and `nelc resume`."""

import os
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from nelc_jax.cli.options import ReadOptions
from nelc_jax.cli.output import explain, mention_idle_accelerator, say
from nelc_jax.data import Dataset, match_rows, row_format_of, with_test_rows
from nelc_jax.data.dataset import samples_of_variables
from nelc_jax.errors import NelcError, NelcWarning, as_flags
from nelc_jax.parallel.cluster import Cluster, Dismissed, PeerLost
from nelc_jax.parallel.devices import devices_in_words, use_all_cores, use_compilation_cache
from nelc_jax.parallel.launch import ClusterOptions, join_cluster
from nelc_jax.progress import deferred_signals
from nelc_jax.runs.files import numbered
from nelc_jax.runs.folder import RunFolder
from nelc_jax.training.limits import planned_run
from nelc_jax.training.settings import Settings

if TYPE_CHECKING:
    from nelc_jax.runs.run import Run

_Reader = Callable[[Settings], tuple[Dataset, Dataset | None]]  # of the training and test rows


def train(
    source: str,
    out: Path | None,
    test_source: str | None,
    holdout: float | None,
    overwrite: bool,
    report: bool,
    formats: Sequence[str],
    settings: Settings,
    reading: ReadOptions,
    machines: ClusterOptions,
) -> int:
    if not report:
        settings = settings.replace(monitor_every=0)

    def read(settings: Settings) -> tuple[Dataset, Dataset | None]:
        data, (test,) = reading.load_together(source, test_source)
        test = test and match_rows(test, row_format_of(data))
        return with_test_rows(data, test, holdout, settings.lag)

    def start(held: ExitStack, cluster: Cluster) -> "Run":
        data, test = read(settings)
        planned = planned_run(settings, data, test, cluster.size)
        held_out = f" ({test.rows:,} more held out)" if test and holdout else ""
        folder = RunFolder(out or _new_folder(source, planned))
        with deferred_signals() as stop:
            split = as_flags({"test": test_source, "holdout": holdout})
            arguments = [source, *reading.as_flags(), *split]
            inputs = *reading.files_beside(source), *filter(None, [test_source])
            held.enter_context(folder.created(planned, data, test, overwrite, arguments, inputs))
            say(
                f"Training {planned.models} x {planned.model} (L = {planned.hidden}, "
                f"{planned.gradient} gradient) on {data.source}, "
                f"{samples_of_variables(data.rows, data.columns)}{held_out}, into {folder.path}, "
                f"on {devices_in_words(planned.models, cluster.size)}"
            )
            mention_idle_accelerator()
            from nelc_jax.runs.train import carry_on

            _import_meanwhile(report)
            return carry_on(folder, planned, data, test, None, cluster, stop)

    return _run(start, read, report, machines, formats)


def resume(path: Path, epochs: int | None, report: bool | None, machines: ClusterOptions) -> int:
    def start(held: ExitStack, cluster: Cluster) -> "Run":
        folder = RunFolder(path)
        devices = devices_in_words(folder.read_settings().models, cluster.size)
        with deferred_signals() as stop:
            held.enter_context(folder.locked())
            say(f"Resuming {folder.path}, on {devices}")
            mention_idle_accelerator()
            from nelc_jax.runs.train import resume_locked

            return resume_locked(folder, epochs, cluster, stop)

    return _run(start, lambda _: RunFolder(path).read_data(), report, machines)


def _import_meanwhile(with_plots: bool) -> None:
    """Compiling leaves the interpreter idle, and these take seconds to import."""
    importer = ThreadPoolExecutor(1)
    for module in ("runs.orbax_setup", "plots.files")[: 1 + with_plots]:
        importer.submit(import_module, f"nelc_jax.{module}")
    importer.shutdown(wait=False)


def _run(
    start: Callable[[ExitStack, Cluster], "Run"],
    read: _Reader,
    report: bool | None,
    machines: ClusterOptions,
    formats: Sequence[str] = ("png",),
) -> int:
    """The leader trains and reports, holding the folder's lock throughout. The others help."""
    use_all_cores()
    use_compilation_cache()
    try:
        cluster = join_cluster(machines)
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
            from nelc_jax.cli.commands import report_on

            report_on(run, RunFolder(run.path), formats=formats)
    return 0


def _leave(cluster: Cluster, code: int = 0, failure: str | None = None) -> None:
    try:
        cluster.leave(failure)
    except PeerLost as error:
        code = explain(error)
    if cluster.is_broken:
        os._exit(code)


def _follow(cluster: Cluster, read: _Reader) -> "Run | None":
    """A follower ends with no run of its own."""
    from nelc_jax.runs.loop import follow

    def read_quietly(settings: Settings) -> Dataset:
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
    """Making the folder claims its name, so jobs that start together get different ones."""
    name = f"{Path(source).name.split('.')[0]}-{settings.preset}"
    name += "-rbm" * (settings.model == "rbm")
    Path("runs").mkdir(exist_ok=True)
    for path in numbered(Path("runs", name)):
        with suppress(FileExistsError):
            path.mkdir()
            break
    return path
