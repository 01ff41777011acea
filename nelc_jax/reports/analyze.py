"""Analysing and scoring a trained ensemble, and writing the report into its run's folder."""

from typing import Any, TypeVar

import numpy as np

from nelc_jax.answers.choosing import checked_effort, checked_seed, refuse_missing_for_rbms
from nelc_jax.data import Dataset, load_new_rows
from nelc_jax.diagnostics.classes import data_classes
from nelc_jax.diagnostics.members import analyze_member, map_members, score_member
from nelc_jax.diagnostics.results import MemberReport, MemberScore
from nelc_jax.errors import NelcError, advising, warn_user
from nelc_jax.models.params import Params, refuse_past
from nelc_jax.progress import progress_bar
from nelc_jax.reports.recording import analyze_recording, score_recording
from nelc_jax.reports.report import Report, Scores, given_ranking
from nelc_jax.reports.sweep import Cell, Sweep, scalars_of
from nelc_jax.runs.cache import cached_steady_state
from nelc_jax.runs.exports import ranking_in, read_params, write_params
from nelc_jax.runs.files import replacing, write_json
from nelc_jax.runs.folder import RunFolder
from nelc_jax.runs.run import Model, Run, as_run, expected_rows, provenance_of

_Result = TypeVar("_Result", Report, Scores)


@advising("function")
def analyze(
    model: Model, data: Any = None, *, seed: int = 0, effort: int = 1, likelihood: bool = True
) -> Report:
    r"""Measure every member's likelihood, entropy production, mixing and cycles, with errors.

    The entropy production is that of the hidden states' chain :math:`M`, in nats per step:

    .. math:: \sigma = \sum_{z, z'} \pi(z)\, M(z, z') \ln \frac{M(z, z')}{M(z', z)}

    For a recording, the report also has the recording's own arrow of time and cycles. A run's
    snapshots are measured in the same way.

    Args:
        model: a `Run`, a path to a run folder or params.npz, or `Params`.
        data: by default the run's own. Without any, all that needs none is measured.
        seed: fixes the estimators' random draws.
        effort: anneal this many times as slowly, which narrows `log_likelihood_gap`.
        likelihood: False leaves it out, which saves most of the time beyond 8 hidden units.

    Example:
        >>> run = nelc.train("mnist-012", nelc.Settings(models=2, epochs=5))
        >>> nelc.analyze(run).values("entropy_production").shape
        (2,)
    """
    run, seed, effort = as_run(model), checked_seed(seed), checked_effort(effort)
    dataset = run.data if data is None else load_new_rows(data, expected_rows(run))
    report, cells = measure_run(run, dataset, seed, effort, likelihood), []
    if snapshots := run.snapshots:
        with progress_bar("Snapshots", len(snapshots)) as advance:
            for step, snapshot in snapshots.items():
                members = measure_run(snapshot, dataset, seed, effort, likelihood).members
                cells.append(Cell({"step": step}, list(map(scalars_of, map(vars, members)))))
                advance(1)
        of_recording = report._recording is not None
        report.snapshots = Sweep({"step": tuple(snapshots)}, cells, _of_recording=of_recording)
    return _with_warnings(report)


def measure_run(
    run: Run, data: Dataset | None, seed: int = 0, effort: int = 1, likelihood: bool = True
) -> Report:
    """Measure a run's members, without its snapshots."""
    refuse_missing_for_rbms(run, data, run.test)
    if data is not None and data.sequences is not None:
        if not likelihood:
            raise NelcError(
                "The likelihood of a recording cannot be left out, since its arrow of time is a "
                "ratio of likelihoods."
            )
        members, recording = analyze_recording(run, data, seed, effort)
        return Report(members, (), run, data, seed, effort, recording)
    refuse_past(run.params)
    classes = data_classes(data)

    def analyze_one(index: int, _: Params) -> MemberReport:
        steady = cached_steady_state(run, index, seed)
        return analyze_member(index, steady, data, run.test, classes, effort, likelihood)

    members = map_members(analyze_one, run.params, "Measuring")
    return Report(members, classes.names if classes else (), run, data, seed, effort)


def _with_warnings(result: _Result) -> _Result:
    for message in result.warnings:
        warn_user(message)
    return result


@advising("function")
def score(model: Model, data: Any, *, seed: int = 0, effort: int = 1) -> Scores:
    r"""Compute the log-likelihood of each row under every member, in nats.

    .. math:: \ln p(x) = \ln \sum_z \pi(z)\, p(x \mid z)

    Missing entries are summed over. Beyond 8 hidden units the value is a stochastic lower bound,
    except for an RBM or a trapped chain. In a recording it is that of a row given its past, and
    NaN for a row with none just before it.

    Args:
        model: a `Run`, a path to a run folder or params.npz, or `Params`.
        data: anything that `load_data` takes. It is read as the training rows were.
        seed: fixes the estimators' random draws.
        effort: anneal this many times as slowly, which narrows `log_likelihood_gap`.

    Example:
        >>> run = nelc.train("mnist-012", nelc.Settings(models=2, epochs=5))
        >>> nelc.score(run, run.data.bits[:10]).rows.shape
        (2, 10)
    """
    run, seed, effort = as_run(model), checked_seed(seed), checked_effort(effort)
    dataset = load_new_rows(data, expected_rows(run))
    refuse_missing_for_rbms(run, dataset)
    recording = None
    if dataset.sequences is not None:
        members, rows, recording = score_recording(run, dataset, seed, effort)
    else:
        refuse_past(run.params)

        def score_one(index: int, _: Params) -> tuple[MemberScore, np.ndarray]:
            return score_member(index, cached_steady_state(run, index, seed), dataset, effort)

        members, rows = map(list, zip(*map_members(score_one, run.params, "Scoring"), strict=True))
    ranking = given_ranking(run, dataset)
    return _with_warnings(
        Scores(members, np.array(rows), dataset, seed, effort, ranking, recording)
    )


def write_summary(folder: RunFolder, report: Report) -> None:
    """summary.json and, for a model small enough to have them, the matrices."""
    write_json(folder.summary, report.to_dict())
    # So that params.npz, taken alone, answers with the member that the report is about.
    params, stored = read_params(folder.params)
    provenance = provenance_of(report.run)._replace(ranking=ranking_in(folder.summary))
    if stored != provenance.anonymous():
        write_params(folder.params, params, provenance)
    measured = [member for member in report.members if member.currents is not None]
    if not measured:
        return
    missing = np.full_like(measured[0].currents, np.nan)
    arrays: dict[str, Any] = {
        name: np.array(
            [missing if item.diverged else getattr(item, name) for item in report.members]
        )
        for name in ("log_transition_matrix", "currents")
    }
    with replacing(folder.transitions) as partial:
        np.savez(partial, **arrays)
