"""The commands that use a trained model: analyze, score, sample, impute, features and compare."""

import hashlib
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

import nelc_jax
from nelc_jax.cli.options import NO_FLAGS, Formats, Model, Reading, Switch, as_source
from nelc_jax.cli.output import mention_idle_accelerator, print_result, say
from nelc_jax.errors import NelcError
from nelc_jax.parallel.devices import devices_in_words, use_all_cores, use_compilation_cache
from nelc_jax.runs.files import numbered, replacing

if TYPE_CHECKING:
    from nelc_jax.answers.asking import Answer
    from nelc_jax.data import Dataset
    from nelc_jax.runs.folder import RunFolder
    from nelc_jax.runs.run import Run

Json = Annotated[Switch, Parameter(help="Print JSON instead of the table.")]
ScoringEffort = Annotated[
    int,
    Parameter(help="Anneal this many times as slowly, for a log-likelihood closer to the truth."),
]

Member = Annotated[int | None, Parameter(help="Which member. Default: as for sample.")]
Seed = Annotated[int, Parameter(help="Fixes the random draws.")]
Effort = Annotated[
    int, Parameter(help="Beyond 16 hidden units, run this many times as long, for a smaller error.")
]


def open_model(model: Path) -> "Run":
    use_all_cores()
    use_compilation_cache()
    run = nelc_jax.open_run(model)
    mention_idle_accelerator()
    return run


def name_devices(run: "Run") -> None:
    """Say where the run was measured: after the work, so that an error gets its message alone."""
    import jax

    from nelc_jax.parallel.jit import measuring_device

    with jax.default_device(getattr(measuring_device(run.member(0)), "platform", None)):
        say(f"Computed on {devices_in_words()}")


def report_on(
    run: "Run",
    folder: "RunFolder | None",
    figures: Path | None = None,
    data: "Dataset | None" = None,
    seed: int = 0,
    as_json: bool = False,
    effort: int = 1,
    formats: Sequence[str] = ("png",),
    likelihood: bool = True,
) -> None:
    """Print the report, keep it in `folder` if given, and draw it."""
    from nelc_jax.reports.analyze import write_summary
    from nelc_jax.runs.cache import write_cache

    report = nelc_jax.analyze(run, data, seed=seed, effort=effort, likelihood=likelihood)
    try:
        if folder is not None:
            write_summary(folder, report)
    finally:
        print_result(report, as_json)
    if figures := figures or (folder.figures if folder else None):
        from nelc_jax.plots.files import write_figures

        try:
            page = folder.page if folder else figures / "report.html"
            write_figures(report, figures, formats, page)
            say(f"Figures are in {figures}, and the whole report is {page}")
        except NelcError as error:
            say(f"Warning: no figures. {error} Choose another folder with nelc analyze --figures.")
    if folder is not None:
        write_cache(folder, run)


def analyze(
    model: Model,
    /,
    *,
    data: str | None = None,
    json: Json = False,
    figures: Path | None = None,
    figure_format: Formats = ("png",),
    seed: Seed = 0,
    effort: ScoringEffort = 1,
    likelihood: bool = True,
    reading: Reading = NO_FLAGS,
) -> None:
    """Measure every member; print the table, and write the figures and report.html.

    Parameters
    ----------
    data
        Data for likelihood and classes. Default: the run's own.
    figures
        The folder for the figures. Default: within the run folder, or beside the file.
    likelihood
        --no-likelihood saves most of the time beyond 8 hidden units. The run's own report stays.
    """
    from nelc_jax.runs.folder import RunFolder, refuse_a_runs_figures
    from nelc_jax.runs.run import expected_rows

    if figures is not None:
        refuse_a_runs_figures(figures, model if data is None and likelihood else None)
    if data is None and reading != NO_FLAGS:
        raise NelcError("The flags for reading data need --data.")
    run = open_model(model)
    rows = None if data is None else reading.load(data, expected_rows(run))
    folder = None
    with ExitStack() as held:
        # The run's own summary and figures are always whole, and of its own data.
        if run.path is None or rows is not None or not likelihood:
            figures = figures or _folder_for_figures(model, rows)
        else:
            try:
                held.enter_context(RunFolder(run.path).locked())
                folder = RunFolder(run.path)
            except NelcError as error:
                say(f"Warning: {error} The results are not saved there.")
        report_on(run, folder, figures, rows, seed, json, effort, figure_format, likelihood)
    name_devices(run)


def _folder_for_figures(model: Path, data: "Dataset | None") -> Path:
    """Name a folder after the model's file or the data's, numbered if that is taken."""
    from nelc_jax.runs.folder import RunFolder

    model = model.expanduser()
    if model.is_file():
        first = model.with_name(f"{model.stem}-figures")
    else:
        name = Path(Path(data.source).name.removesuffix(".gz")).stem.strip(".") if data else ""
        is_run = RunFolder(model).has_config()
        first = RunFolder(model).figures / ("no-likelihood" if is_run and not data else name)
    if data is None:
        return first
    labels = b"" if data.labels is None else data.labels.tobytes()
    digest = data.digest + hashlib.sha256(labels).hexdigest()
    for folder in numbered(first):
        marker = folder / ".data-digest"
        if not marker.is_file() or marker.read_text() == digest:
            break
    # A folder that cannot be written is reported when the figures are drawn.
    with suppress(NelcError), replacing(marker) as partial:
        partial.write_text(digest)
    return folder


def score(
    model: Model,
    data: str,
    /,
    *more: str,
    json: Json = False,
    out: Path | None = None,
    seed: Seed = 0,
    effort: ScoringEffort = 1,
    reading: Reading = NO_FLAGS,
) -> None:
    """Print each member's mean log-likelihood of the data.

    Parameters
    ----------
    data
        A file or a built-in name.
    more
        Further sessions of a recording.
    out
        A file for each row's value: .npy (members, rows), or .csv with a column for each member.
    """
    from nelc_jax.answers.row_files import NUMBER_SUFFIXES, check_output, name_column, write_array
    from nelc_jax.runs.run import expected_rows

    if out is not None:
        check_output(out, NUMBER_SUFFIXES, model, *reading.input_files(data, *more))
    run = open_model(model)
    rows = reading.load(as_source([data, *more]), expected_rows(run))
    scores = nelc_jax.score(run, rows, seed=seed, effort=effort)
    name_devices(run)
    try:
        if out is not None:
            header = [f"member_{member.member}" for member in scores.members]
            table = scores.rows.T if out.suffix.lower() == ".csv" else scores.rows
            write_array(out, table, header, name_column(scores.data))
    finally:
        print_result(scores, json)


def compare(
    real: str,
    samples: str,
    /,
    *,
    test: str | None = None,
    json: Json = False,
    figures: Path | None = None,
    figure_format: Formats = ("png",),
    seed: int = 0,
    max_rows: int = 5000,
    reading: Reading = NO_FLAGS,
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
    figures
        A folder for the figure of both sets on the real rows' principal axes.
    seed
        Fixes which rows are compared.
    max_rows
        Of each set, compare at most this many. Time and memory grow with its square.
    """
    from nelc_jax.runs.folder import refuse_a_runs_figures

    if figures is not None:
        refuse_a_runs_figures(figures)
    data, (made, held) = reading.load_together(real, samples, test)
    result = nelc_jax.compare(data, made, test=held, seed=seed, max_rows=max_rows)
    print_result(result, json)
    if figures is not None:
        from nelc_jax.plots.files import write_figure

        write_figure(nelc_jax.plots.samples(result), figures / "samples", figure_format)
        say(f"The figure is in {figures}")


def sample(
    model: Model,
    /,
    *,
    out: Path,
    n: Annotated[int, Parameter(name=["-n", "--samples"])] = 100,
    member: int | None = None,
    independent: bool | None = None,
    after: str | None = None,
    seed: Seed = 0,
    reading: Reading = NO_FLAGS,
) -> None:
    """Write independent rows from a member's steady state, or consecutive steps of its chain.

    Parameters
    ----------
    out
        A .npy, .csv, .fasta, .png or .gif file.
    n
        Number of samples.
    member
        Which member. Default: of those not trapped, the best on the training rows.
    independent
        --no-independent gives consecutive steps, as is the default for a .gif or a recording.
    after
        A recording, from whose last row the chain goes on.
    """
    from nelc_jax.answers import row_files
    from nelc_jax.answers.asking import (
        are_independent,
        as_dataset,
        effective_sample_size,
        sample_rows,
    )
    from nelc_jax.answers.choosing import Asking
    from nelc_jax.plots.files import check_picture_count, write_sample_picture
    from nelc_jax.plots.style import image_shape_of, shades
    from nelc_jax.runs.run import expected_rows

    inputs = reading.input_files(after) if after else ()
    row_files.check_output(out, (*row_files.ROW_SUFFIXES, ".png", ".gif"), model, *inputs)
    if after is None and reading != NO_FLAGS:
        raise NelcError("The flags for reading data need --after.")
    check_picture_count(out, n)
    run = open_model(model)
    expected, asking = expected_rows(run), Asking(member, seed)
    row_files.check_row_file(out, expected.categories)
    past = None if after is None else reading.load(after, expected, verbatim=True)
    is_in_time = past is not None or out.suffix.lower() == ".gif"
    independent = are_independent(run, independent, is_in_time)
    member, steady, rows = sample_rows(run, n, independent, past, asking)
    name_devices(run)
    if out.suffix.lower() in (".png", ".gif"):
        write_sample_picture(out, shades(rows, expected.categories), image_shape_of(run))
    else:
        form = as_dataset(run, rows, in_text=out.suffix.lower() == ".csv")
        row_files.write_rows(out, rows, form, "sample")
    kind = "samples" if independent else "consecutive steps"
    say(f"Wrote {n:,} {kind} of member {member} to {out}")
    if past is not None or steady.params.past > 1:
        return
    size = effective_sample_size(steady, n, independent)
    rounded = min(round(float(f"{size:.2g}")), n) if size < n else n
    say(f"Their effective sample size is {'about ' if size < n else ''}{rounded:,}.")


def impute(
    model: Model,
    data: str,
    /,
    *,
    out: Path,
    probabilities: Switch = False,
    draws: int | None = None,
    member: Member = None,
    seed: Seed = 0,
    effort: Effort = 1,
    reading: Reading = NO_FLAGS,
) -> None:
    """Write the data with each missing entry set to its most probable value.

    Parameters
    ----------
    data
        A file with missing entries.
    out
        A .npy, .csv or .fasta file.
    probabilities
        Write each entry's probability of being 1, or of each category, instead.
    draws
        Write this many multiple imputations instead, from short bootstrap refits of the run. With
        --member, or a params.npz that was not bootstrapped, they are conditional samples.
    """
    from nelc_jax.answers import row_files
    from nelc_jax.answers.asking import impute_rows
    from nelc_jax.answers.choosing import Asking
    from nelc_jax.runs.run import expected_rows

    suffixes = row_files.NUMBER_SUFFIXES if probabilities else row_files.ROW_SUFFIXES
    row_files.check_output(out, suffixes, model, *reading.input_files(data))
    run = open_model(model)
    row_files.check_row_file(out, expected_rows(run).categories)
    given = reading.load(data, expected_rows(run), verbatim=True)
    asking = Asking(member, seed, effort)
    rows, answer = impute_rows(run, given, probabilities, draws, asking)
    name_devices(run)
    if probabilities:
        row_files.write_probabilities(out, answer.values, rows)
    else:
        row_files.write_rows(out, answer.values, rows, "row")
    kind = "probabilities" if probabilities else f"{draws} draws" if draws else "likeliest values"
    _announce(f"{kind} for {rows.missing:,} of {rows.bits.size:,} entries", answer, out)


def features(
    model: Model,
    data: str,
    /,
    *,
    out: Path,
    member: Member = None,
    seed: Seed = 0,
    effort: Effort = 1,
    reading: Reading = NO_FLAGS,
) -> None:
    """Write for each row the probability that each hidden unit was on.

    Parameters
    ----------
    data
        A file or a built-in name.
    out
        A .npy or .csv file, with a row for each row and a column for each unit.
    """
    from nelc_jax.answers import row_files
    from nelc_jax.answers.asking import features_of
    from nelc_jax.answers.choosing import Asking
    from nelc_jax.runs.run import expected_rows

    row_files.check_output(out, row_files.NUMBER_SUFFIXES, model, *reading.input_files(data))
    run = open_model(model)
    given = reading.load(data, expected_rows(run), verbatim=True)
    answer = features_of(run, given, Asking(member, seed, effort))
    name_devices(run)
    rows, units = answer.values.shape
    row_files.write_array(
        out, answer.values, [f"unit_{unit}" for unit in range(units)], row_files.name_column(given)
    )
    _announce(f"{rows:,} x {units:,} features", answer, out)


def _announce(content: str, answer: "Answer", out: Path) -> None:
    say(f"Wrote {content}, by {answer.author}, to {out}")
    if answer.error:
        say(f"The estimator's standard error of a probability is about {answer.error:.1g}.")
