"""Writing a report into its run's folder."""

from typing import Any

import numpy as np

from nelc_jax.reports.results import Report
from nelc_jax.runs.files import replacing, write_json
from nelc_jax.runs.folder import RunFolder
from nelc_jax.runs.params_file import read_params, write_params
from nelc_jax.runs.provenance import ranking_in
from nelc_jax.runs.run import provenance_of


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
