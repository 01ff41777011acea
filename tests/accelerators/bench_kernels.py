"""Kernels, cycles and arithmetic of one training step, by a chip's own compiler.

make bench-accelerators [CHIP=h100|a100|tpu] [ARGS=FOLDER]

FOLDER holds `best` on MNIST, and is trained if need be. The turns of the sweeps depend on the
model, so they are counted by running an accelerator's plan on the CPU, from its last checkpoint.
"""

import math
import sys
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from unittest.mock import patch

import jax
import numpy as np

import nelc_jax as nelc
from experiments.benchmarks.baselines import textbook_program
from experiments.check_device.plans import plain_forms
from experiments.common import markdown
from nelc_jax.inference.annealer import Annealer
from nelc_jax.inference.steady_state import SteadyState
from nelc_jax.models.sweep import WINDOW
from nelc_jax.runs.checkpoints import load_checkpoint
from nelc_jax.training.batches import training_rows
from nelc_jax.training.ensemble import Ensemble, Job, compiled_advance
from nelc_jax.training.member import advance_member, hyperparameters_of, init_member, structure_of
from tests.accelerators.cases import planned
from tests.accelerators.compilers import (
    CHIP,
    as_on_the_chip,
    compiled_step,
    mesh_of,
    outer_loop,
    shapes_on,
)

STEPS, TEMPERATURES, ROWS = 8, 16, 256
_MOVES = "broadcast reshape transpose squeeze slice gather concatenate pad convert copy iota"


@contextmanager
def counted_turns():
    """Of the windows' loop, which side by side lasts as long as its slowest row."""
    turns, loop = [], jax.lax.while_loop

    def counting(goes_on, body, start):
        def noted(carry):
            jax.debug.callback(lambda: turns.append(1))
            return body(carry)

        return loop(goes_on, noted, start)

    with as_on_the_chip(), patch("jax.lax.while_loop", counting):
        yield turns
        jax.effects_barrier()
    compiled_advance.cache_clear()


def operations(program, turns):
    """Two for each term of a product, and one for each element of any other arithmetic."""
    total = 0
    for step in program.eqns:
        name, inner = (
            step.primitive.name,
            [of for of in jax.tree.leaves(step.params) if hasattr(of, "eqns")],
        )
        size = max([0, *(math.prod(of.aval.shape) for of in (*step.invars, *step.outvars))])
        if name == "while":
            total += turns[0] * operations(step.params["body_jaxpr"], turns[1:] or [0])
        elif inner:  # The one condition is met once in 16 steps, and is left out everywhere.
            total += (name != "cond") * step.params.get("length", 1) * operations(inner[0], turns)
        elif name == "dot_general":
            summed = [
                step.invars[0].aval.shape[at] for at in step.params["dimension_numbers"][0][0]
            ]
            total += 2 * math.prod(summed) * math.prod(step.outvars[0].aval.shape)
        elif not any(word in name for word in (*_MOVES.split(), "scatter")):
            total += size
    return total


def cost(compiled, turns):
    """CUDA kernels or TPU cycles. `turns` has those of the nested loops, from the outermost."""

    def total(loop, turns):
        # In the plain sweep, the loop around another redoes rows that overflow, which is rare.
        inner = [child for child in loop.inner if bool(child.inner) == (len(turns) > 1)]
        if turns and not inner:
            raise RuntimeError("The program's loops are not nested as the turns assume.")
        own = loop.cycles if CHIP == "tpu" else loop.kernels
        return own + sum(turns[0] * total(child, turns[1:]) for child in inner)

    return f"{total(outer_loop(compiled), turns):,.0f}"


def step_row(case, turns, open_turns):
    settings, data = planned(case)
    rows = training_rows(data, settings.past, settings.folds)
    with as_on_the_chip():
        run = structure_of(settings), hyperparameters_of(settings)
        member = jax.eval_shape(partial(init_member, *run, rows, 0), 0)
        advance = partial(advance_member, *run)
        program = jax.make_jaxpr(advance)(rows, np.zeros(64, np.int32), *np.int32([0, 1]), member)
    work = settings.models * operations(program, [1, open_turns])
    return cost(compiled_step(settings, data), turns), f"{work / 1e9:.2f}"


def textbook_row():
    function, arguments = textbook_program(planned("paper")[1].bits, 30, 1)
    shapes = jax.tree.map(lambda of: jax.ShapeDtypeStruct(of.shape, of.dtype), arguments)
    compiled = function.lower(*shapes_on(mesh_of("members"), None, shapes)).compile()
    return cost(compiled, [40]), f"{operations(jax.make_jaxpr(function)(*shapes), [0]) / 30e9:.2f}"


def main(folder):
    settings, data = planned("best")
    if not (folder / "params.npz").exists():
        nelc.train(data, nelc.Settings(preset="best", balance=False, monitor_every=0), out=folder)
    run, checkpoint = nelc.open_run(folder), load_checkpoint(folder / "checkpoints")
    with counted_turns() as turns:
        ensemble = Ensemble(Job((run.settings,), data), np.arange(len(run)))
        ensemble.restore(checkpoint.arrays, checkpoint.step - STEPS)
        ensemble.advance(checkpoint.step)
    windows = -(-settings.hidden // WINDOW)
    each = len(turns) / (STEPS * settings.sweeps * windows)
    table = [["the paper's 30 models, textbook JAX", *textbook_row()]]
    with plain_forms():
        table.append(["the same, our plain chain", *step_row("paper", [40], 0)])
        plain = step_row("best", [settings.sweeps, settings.hidden], 0)
    table.append(["the same, by maps", *step_row("paper", [], 0)])
    table.append(["`best` on MNIST, the plain sweep", *plain])
    table.append(
        ["the same, by windows", *step_row("best", [settings.sweeps, windows, each], each)]
    )
    unit = "TPU cycles" if CHIP == "tpu" else "CUDA kernels"
    print(markdown(["one training step", unit, "operations, billions"], table))

    annealer, rows = (
        Annealer(SteadyState(run.member(0), 0)),
        nelc.load_data("mnist-test").bits[:ROWS],
    )
    with counted_turns() as turns:
        annealer.forwards(rows, TEMPERATURES)
    # The state is swept at every temperature, and the two layers before it at every fourth.
    units = settings.hidden + (settings.hidden + data.columns) / 4
    table = [
        ["training", settings.hidden, f"{each * windows:.0f}"],
        [f"annealing {ROWS} rows", f"{units:.0f}", f"{len(turns) / TEMPERATURES:.0f}"],
    ]
    print(
        markdown(
            ["turns of the innermost loop, a sweep or a temperature", "plain", "by windows"], table
        )
    )


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "results/accelerators/mnist"))
