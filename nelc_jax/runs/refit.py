"""Refitting a run's members to resampled rows, for multiple imputation."""

from dataclasses import asdict
from typing import Any

import jax
import numpy as np

from nelc_jax.errors import NelcError
from nelc_jax.progress import progress_bar
from nelc_jax.runs.run import (
    Run,
)
from nelc_jax.training.ensemble import Ensemble, Job, params_in
from nelc_jax.training.limits import check_run
from nelc_jax.training.member import named_leaves
from nelc_jax.training.settings import Settings

_FEWEST_EPOCHS = 20
_SHARE_OF_THE_RUN = 0.1
_LARGEST_RATE = 0.05
_FINAL_RATE_FRACTION = 0.01
_WARMUP = 0.05


def _refit_settings(trained: Settings, count: int, seed: int) -> Settings:
    """The run's own rule at its final sizes, with a rate that falls until its noise is gone."""
    epochs = max(_FEWEST_EPOCHS, round(_SHARE_OF_THE_RUN * trained.epochs))
    changes: dict[str, Any] = {
        "models": count,
        "seed": int(np.random.SeedSequence([trained.seed, seed]).generate_state(1)[0]),
        "folds": 0,
        "snapshots": (),
        "bootstrap": True,
        "balance": False,
        "epochs": epochs,
        "schedule_epochs": epochs,
        "steps_per_epoch": max(trained.steps_per_epoch, Settings().steps_per_epoch),
        "batch_size": trained.final_batch_size,
        "chain_length": trained.final_chain_length,
        "learning_rate": min(trained.learning_rate, _LARGEST_RATE),
        "final_rate_fraction": _FINAL_RATE_FRACTION,
        "warmup": _WARMUP,
        "initial_power": 1.0,
        # A penalty would pull all refits the same way, which their spread cannot show.
        "penalty": 0.0,
    }
    return Settings(**asdict(trained) | changes)


def refit_members(run: Run, members: list[int], count: int, seed: int) -> Run:
    """Train `count` copies of these members, each briefly on its own bootstrap of the rows.

    Their spread is the error of the parameters.
    """
    assert run.settings is not None and run.data is not None
    if "rule" in (run._custom or {}):
        raise NelcError(
            "Multiple imputation refits the run, which takes the rule that it was trained with. "
            "Train with Settings(bootstrap=True), whose members need no refit."
        )
    settings = _refit_settings(run.settings, count, seed)
    check_run(settings, run.data)
    starts = np.resize(members, count)
    # The rule's own state, such as its recognition net, is taken up too. The keys are new.
    checkpoint = run._checkpoint_with(run.params, run.data)
    trained = (checkpoint.arrays if checkpoint else {}) | named_leaves({"params": run.params})
    total = settings.epochs * settings.steps_per_epoch
    with jax.set_mesh(None), progress_bar("Refitting", total) as advance:
        ensemble = Ensemble(Job((settings,), run.data), np.arange(count))
        fresh = ensemble.arrays()
        names = (fresh.keys() & trained) - {"key", "fold"}
        taken = {name: np.asarray(trained[name])[starts] for name in names}
        ensemble.restore(fresh | taken, 0)
        while ensemble.step < total:
            ensemble.advance(ensemble.step + settings.steps_per_epoch)
            advance(settings.steps_per_epoch)
        params = params_in(ensemble.arrays(), run.data, settings.past)
    return Run(params, settings, run.data)
