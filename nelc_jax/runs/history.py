"""What was recorded of each member in each epoch, and its CSV file."""

import csv
from pathlib import Path

import numpy as np

from nelc_jax.analysis.members.monitoring import GLANCE_FIELDS
from nelc_jax.errors import NelcError
from nelc_jax.runs.files import replacing

FIELDS = ("batch_log_likelihood", *GLANCE_FIELDS)


def history_table(history: dict[str, np.ndarray], members: int) -> np.ndarray:
    """From arrays by name to one of (members, epochs, FIELDS), with NaN for those that it lacks."""
    if unknown := history.keys() - FIELDS:
        raise NelcError(
            f"A run folder's history has no place for {', '.join(sorted(unknown))}. Its fields "
            f"are {', '.join(FIELDS)}."
        )
    shape, *others = {np.shape(values) for values in history.values()} or {(members, 0)}
    if others or len(shape) != 2 or shape[0] != members:
        raise NelcError(f"Every array of the history must have one shape, ({members}, epochs).")
    return np.stack([history.get(name, np.full(shape, np.nan)) for name in FIELDS], -1)


def write_history(path: Path, history: np.ndarray) -> None:
    """From an array (members, epochs, FIELDS). What was not measured is left empty."""
    lines = [",".join(("member", "epoch", *FIELDS))]
    for member, epochs in enumerate(history.tolist()):
        for epoch, values in enumerate(epochs, start=1):
            cells = ("" if value != value else f"{value:.9g}" for value in values)
            lines.append(f"{member},{epoch},{','.join(cells)}")
    with replacing(path) as partial:
        partial.write_text("\n".join(lines) + "\n", encoding="ascii")


def read_history(path: Path, members: int) -> np.ndarray:
    try:
        text = path.read_text(encoding="utf-8-sig")
        columns = "member", "epoch", *FIELDS
        rows = [
            [row[name] or "nan" for name in columns] for row in csv.DictReader(text.splitlines())
        ]
        table = np.array(rows, np.float32).reshape(members, len(rows) // members, len(columns))
        in_order = np.array_equal(
            np.moveaxis(table[..., :2] - [0, 1], -1, 0), np.indices(table.shape[:2])
        )
        if in_order and text.endswith("\n"):
            return table[..., 2:]
    except (OSError, ValueError, KeyError, csv.Error):
        pass
    raise NelcError(f"{path} is missing or damaged. `nelc resume {path.parent}` writes it again.")
