"""Results in, matplotlib figures out. No figure touches pyplot's global state.

A figure shows itself in a notebook, and `figure.savefig(path)` writes it.
"""

from nelc_jax.plots.currents import cycles, flow
from nelc_jax.plots.ensemble_summary import ensemble
from nelc_jax.plots.files import save_report
from nelc_jax.plots.member_sheet import member, trajectory
from nelc_jax.plots.recording import arrow, leads
from nelc_jax.plots.sample_quality import moments, samples
from nelc_jax.plots.strongest_units import units
from nelc_jax.plots.sweeps import birth, sweep

__all__ = [
    "arrow",
    "birth",
    "cycles",
    "ensemble",
    "flow",
    "leads",
    "member",
    "moments",
    "samples",
    "save_report",
    "sweep",
    "trajectory",
    "units",
]
