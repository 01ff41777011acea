"""Binary latent-variable models whose Markov chain learns to cycle out of equilibrium.

The public API is the names in `__all__` here and in `kernels`, `markov`, `plots` and
`estimator`. They load on first use, so importing the package starts nothing and changes nothing.
"""

from importlib import import_module, metadata
from typing import TYPE_CHECKING, Any

from nelc_jax.errors import NelcError, NelcWarning

if TYPE_CHECKING:
    from nelc_jax import kernels, markov, plots
    from nelc_jax.answers.asking import features, impute, sample
    from nelc_jax.data import Dataset, load_data
    from nelc_jax.models.params import Params
    from nelc_jax.parallel.devices import use_all_cores
    from nelc_jax.reports.analyze import analyze, score
    from nelc_jax.reports.comparison import Comparison, compare
    from nelc_jax.reports.report import Report, Scores
    from nelc_jax.reports.sweep import Sweep
    from nelc_jax.runs.run import Run, open_run
    from nelc_jax.runs.train import resume, train
    from nelc_jax.sweeps.sweep import sweep
    from nelc_jax.training.settings import Settings

__all__ = [
    "Comparison",
    "Dataset",
    "NelcError",
    "NelcWarning",
    "Params",
    "Report",
    "Run",
    "Scores",
    "Settings",
    "Sweep",
    "analyze",
    "compare",
    "features",
    "impute",
    "kernels",
    "load_data",
    "markov",
    "open_run",
    "plots",
    "resume",
    "sample",
    "score",
    "sweep",
    "train",
    "use_all_cores",
]

_HOMES = {
    "data": ("Dataset", "load_data"),
    "models.params": ("Params",),
    "answers.asking": ("features", "impute", "sample"),
    "reports.comparison": ("Comparison", "compare"),
    "reports.analyze": ("analyze", "score"),
    "reports.report": ("Report", "Scores"),
    "runs.run": ("Run", "open_run"),
    "runs.train": ("resume", "train"),
    "reports.sweep": ("Sweep",),
    "sweeps.sweep": ("sweep",),
    "parallel.devices": ("use_all_cores",),
    "training.settings": ("Settings",),
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return metadata.version("nelc-jax")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    if name in __all__:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
