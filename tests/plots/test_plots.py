import numpy as np
import pytest
from matplotlib.patches import FancyArrowPatch
from matplotlib.text import Text
from matplotlib.transforms import Bbox

import nelc_jax as nelc
from nelc_jax.plots.files import write_figures
from nelc_jax.plots.style import literals
from tests.reference import random_params, stack, with_idle_units

pytestmark = pytest.mark.filterwarnings(
    "ignore::nelc_jax.NelcWarning", "error:constrained_layout not applied", "error:Glyph"
)


def test_the_ensemble_figure_plots_the_reports_numbers(small_report):
    panels = {axes.get_title("left"): axes for axes in nelc.plots.ensemble(small_report).axes}
    points = panels["(e)"].collections[-1].get_offsets()
    np.testing.assert_array_equal(points[:, 0], small_report.values("entropy_production"))
    np.testing.assert_array_equal(points[:, 1], small_report.values("mean_diagonal"))
    assert panels["(a)"].lines[0].get_xdata().tolist() == [1, 10, 20, 30]


def test_the_widest_arrow_is_the_largest_current(small_report):
    figure = nelc.plots.cycles(small_report, 0)
    assert figure.findobj(FancyArrowPatch)
    assert f"{small_report.members[0].currents.max():.2g} / step" in figure.axes[0].get_title()
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_labels_stay_text(small_run, tmp_path):
    names = np.array([r"$\nope{$", "[bold]<i>", "\x1b[31m猫"])
    data = nelc.load_data(small_run.data.bits, labels=names[small_run.data.labels])
    report = nelc.analyze(small_run, data)
    write_figures(report, tmp_path)
    assert r"\$\nope{\$" in {text.get_text() for text in nelc.plots.member(report).findobj(Text)}
    assert "[bold]<i>" in repr(report) and "\x1b" not in repr(report)
    assert "<i>" not in report._repr_html_()


def images(labels, height=2):
    rows = np.random.default_rng(0).integers(0, 2, (30, height, 4))
    return nelc.load_data(rows, labels=np.arange(30) % 3 if labels else None)


@pytest.mark.parametrize(
    ("params", "data", "expected"),
    [
        (random_params(0, tied=True), images(True), "cycles ensemble member moments"),
        pytest.param(
            random_params(0, 12, 9),
            images(True, 3),
            "cycles ensemble member moments trajectory",
            marks=pytest.mark.optimised,
        ),
        pytest.param(
            with_idle_units(random_params(0, 12), 9),
            None,
            "cycles ensemble member trajectory",
            marks=pytest.mark.slow,
        ),
        (
            stack([random_params(0), random_params(1)]),
            images(False),
            "cycles ensemble member_high_sigma member_low_sigma moments",
        ),
        (
            with_idle_units(random_params(0, 40), 30),
            images(True, 10).bits,
            "ensemble flow moments samples units",
        ),
    ],
    ids=["rbm", "large", "large without data", "unlabelled", "beyond the paper"],
)
def test_each_kind_of_model_gets_its_figures(tmp_path, careless_annealing, params, data, expected):
    write_figures(nelc.analyze(params, data), tmp_path)
    assert sorted(path.stem for path in tmp_path.glob("*.png")) == expected.split()


@pytest.mark.parametrize("seed", range(30))
def test_shortened_labels_stay_different(seed):
    rng = np.random.default_rng(seed)
    parts = ["stimulus_tone_", "low", "high", "_left_hemisphere", "1", "2", "..."]
    labels = {"".join(rng.choice(parts, rng.integers(1, 5))) for _ in range(8)}
    shown = set(literals(list(labels)).values())
    assert len(shown) == len(labels) and max(map(len, shown)) < 20


def test_labels_keep_the_part_that_differs():
    assert (
        literals(["stimulus_tone_low", "stimulus_tone_mid"])["stimulus_tone_low"]
        == "...us_tone_low"
    )
    middle = literals([f"a_long_experiment_{day}_with_a_long_ending" for day in "12"])
    assert list(middle.values()) == ["...1_with_a_lo...", "...2_with_a_lo..."]


@pytest.mark.parametrize("shape", [(2, 12), (8, 3)])
def test_images_keep_their_proportions(small_run, shape):
    report = nelc.analyze(small_run, nelc.load_data(small_run.data, image_shape=shape))
    for figure in (nelc.plots.cycles(report), nelc.plots.trajectory(report)):
        left, right, bottom, top = figure.axes[0].images[-1].get_extent()
        assert abs((right - left) / (top - bottom)) == pytest.approx(shape[1] / shape[0])


@pytest.mark.parametrize("shape", [(2, 12), (12, 2)])
def test_long_labels_overprint_nothing(small_run, shape):
    labels = np.array(["stimulus_tone_low", "stimulus_tone_mid", "stimulus_tone_high"])
    data = nelc.load_data(small_run.data, labels=labels[small_run.data.labels], image_shape=shape)
    report = nelc.analyze(small_run, data)
    graph, sheet = nelc.plots.cycles(report), nelc.plots.member(report)
    for figure, texts in (
        (graph, [*graph.texts, graph.axes[0].title]),
        (sheet, sheet.subfigs[1].axes[0].texts),
    ):
        figure.draw_without_rendering()
        boxes = [text.get_window_extent() for text in texts]
        assert len(boxes) > 1 and not any(map(Bbox.overlaps, boxes, boxes[1:]))
