"""report.html, and the figures for users' own data."""

import io
import re
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from markupsafe import escape
from matplotlib.quiver import Quiver
from PIL import Image

import nelc_jax as nelc
from nelc_jax.plots import strongest_units
from nelc_jax.plots.files import write_page
from nelc_jax.plots.style import new_figure
from tests.reference import Enumerated, cycling_model, random_params

pytestmark = pytest.mark.filterwarnings(
    "ignore::nelc_jax.NelcWarning", "error:constrained_layout not applied", "error:Glyph"
)


def tags_in(page):
    tags, parser = [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.feed(page)
    return tags


def test_the_page_is_small_self_contained_and_keeps_text_as_text(small_report, tmp_path):
    text = '<script>{{ 7 * 7 }}"</script>'
    data = replace(small_report.data, source=f"{text[:8]}.csv", notices=(text * 10**4,))
    member = small_report.members[0]
    member = replace(member, main_cycle=["<b>", "<b>"], main_cycle_share=0.9)
    report = replace(small_report, data=data, members=[member])
    noise = io.BytesIO()
    Image.fromarray(np.random.default_rng(0).integers(0, 256, (1000, 1000, 3), np.uint8)).save(
        noise, "png"
    )
    write_page(
        report,
        tmp_path / "page.html",
        dict.fromkeys(("units", "flow", "samples"), noise.getvalue()),
    )
    page = (tmp_path / "page.html").read_text("utf-8")
    tags = tags_in(page)
    assert len(page) < 5e6 and not {"script", "b"} & {tag for tag, _ in tags}
    addresses = [of[name] for _, of in tags for name in ("src", "href") if name in of]
    assert len(addresses) == 4 and all(address.startswith("data:") for address in addresses)
    parts = (
        escape(report.summary[0]),
        "&lt;b&gt; &lt;-&gt; &lt;b&gt; 90%</td>",
        "<img",
        "{{ 7 * 7 }}",
    )
    places = [page.index(part) for part in parts]
    assert places == sorted(places)


def test_tables_show_the_columns_that_a_unit_moves_by_name():
    params = cycling_model(decoder=4, encoder=2)
    names = [f"${column}$" for column in range(12)]
    report = nelc.analyze(params, pd.DataFrame(Enumerated(params).draw(200), columns=names))
    for axes in nelc.plots.units(report).axes:
        unit = int(re.search(r"unit (\d)", axes.get_title())[1])
        shown = sorted(label.get_text().replace("\\", "") for label in axes.get_yticklabels())
        assert shown == sorted(names[4 * unit : 4 * unit + 4])
        assert [bar.get_width() for bar in axes.patches] == pytest.approx([np.tanh(2)] * 4)

    projection = report.sample_quality._quality.projection
    corners = projection.of_rows(np.repeat(np.eye(3, dtype=np.uint8), 4, axis=1))[:, :2]
    (field,) = nelc.plots.flow(report).axes[1].findobj(Quiver)
    turning = (field.X * field.V - field.Y * field.U).sum()
    assert np.sign(turning) == np.sign(np.linalg.det(corners[:2]))


def test_a_chain_in_equilibrium_shows_no_current():
    params = random_params(0, tied=True)
    figure = nelc.plots.flow(nelc.analyze(params, Enumerated(params).draw(200)))
    assert figure.axes[1].get_title().startswith("No net current")


def test_a_logo_stacks_each_letter_to_its_height():
    axes = new_figure(4, 2).subplots()
    strongest_units._draw_logo(axes, np.array([[0.1, 0.3, -0.4], [0, 0, 0]]), tuple("-AW"))
    boxes = [path.get_extents() for path in axes.collections[0].get_paths()]
    np.testing.assert_allclose(
        [box.intervaly for box in boxes], [(0, 0.1), (0.1, 0.4), (-0.4, 0)], atol=1e-9
    )
