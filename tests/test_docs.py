"""The examples of the README, the manual and the docstrings run as written."""

import doctest
import importlib
import inspect
import pkgutil
import re
from dataclasses import fields
from functools import partial
from pathlib import Path

import jax
import numpy as np
import optax
import pytest

import nelc_jax as nelc
from nelc_jax.diagnostics.results import MemberReport
from tests.commands import succeed

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize(
    "page",
    list(filter(examples, PAGES)),
    ids=lambda page: page.name,
)
@pytest.mark.slow
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    # Adam, which an example uses, is not written for strict promotion.
    with jax.numpy_dtype_promotion("standard"):
        for example in examples(page):
            exec(example, names)
    assert names["nelc"] is nelc


@pytest.mark.slow
def test_the_tutorials_commands_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = ROOT / "docs" / "tutorial.md"
    exec(examples(page)[0], {})
    for command in re.findall(r"^nelc (.*)", page.read_text(encoding="utf-8"), re.MULTILINE):
        succeed(*command.split(), *["--hidden", 3, "--epochs", 50] * command.startswith("train"))
    given, filled = (Path(name).read_text().splitlines() for name in ("birds.csv", "filled.csv"))
    assert filled[0] == given[0] and ",," in "".join(given) and ",," not in "".join(filled)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::nelc_jax.NelcWarning")
def test_docstring_examples(small_report, tmp_path, monkeypatch):
    """They may use the names that the reference's first lines introduce."""
    monkeypatch.chdir(tmp_path)
    recording = nelc.load_data(small_report.data, ordered=True)
    run = nelc.train(recording, nelc.Settings(models=1, hidden=3, epochs=5), holdout=0.3)
    given = {"nelc": nelc, "np": np, "jax": jax, "jnp": jax.numpy, "optax": optax}
    given |= {"report": small_report, "recording_report": nelc.analyze(run)}
    names = [module.name for module in pkgutil.walk_packages(nelc.__path__, "nelc_jax.")]
    results = [doctest.testmod(importlib.import_module(name), extraglobs=given) for name in names]
    assert sum(result.failed for result in results) == 0
    assert sum(result.attempted for result in results) > 100


def test_each_public_function_explains_its_arguments_and_has_an_example():
    for module in (nelc, nelc.kernels, nelc.markov, nelc.plots):
        for function in filter(inspect.isfunction, map(partial(getattr, module), module.__all__)):
            described = re.findall(r"^    (\w+): ", inspect.getdoc(function), re.MULTILINE)
            assert set(inspect.signature(function).parameters) <= set(described), function
            assert ">>> " in function.__doc__, function


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text("utf-8")):
        target = page.parent / (name or page.name)
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]


def test_every_setting_and_result_is_in_the_manual():
    commands, estimators = (
        (ROOT / "docs" / name).read_text(encoding="utf-8")
        for name in ("command-line.md", "results.md")
    )
    flags = [f"`--{field.name.replace('_', '-')}`" for field in fields(nelc.Settings)]
    assert [flag for flag in flags if flag not in commands] == []
    names = [
        field.name.removesuffix("_stderr").removeprefix("test_") for field in fields(MemberReport)
    ]
    assert [name for name in names if f"`{name}" not in estimators] == []
