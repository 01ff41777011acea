"""`nelc analyze`, `nelc score` and `nelc sample`."""

import hashlib
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

from nelc_jax.cli.models import members_by_merit, open_model
from nelc_jax.cli.options import ReadOptions
from nelc_jax.cli.output import print_result, say
from nelc_jax.data import Dataset
from nelc_jax.data.how_read import is_in_words
from nelc_jax.errors import NelcError
from nelc_jax.reports import measure
from nelc_jax.reports.exports import check_output, name_column, write_array, write_summary
from nelc_jax.reports.row_files import ROW_SUFFIXES, check_row_file, write_rows
from nelc_jax.runs.files import numbered, replacing
from nelc_jax.runs.folder import RunFolder
from nelc_jax.runs.run import Run, expected_rows


def report_on(
    run: Run,
    folder: RunFolder | None,
    figures: Path | None = None,
    data: Dataset | None = None,
    seed: int = 0,
    as_json: bool = False,
    effort: int = 1,
    formats: Sequence[str] = ("png",),
) -> None:
    """Print the report, keep it in `folder` if given, and draw it."""
    report = measure.analyze(run, data, seed=seed, effort=effort)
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


def analyze(
    model: Path,
    source: str | None,
    as_json: bool,
    figures: Path | None,
    formats: Sequence[str],
    seed: int,
    effort: int,
    reading: ReadOptions,
) -> None:
    if source is None and reading != ReadOptions():
        raise NelcError("The flags for reading data need --data.")
    run = open_model(model)
    data = None if source is None else reading.load(source, expected_rows(run))
    # The run's own summary and figures always describe its own data.
    if run.path is None or source is not None:
        report_on(
            run,
            None,
            figures or _folder_for_figures(model, data),
            data,
            seed,
            as_json,
            effort,
            formats,
        )
        return
    folder: RunFolder | None = RunFolder(run.path)
    with ExitStack() as held:
        try:
            held.enter_context(RunFolder(run.path).locked())
        except NelcError as error:
            say(f"Warning: {error} The results are not saved there.")
            folder = None
        report_on(run, folder, figures, None, seed, as_json, effort, formats)


def _folder_for_figures(model: Path, data: Dataset | None) -> Path:
    """Named after the model's file or the data's, and numbered if other data have that name."""
    model = model.expanduser()
    if model.is_file():
        first = model.with_name(f"{model.stem}-figures")
    else:
        name = Path(Path(data.source).name.removesuffix(".gz")).stem.strip(".") if data else ""
        first = RunFolder(model).figures / name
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
    model: Path,
    source: str,
    as_json: bool,
    out: Path | None,
    seed: int,
    effort: int,
    reading: ReadOptions,
) -> None:
    if out is not None:
        check_output(out, (".npy", ".csv"), model, *reading.files_beside(source))
    run = open_model(model)
    scores = measure.score(run, reading.load(source, expected_rows(run)), seed=seed, effort=effort)
    try:
        if out is not None:
            header = [f"member_{member.member}" for member in scores.members]
            table = scores.rows.T if out.suffix.lower() == ".csv" else scores.rows
            write_array(out, table, header, name_column(scores.data))
    finally:
        print_result(scores, as_json)


def sample(
    model: Path,
    out: Path,
    n: int,
    member: int | None,
    independent: bool,
    seed: int,
    after: str | None,
    reading: ReadOptions,
) -> None:
    from nelc_jax.plots.sample_pictures import check_picture_count, write_sample_picture
    from nelc_jax.plots.style import image_shape_of, shades

    check_output(
        out, (*ROW_SUFFIXES, ".png", ".gif"), model, *(reading.files_beside(after) if after else ())
    )
    if after is None and reading != ReadOptions():
        raise NelcError("The flags for reading data need --after.")
    check_picture_count(out, n)
    run = open_model(model)
    like, preferred = expected_rows(run), members_by_merit(run)
    check_row_file(out, like.categories)
    past = None if after is None else reading.load(after, like, verbatim=True)
    member, steady, rows = measure.sample_preferring(
        preferred, run, n, member, seed, independent, past
    )
    if out.suffix.lower() in (".png", ".gif"):
        write_sample_picture(out, shades(rows, like.categories), image_shape_of(run))
    else:
        convention = measure.convention_of_samples(run, in_text=out.suffix.lower() == ".csv")
        # Programs rely on plain bits from bare parameters having no header.
        is_plain = not (like.categories or like.how_read.alleles or is_in_words(convention))
        names = like.column_names if run.data or not is_plain else None
        form = Dataset(rows, column_names=names, convention=convention, categories=like.categories)
        write_rows(out, rows, form, "sample")
    say(f"Wrote {n:,} samples of member {member} to {out}")
    if past is not None:
        return
    worth = measure.worth_of_samples(steady, n, independent)
    advice = " --independent gives more." * (not independent and worth < n / 2)
    rounded = min(round(float(f"{worth:.2g}")), n) if worth < n else n
    rows_word = "row" if rounded == 1 else "rows"
    say(f"They are worth {'about ' * (worth < n)}{rounded:,} independent {rows_word}.{advice}")
