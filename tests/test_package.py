"""The public surface, and the direction of imports."""

import inspect
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import nelc_jax as nelc
import nelc_jax.estimator

ROOT = Path(__file__).parents[1]
# Each folder imports only from those before it.
LAYERS = [
    "parallel",
    "markov",
    "models",
    "io",
    "data",
    "training",
    "inference",
    "diagnostics",
    "runs",
    "answers",
    "reports",
    "plots",
    "sweeps",
    "cli",
]


def imported_packages(*paths):
    source = "".join(path.read_text(encoding="utf-8") for path in paths)
    return set(re.findall(r"(?:from|import) nelc_jax\.(\w+)", source))


def test_imports_flow_one_way():
    for place, package in enumerate(LAYERS):
        used = imported_packages(*(ROOT / "nelc_jax" / package).rglob("*.py"))
        assert not used & set(LAYERS[place + 1 :]), package


def test_reading_and_markov_chains_need_no_jax():
    program = """
import sys, nelc_jax as nelc
nelc.load_data("mnist-012"), nelc.markov.entropy_production([[1.0]])
assert "jax" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_experiments_use_the_public_api_alone():
    """The check of a device is the exception, since it compares the forms behind that API."""
    for path in (ROOT / "experiments").rglob("*.py"):
        if path.parent.name != "check_device":
            assert imported_packages(path) <= {"kernels", "markov", "plots"}, path


def public_surface():
    for module in (nelc, nelc.kernels, nelc.markov, nelc.plots, nelc_jax.estimator):
        for name in module.__all__:
            item = getattr(module, name)
            takes_arguments = callable(item) and name not in ("NelcError", "NelcWarning")
            arguments = inspect.signature(item).parameters if takes_arguments else ()
            public = " ".join(argument for argument in arguments if not argument.startswith("_"))
            yield f"{module.__name__}.{name} {public}".strip()


def test_the_public_surface_changes_only_on_purpose():
    """public_surface.txt is a snapshot. Change it together with CHANGELOG.md."""
    assert (
        list(public_surface()) == (ROOT / "tests" / "public_surface.txt").read_text().splitlines()
    )


def test_importing_changes_no_global_setting():
    program = """
import os, jax, matplotlib, numpy
def state():
    return dict(os.environ), dict(jax.config.values), str(matplotlib.rcParams), numpy.geterr()
before = state()
from nelc_jax import *
after = state()
assert all(after[1][name] == value for name, value in before[1].items())
assert (before[0], *before[2:]) == (after[0], *after[2:])
jax.config.update("jax_num_cpu_devices", 3)  # fails if a backend has started
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_no_modules_import_each_other():
    paths = (ROOT / "nelc_jax").rglob("*.py")
    modules = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in paths}
    imports = {
        name: re.findall(r"(?m)^ *from (nelc_jax[\w.]+) import", path.read_text(encoding="utf-8"))
        for name, path in modules.items()
    }
    assert set(TopologicalSorter(imports).static_order()) >= set(modules)
