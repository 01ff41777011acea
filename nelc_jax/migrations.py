"""Bringing what earlier releases stored up to date: their settings, data sets and pickles.

Format 1 also kept its test rows' columns in their own order, which `RunFolder.read_data` mends.
"""

import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from nelc_jax.data.how_read import HowRead

State = dict[str, Any]  # A pickled object's attributes.

# Stored runs that lack a setting were trained with this value of it.
LATER_SETTINGS: dict[str, Any] = {
    "sweeps": 1,
    "hidden_bias": 0.0,
    "warmup": 0.0,
    "echo": 0.0,
    "sparsity": 0.0,
    "memory": 12.0,
    "bootstrap": False,
    "balance": False,
    "lag": 1,
    "past": 1,
    "folds": 0,
    "snapshots": (),
}


def upgrade_settings(state: State) -> State:
    """Add the later settings. In format 1, all settings count as named."""
    values = LATER_SETTINGS | state
    return {"_names": tuple(values)} | values


def how_read_from_notices(notices: Iterable[str]) -> "HowRead":
    """Recover the reader's decisions, which format 1 kept only in words, with six digits."""
    from nelc_jax.data.how_read import Cut, HowRead

    text = "\n".join(notices)
    cut = None
    if given := re.search(r"^Values above the given threshold, (\S+), are 1", text, re.M):
        cut = Cut(float(given[1]))
    elif grey := re.search(r"^Values were taken as grey levels from 0 to (\d+)", text, re.M):
        cut = Cut.grey(int(grey[1]))
    labels = re.search(r"^Labels are from column \d+ \('(.*)'\)", text, re.M)
    return HowRead(cut, labels[1] if labels else None)


def upgrade_dataset(state: State) -> State:
    """Add the reader's decisions to a data set of format 1."""
    return {"_how_read": how_read_from_notices(state["notices"])} | state


def upgrade_run(state: State, provenance: Callable[[Any], Any]) -> State:
    """Make a `provenance` of the rows' format, which up to format 3 was all that a run held."""
    return {"_provenance": provenance(state.pop("_row_format", None))} | state


def upgrade_estimator(state: State) -> State:
    """Add the later arguments, and move into the run what format 1 kept beside it."""
    from nelc_jax.data.how_read import Cut, HowRead

    state = {"categorical": False, "keep_rows": True} | state
    if "_learned_threshold" in state and (data := state["run_"].data):
        del state["_learned_threshold"]
        names = tuple(state.get("feature_names_in_", ())) or None
        how_read = data._how_read
        if state["threshold"] is not None:
            how_read = HowRead(Cut.given(state["threshold"], None, whole=True))
        data = replace(data, column_names=names, _how_read=how_read)
        state["run_"] = replace(state["run_"], data=data)
    return state
