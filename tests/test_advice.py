"""Advice names only what its caller has, and following it works."""

import ast
import inspect
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import nelc_jax as nelc
from nelc_jax.errors import advising, reword
from nelc_jax.estimator import LatentCycleModel

QUICK = nelc.Settings(models=1, hidden=2, epochs=1, monitor_every=0)
WORDS = pd.DataFrame(np.random.default_rng(0).choice(["low", "mid", "high"], (60, 3))).add_prefix(
    "q"
)
RARE = WORDS.copy()
RARE.loc[0, "q0"] = "rare (1)"
BITS = (WORDS == "low").astype(int)
pytestmark = pytest.mark.filterwarnings("ignore::nelc_jax.NelcWarning")


def message_of(function, *arguments):
    with pytest.raises(nelc.NelcError) as caught:
        function(*arguments)
    assert "--" not in str(caught.value)
    return str(caught.value)


def first_advised_reading(message, source):
    advice = re.search(r"nelc\.load_data.*?(?=, or |\. |$)", message.replace("...", "…"))[0]
    keywords = re.findall(r"load_data\(…, (\w+)=('[^']*'|[^)]*)\)", advice)
    return nelc.load_data(source, **{name: ast.literal_eval(value) for name, value in keywords})


@pytest.mark.parametrize("function", [nelc.score, nelc.analyze, nelc.impute, nelc.features])
def test_functions_send_their_caller_to_load_data(function):
    run = nelc.train(nelc.load_data(WORDS, categorical=True), QUICK)
    mended = first_advised_reading(message_of(function, run, RARE), RARE)
    assert mended.missing == 1
    function(run, mended)


@pytest.mark.parametrize("function", [lambda rows: nelc.train(rows, QUICK), nelc.compare])
def test_a_column_that_is_not_data_is_dropped_as_advised(function):
    frame = BITS.assign(**{"age (years)": np.arange(300, 360)})
    samples = [BITS] * (function is nelc.compare)
    mended = first_advised_reading(message_of(function, frame, *samples), frame)
    assert mended.column_names == ("q0", "q1", "q2")
    function(mended, *samples)


def test_the_estimator_gives_remedies_of_its_own():
    model = LatentCycleModel(2, preset="paper", n_iter=1, random_state=0).fit(WORDS)
    message = message_of(model.score, RARE)
    assert "'rare (1)'" in message and "to NaN" in message and "pandas categorical" in message
    assert np.isfinite(model.score(RARE.replace("rare (1)", np.nan)))
    listed = WORDS.astype(pd.CategoricalDtype(["low", "mid", "high", "rare (1)"]))
    assert np.isfinite(model.fit(listed).score(RARE))
    message = message_of(model.fit, BITS.assign(age=np.arange(300, 360)))
    assert set(re.findall(r"(\w+)=", message)) == {"threshold", "categorical"}
    assert "Leave out of X" in message


def test_every_option_in_a_message_is_reworded_for_every_caller():
    texts = [
        "".join(of.value if isinstance(of, ast.Constant) else "drop" for of in parts)
        for path in (Path(nelc.__file__).parent / "data").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        for parts in [node.values if isinstance(node, ast.JoinedStr) else [node]]
        if isinstance(node, ast.JoinedStr) or isinstance(getattr(node, "value", 0), str)
    ]
    advice = [text for text in texts if re.search(r"`\w+=.*`", text)]
    assert len(advice) > 30
    for text in advice:
        with advising("function"):
            message = reword(text)
        assert not re.search(r"`\w+=.*`", message)
        with advising("command"):
            assert "--" in reword(text) and "=" not in reword(text)
        keywords = set(re.findall(r"load_data\(\.\.\., (\w+)=", message))
        assert keywords and keywords <= set(inspect.signature(nelc.load_data).parameters)
        with advising("estimator"):
            named = set(re.findall(r"(\w+)=", reword(f"The cause. If so: {text}")))
        assert named <= set(LatentCycleModel().get_params()), text


def test_a_summary_speaks_of_settings_in_python_and_of_flags_in_the_command(small_run):
    assert "Settings(preset='best')" in nelc.analyze(small_run).summary[0]
    with advising("command"):
        summary = " ".join(nelc.analyze(small_run).summary)
    assert "--preset best" in summary and "--holdout 0.1" in summary and "=" not in summary


def test_warnings_come_from_the_callers_line():
    with pytest.warns(nelc.NelcWarning, match="missing") as caught:
        nelc.train(BITS.mask(WORDS == "mid"), QUICK)
    assert caught[0].filename == __file__
