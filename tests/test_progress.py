import io
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import nelc_jax as nelc
from nelc_jax import Settings, progress
from nelc_jax.parallel.jit import MemberProgram
from nelc_jax.runs.train import _progress


class Terminal(io.StringIO):
    def isatty(self):
        return True

    def wait_for(self, text):
        for _ in range(3000):
            if text in self.getvalue():
                return
            time.sleep(0.01)
        pytest.fail(f"{text!r} was never shown")


@pytest.fixture
def terminal(monkeypatch):
    def attach(patience, stream=None):
        stream = Terminal() if stream is None else stream
        monkeypatch.setenv("TERM", "xterm")
        monkeypatch.setattr("sys.stderr", stream)
        monkeypatch.setattr(progress, "_PATIENCE", patience)
        return stream

    return attach


def test_threads_share_a_bar(terminal):
    screen = terminal(0)

    def work(done):
        with progress.progress_bar("Counting", 10) as advance:
            advance(done)
            screen.wait_for("35%")

    list(ThreadPoolExecutor(2).map(work, [3, 4]))
    assert "Counting" in screen.getvalue() and not progress._shown


@pytest.mark.parametrize(("patience", "stream"), [(600, Terminal), (0, io.StringIO)])
def test_quick_work_and_files_get_no_bar(terminal, patience, stream):
    screen = terminal(patience, stream())
    with progress.progress_bar("Counting", 10):
        time.sleep(0.2)
    assert screen.getvalue() == ""


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (nelc.analyze, "Measuring"),
        (nelc.score, "Scoring"),
        (nelc.impute, "Imputing"),
        (nelc.features, "Finding features"),
    ],
)
def test_slow_questions_show_progress(terminal, monkeypatch, small_run, call, words):
    screen, run = terminal(0), MemberProgram.jitted
    monkeypatch.setattr(
        MemberProgram, "jitted", lambda *given: screen.wait_for(words) or run(*given)
    )
    rows = small_run.data.bits[:40].astype(float)
    rows[0, 0] = np.nan
    call(small_run, rows, seed=len(words))
    assert words in screen.getvalue()


def test_only_a_long_run_is_announced_and_only_once(capsys):
    def said(settings, pace, monitoring=0.0):
        with _progress(settings, 0) as advanced:
            for call in ((1, 9.0, 0), (1, 3 * pace, 0), (28, pace, monitoring), (100, 2 * pace, 0)):
                advanced(*call)
        return capsys.readouterr().err

    assert said(Settings(), 0.002) == said(Settings(monitor_every=0), 0.01) == ""
    assert said(Settings(epochs=4000, monitor_every=0), 0.01) == (
        "Training will take about 20 minutes.\n"
    )
    # 3,600 steps and 12 monitorings.
    assert said(Settings(balance=True), 0.01, 17.0) == (
        "Training will take about 4 minutes, before balancing.\n"
    )
