"""`nelc sample`, `nelc impute` and `nelc features`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from nelc_jax.cli.options import NO_FLAGS, Model, Reading, Switch
from nelc_jax.cli.output import say
from nelc_jax.errors import NelcError

if TYPE_CHECKING:
    from nelc_jax.answers.asking import Answer

Member = Annotated[int | None, Parameter(help="Which member. Default: as for sample.")]
Seed = Annotated[int, Parameter(help="Fixes the random draws.")]
Effort = Annotated[
    int, Parameter(help="Beyond 16 hidden units, run this many times as long, for a smaller error.")
]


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
    from nelc_jax.answers import row_files, sampling
    from nelc_jax.answers.choosing import Asking
    from nelc_jax.cli.models import name_devices, open_model
    from nelc_jax.plots.sample_pictures import check_picture_count, write_sample_picture
    from nelc_jax.plots.style import image_shape_of, shades
    from nelc_jax.runs.run import expected_rows

    inputs = reading.files_beside(after) if after else ()
    row_files.check_output(out, (*row_files.ROW_SUFFIXES, ".png", ".gif"), model, *inputs)
    if after is None and reading != NO_FLAGS:
        raise NelcError("The flags for reading data need --after.")
    check_picture_count(out, n)
    run = open_model(model)
    like, asking = expected_rows(run), Asking(member, seed)
    row_files.check_row_file(out, like.categories)
    past = None if after is None else reading.load(after, like, verbatim=True)
    is_in_time = past is not None or out.suffix.lower() == ".gif"
    independent = sampling.are_independent(run, independent, is_in_time)
    member, steady, rows = sampling.sampled(run, n, independent, past, asking)
    name_devices(run)
    if out.suffix.lower() in (".png", ".gif"):
        write_sample_picture(out, shades(rows, like.categories), image_shape_of(run))
    else:
        form = sampling.as_dataset(run, rows, in_text=out.suffix.lower() == ".csv")
        row_files.write_rows(out, rows, form, "sample")
    kind = "samples" if independent else "consecutive steps"
    say(f"Wrote {n:,} {kind} of member {member} to {out}")
    if past is not None:
        return
    worth = sampling.worth_of_samples(steady, n, independent)
    rounded = min(round(float(f"{worth:.2g}")), n) if worth < n else n
    rows_word = "row" if rounded == 1 else "rows"
    say(f"They are worth {'about ' * (worth < n)}{rounded:,} independent {rows_word}.")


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
    from nelc_jax.answers.asking import imputed
    from nelc_jax.answers.choosing import Asking
    from nelc_jax.cli.models import name_devices, open_model
    from nelc_jax.runs.run import expected_rows

    suffixes = row_files.NUMBER_SUFFIXES if probabilities else row_files.ROW_SUFFIXES
    row_files.check_output(out, suffixes, model, *reading.files_beside(data))
    run = open_model(model)
    row_files.check_row_file(out, expected_rows(run).categories)
    given = reading.load(data, expected_rows(run), verbatim=True)
    asking = Asking(member, seed, effort)
    rows, answer = imputed(run, given, probabilities, draws, asking)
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
    from nelc_jax.cli.models import name_devices, open_model
    from nelc_jax.runs.run import expected_rows

    row_files.check_output(out, row_files.NUMBER_SUFFIXES, model, *reading.files_beside(data))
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
