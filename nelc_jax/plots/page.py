"""A report as one HTML page that needs no other file and no network."""

import base64
import io
from collections.abc import Mapping
from pathlib import Path

import jinja2
from PIL import Image

from nelc_jax.reports.results import Report
from nelc_jax.reports.tables import printable
from nelc_jax.runs.files import replacing
from nelc_jax.runs.run import command_that_repeats, expected_rows

_MOST_PICTURE_BYTES, _MOST_MEMBERS, _LONGEST_TEXT = 3_000_000, 100, 2000
_LEGENDS = {
    "phases": (
        "The recording's phases and currents",
        "Phases are groups of like rows, found without regard to their order. Arrows show the net "
        "currents of over three standard errors; in equilibrium there would be none.",
    ),
    "arrow": (
        "The arrow of time",
        "By how many nats each held-out step is likelier as it was recorded than reversed.",
    ),
    "leads": (
        "Who leads, and for how long it matters",
        "The model remembers one step, so correlations that last longer in the recording show "
        "stimuli or hidden variables.",
    ),
    "samples": (
        "Samples beside real rows",
        "Both lie on the real rows' principal axes, with their histograms at the sides. A good "
        "model's samples cover the same ground, and have the same spectrum.",
    ),
    "flow": (
        "What the chain does",
        "Its path, and the net currents that a chain in equilibrium would lack. They belong to the "
        "model's sampler, and not to the order of the rows.",
    ),
    "units": (
        "The units that matter most",
        "How the probability of each variable changes when one hidden unit turns on.",
    ),
    "moments": ("Means and pairs", "A perfect model lies on the diagonal, up to sampling noise."),
    "cycles": ("Currents and cycles", "Arrows are as wide as the net current."),
    "trajectory": ("Steps of the chain", "The hidden units, and what they draw."),
    "member": ("One member", "Its weights, its biases and a stretch of its chain."),
    "member_high_sigma": ("A member far from equilibrium", "Picked for contrast; not typical."),
    "member_low_sigma": ("A member nearer to equilibrium", "Picked for contrast; not typical."),
    "ensemble": ("The ensemble", "Each curve or dot is one member. The curves are rough values."),
}


def write_page(report: Report, path: Path, pictures: Mapping[str, bytes]) -> None:
    """`pictures` are the PNG files of the report's figures, by name."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("nelc_jax.plots"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=_as_text,
        trim_blocks=True,
    )
    room = _MOST_PICTURE_BYTES // max(len(pictures), 1)
    is_crowded = sum(map(len, pictures.values())) > _MOST_PICTURE_BYTES
    figures = [
        (*_LEGENDS[name], _address(pictures[name], room if is_crowded else len(pictures[name])))
        for name in _LEGENDS
        if name in pictures
    ]
    data, ((title, members), *tables) = report.data, report._tables()
    if (hidden := len(report.members) - _MOST_MEMBERS) > 0:
        members = members._replace(
            rows=[*members.rows[:_MOST_MEMBERS], *members.rows[len(report.members) :]],
            footnotes=[*members.footnotes, f"summary.json has the other {hidden:,} members."],
        )
    page = environment.get_template("report.html").render(
        title=Path(data.source).name if data else "A model",
        rows=data.rows if data else None,
        columns=expected_rows(report.run).columns,
        members=len(report.members),
        hidden=report.run.params.w.shape[2],
        sentences=report.summary,
        warnings=report.warnings,
        tables=[(title, members), *tables],
        figures=figures,
        notices=data.notices[:_MOST_MEMBERS] if data else (),
        command=command_that_repeats(report.run),
    )
    with replacing(path) as partial:
        partial.write_text(page, encoding="utf-8")


def _as_text(value: object) -> str:
    text = str(value)
    if isinstance(value, _Address):
        return text
    return printable(text if len(text) <= _LONGEST_TEXT else text[:_LONGEST_TEXT] + "...")


class _Address(str):
    """Unlike users' text, it is never cut short."""


def _address(png: bytes, room: int) -> _Address:
    content, kind, image = png, "png", Image.open(io.BytesIO(png))
    while len(content) > room:
        buffer, kind = io.BytesIO(), "jpeg"
        image.convert("RGB").save(buffer, kind, quality=85)
        content = buffer.getvalue()
        image.thumbnail((image.width * 3 // 4, image.height * 3 // 4))
    return _Address(f"data:image/{kind};base64,{base64.b64encode(content).decode()}")
