"""Checking the caller's own start, optimiser and rule, and knowing them again at a resume."""

import hashlib
from functools import partial

import jax
import numpy as np
import optax

from nelc_jax.data import Dataset, row_format_of
from nelc_jax.diagnostics.copies import Twins
from nelc_jax.errors import NelcError
from nelc_jax.inference.posterior import digest_of
from nelc_jax.models.decoder import coding_of
from nelc_jax.models.params import Params, has_diverged
from nelc_jax.parallel.devices import platform
from nelc_jax.runs.cache import code_digest
from nelc_jax.runs.run import Model, Run, as_run, expected_rows, was_trained_on
from nelc_jax.training.batches import training_rows
from nelc_jax.training.ensemble import Job
from nelc_jax.training.member import advance_member, hyperparameters_of, init_member, structure_of

_OBJECTS = "init", "optimizer", "rule"


def checked_init(init: Model | None, data: Dataset) -> Params | None:
    """Return the starting parameters, if they are those of a model of the data's columns."""
    if init is None:
        return None
    run = as_run(init)
    params, theirs, ours = as_run(run.params).params, expected_rows(run), row_format_of(data)
    if has_diverged(params):
        raise NelcError("init has parameters that are not finite, or beyond 1e6.")
    if (coding := coding_of(params)) != ours.coding:
        raise NelcError(
            f"init is a model of {coding.columns:,} columns with {coding.units:,} visible units, "
            f"which are not the data's {ours.columns:,} with {ours.coding.units:,}."
        )
    is_renamed = theirs.column_names and ours.column_names not in (None, theirs.column_names)
    if is_renamed or (theirs.is_known and theirs.categories != ours.categories):
        raise NelcError("init knows other columns or categories than the data's, or another order.")
    return params


def refuse_a_start_that_saw(
    start: Run, test: Dataset, data: Dataset, whole: Dataset | None
) -> None:
    """Refuse a start that was trained on the test rows, or on the `whole` that they came from."""

    def holds_them(rows: Dataset) -> bool:
        return any(matches.are_too_many for matches in Twins(rows, test).by_completeness())

    # A split can leave the means as they were, which are all that bare parameters tell.
    saw_whole = whole and was_trained_on(start, whole) and not was_trained_on(start, data)
    if saw_whole or (start.data and holds_them(start.data) and not holds_them(data)):
        raise NelcError(
            "init was trained on the test rows, so their score would be too high. Train it with "
            "the same test rows or holdout."
        )


def fingerprints(job: Job) -> dict[str, str]:
    """Tell which objects were given, with digests of the start and of the program that they make.

    Tracing that program finds a faulty rule or optimiser before any folder is touched.
    """
    marks = {name: "given" for name in _OBJECTS if getattr(job.custom, name) is not None}
    if job.custom.init is not None:
        marks["init"] = digest_of(*map(np.asarray, job.custom.init)).hex()
    if not job.custom.has_code:
        return marks
    settings = job.settings
    rows = training_rows(job.data, settings.past, settings.folds)
    structure, hyper = structure_of(settings, 0, job.custom), hyperparameters_of(settings)
    first = np.int32(0)
    try:
        with jax.set_mesh(None):
            member = jax.eval_shape(
                partial(init_member, structure), hyper, rows, np.uint32(0), first
            )
            advance = jax.jit(partial(advance_member, structure))
            text = advance.lower(hyper, rows, np.ones(1, np.int32), first, first, member).as_text()
    except Exception as error:
        raise NelcError(
            f"The given rule or optimizer cannot take a step: {type(error).__name__}: {error}\n"
            "A rule maps (key, params, state, batch) to (state, kernels.Estimate). Its state is "
            f"that of the gradient {settings.gradient}, unless it is a kernels.GradientRule. An "
            "optimiser gets the gradient, the parameters and the loss's value, and no more."
        ) from error
    libraries = code_digest(), optax.__version__, platform(), jax.config.values["jax_enable_x64"]
    texts = {"state": repr(jax.tree.leaves(member)), "program": text, "libraries": repr(libraries)}
    return marks | {name: hashlib.sha256(own.encode()).hexdigest() for name, own in texts.items()}


def check_same(job: Job, stored: dict[str, str], has_begun: bool) -> None:
    """Refuse to go on with other objects than those that the run began with."""
    given = {name for name in _OBJECTS if getattr(job.custom, name) is not None}
    needed = stored.keys() & set(_OBJECTS)
    if missing := sorted(needed - given - ({"init"} if has_begun else set())):
        raise NelcError(
            f"This run has its own {' and '.join(missing)}, which a folder does not hold. Resume "
            f"it in Python, as nelc.resume(path, {', '.join(f'{name}=...' for name in missing)})."
        )
    if extra := sorted(given - needed):
        raise NelcError(
            f"This run began without its own {extra[0]}. To change it, train with init=this run."
        )
    marks = fingerprints(job)
    if marks.get("libraries") != stored.get("libraries"):
        del marks["program"]  # Other versions write the same program differently.
    if any(marks[name] != stored[name] for name in marks.keys() - {"libraries"}):
        raise NelcError(
            f"The given {' or '.join(sorted(given))} is not what this run began with. To go on "
            "with another, train with init=this run."
        )
