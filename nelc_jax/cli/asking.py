"""`nelc impute` and `nelc features`."""

from pathlib import Path

from nelc_jax.cli.models import members_by_merit, open_model
from nelc_jax.cli.options import ReadOptions
from nelc_jax.cli.output import say
from nelc_jax.reports.asking import Answer, Asking, features_of, imputed
from nelc_jax.reports.exports import check_output, name_column, write_array
from nelc_jax.reports.row_files import (
    ROW_SUFFIXES,
    check_row_file,
    write_probabilities,
    write_rows,
)
from nelc_jax.runs.run import expected_rows

_NUMBER_SUFFIXES = ".npy", ".csv"


def impute(
    model: Path,
    source: str,
    out: Path,
    probabilities: bool,
    draws: int | None,
    member: int | None,
    seed: int,
    effort: int,
    reading: ReadOptions,
) -> None:
    suffixes = _NUMBER_SUFFIXES if probabilities else ROW_SUFFIXES
    check_output(out, suffixes, model, *reading.files_beside(source))
    run = open_model(model)
    check_row_file(out, expected_rows(run).categories)
    given = reading.load(source, expected_rows(run), verbatim=True)
    asking = Asking(members_by_merit(run), member, seed, effort)
    rows, answer = imputed(run, given, probabilities, draws, asking)
    if probabilities:
        write_probabilities(out, answer.values, rows)
    else:
        write_rows(out, answer.values, rows, "row")
    kind = "probabilities" if probabilities else f"{draws} draws" if draws else "likeliest values"
    _announce(f"{kind} for {rows.missing:,} of {rows.bits.size:,} entries", answer, out)


def features(
    model: Path,
    source: str,
    out: Path,
    member: int | None,
    seed: int,
    effort: int,
    reading: ReadOptions,
) -> None:
    check_output(out, _NUMBER_SUFFIXES, model, *reading.files_beside(source))
    run = open_model(model)
    given = reading.load(source, expected_rows(run), verbatim=True)
    answer = features_of(run, given, Asking(members_by_merit(run), member, seed, effort))
    rows, units = answer.values.shape
    write_array(out, answer.values, [f"unit_{unit}" for unit in range(units)], name_column(given))
    _announce(f"{rows:,} x {units:,} features", answer, out)


def _announce(content: str, answer: Answer, out: Path) -> None:
    first, *others = answer.members
    whom = f"{len(answer.members)} members" if others else f"member {first}"
    say(f"Wrote {content}, by {whom}, to {out}")
    if answer.error:
        say(f"The estimator's standard error of a probability is about {answer.error:.1g}.")
