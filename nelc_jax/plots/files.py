"""Writing a report's figures as files and as one HTML page, and samples as pictures."""

import base64
import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import jinja2
import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from nelc_jax.data import Dataset
from nelc_jax.errors import NelcError
from nelc_jax.io.notes import counted
from nelc_jax.plots.currents import cycles, flow
from nelc_jax.plots.ensemble_summary import ensemble, has_panels
from nelc_jax.plots.member_sheet import member as member_sheet
from nelc_jax.plots.member_sheet import trajectory
from nelc_jax.plots.recording import arrow, leads
from nelc_jax.plots.sample_quality import moments, samples
from nelc_jax.plots.strongest_units import units
from nelc_jax.plots.style import image_shape_of, mosaic
from nelc_jax.plots.sweeps import birth, roomy_panel
from nelc_jax.plots.sweeps import sweep as sweep_figure
from nelc_jax.progress import progress_bar
from nelc_jax.reports.report import Report
from nelc_jax.reports.sweep import Sweep
from nelc_jax.reports.tables import printable
from nelc_jax.runs.files import replacing
from nelc_jax.runs.run import command_that_repeats, expected_rows

_NO_VARIANCE = 1e-6

_MOST_PICTURE_BYTES = 3_000_000
_MOST_MEMBERS = 100
_LONGEST_TEXT = 2000
_LEGENDS = {
    "phases": (
        "The recording's phases and currents",
        "Phases are the rows' own states, clusters of like rows, or sectors of the plane in which "
        "the recording turns. Arrows show the net currents of over three standard errors; in "
        "equilibrium there would be none.",
    ),
    "arrow": (
        "The arrow of time",
        "By how many nats each held-out step is likelier as it was recorded than reversed.",
    ),
    "leads": (
        "Who leads, and for how long it matters",
        "Correlations that last longer in the recording than in the model show stimuli or hidden "
        "variables.",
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
    "birth": ("The snapshots", "Each thin line is one member, and the bold one is their median."),
    "ensemble": ("The ensemble", "Each curve or dot is one member. The curves are rough values."),
}

_MOST_PICTURES = {".png": 10_000, ".gif": 2000}
_FRAME_PIXELS = 224
_FRAME_MILLISECONDS = 300
_SHEET_PIXELS = 800
_GAP_GREY = 0.25


def contrasting_members(report: Report) -> tuple[int, int]:
    """The paper's pair: high sigma with low KL, and low sigma with high KL.

    Each is taken from its third of the members by sigma. Without classes they are the extremes.
    The first also stands for the ensemble in other figures, so it is not a trapped one.
    """
    sound = (member for member in report.members if not member.diverged)
    ranked = sorted(sound, key=lambda member: member.entropy_production or 0)
    third = max(len(ranked) // 3, 1)
    untrapped = [member for member in ranked if not member.trapped] or ranked
    high = min(untrapped[::-1][:third], key=lambda member: member.kl or 0)
    low = max(ranked[:third], key=lambda member: member.kl or 0)
    return high.member, low.member


def _figures(report: Report) -> Iterator[tuple[str, Figure]]:
    """The figures that suit this report, and that it has the material for."""
    sound = [member for member in report.members if not member.diverged]
    if (featured := report._featured) is None:
        return
    if report._recording:
        yield "phases", flow(report)
        if report._recording.task.why_no_arrow is None:
            yield "arrow", arrow(report)
        yield "leads", leads(report)
    if has_panels(report):
        yield "ensemble", ensemble(report)
    if report.snapshots:
        yield "birth", birth(report)
    are_images, shown = image_shape_of(report.run, report.data) is not None, None
    if report._follows_paper:
        if len(sound) > 1 and any(member.cycles for member in sound):
            shown, low = contrasting_members(report)
            yield "member_high_sigma", member_sheet(report, shown)
            yield "member_low_sigma", member_sheet(report, low)
        else:
            yield "member", member_sheet(report)
    if report._follows_paper or (are_images and not report._recording):
        measured = report.members[featured if shown is None else shown]
        graphs = measured.currents, measured.class_currents, measured.phase_currents
        if any(currents is not None for currents in graphs):
            yield "cycles", cycles(report, shown)
        if measured.stationary is None:
            yield "trajectory", trajectory(report, shown)
    if report.data is not None:
        yield "moments", moments(report)
    if not report._follows_paper or not (are_images or report.data is None):
        if not report.members[featured].units_unused:
            yield "units", units(report)
        shares = (
            report.sample_quality._quality.projection.shares
            if report.sample_quality
            else np.empty(0)
        )
        if len(shares) and shares[0] > _NO_VARIANCE:
            yield "samples", samples(report)
        if len(shares) > 1 and shares[1] > _NO_VARIANCE:
            yield "flow", flow(report)


def write_figure(figure: Figure, stem: Path, formats: Sequence[str]) -> None:
    for kind in formats:
        with replacing(stem.with_suffix(f".{kind}")) as partial:
            figure.savefig(partial)


@progress_bar("Drawing figures")
def write_figures(
    report: Report, folder: Path, formats: Sequence[str] = ("png",), page: Path | None = None
) -> None:
    """Each figure in each format, and the page that shows them all; by default beside them."""
    write_page(
        report, page or folder / "report.html", _write_all(_figures(report), folder, formats)
    )


def write_sweep_page(
    result: Sweep, folder: Path, formats: Sequence[str], data: Dataset, command: str | None
) -> None:
    """Write a figure of each main quantity, and the page that shows them beside the table."""
    headings = result._headings
    figures = ((name, sweep_figure(result, name, ax=roomy_panel(result))) for name in headings)
    pictures = _write_all(figures, folder / "figures", formats)
    _render(
        folder / "report.html",
        data,
        subtitle=f"{counted(len(result.cells), 'ensemble')} over {', '.join(result.over)}",
        sentences=result.summary,
        warnings=result.warnings,
        tables=[("Cells", result._table())],
        figures=[],
        panels=list(zip(headings.values(), _addresses(pictures).values(), strict=True)),
        command=command,
    )


def _write_all(
    figures: Iterable[tuple[str, Figure]], folder: Path, formats: Sequence[str]
) -> dict[str, bytes]:
    """Write each figure in each format, and return their PNG files by name."""
    pictures = {}
    for name, figure in figures:
        pictures[name] = _png(figure)
        if "png" in formats:
            with replacing(folder / f"{name}.png") as partial:
                partial.write_bytes(pictures[name])
        write_figure(figure, folder / name, [kind for kind in formats if kind != "png"])
    return pictures


def save_report(report: Report, path: str | Path) -> None:
    """Write the findings, the tables and the figures as one self-contained HTML page.

    Args:
        report: what `analyze` returned.
        path: the page's file.

    Example:
        >>> nelc.plots.save_report(report, "report.html")
    """
    pictures = {name: _png(figure) for name, figure in _figures(report)}
    write_page(report, Path(path), pictures)


def _png(figure: Figure) -> bytes:
    # Left to itself, savefig draws everything twice to find the same layout.
    if engine := figure.get_layout_engine():
        engine.execute(figure)
        figure.set_layout_engine(None)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()


def write_page(report: Report, path: Path, pictures: Mapping[str, bytes]) -> None:
    """Write a report as one HTML page, with the PNG files of its figures by name."""
    addresses, ((title, members), *tables) = _addresses(pictures), report._tables()
    if (hidden := len(report.members) - _MOST_MEMBERS) > 0:
        members = members._replace(
            rows=[*members.rows[:_MOST_MEMBERS], *members.rows[len(report.members) :]],
            footnotes=[*members.footnotes, f"summary.json has the other {hidden:,} members."],
        )
    units = counted(report.run.params.w.shape[2], "hidden unit")
    _render(
        path,
        report.data,
        expected_rows(report.run).columns,
        subtitle=f"{counted(len(report.members), 'model')} of {units}",
        sentences=report.summary,
        warnings=report.warnings,
        tables=[(title, members), *tables],
        figures=[(*_LEGENDS[name], addresses[name]) for name in _LEGENDS if name in pictures],
        panels=[],
        command=command_that_repeats(report.run),
    )


def _render(path: Path, data: Dataset | None, columns: int = 0, **content: object) -> None:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("nelc_jax.plots"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=_as_text,
        trim_blocks=True,
    )
    page = environment.get_template("report.html").render(
        title=Path(data.source).name if data else "A model",
        rows=data.rows if data else None,
        columns=data.columns if data else columns,
        notices=data.notices[:_MOST_MEMBERS] if data else (),
        **content,
    )
    with replacing(path) as partial:
        partial.write_text(page, encoding="utf-8")


def _addresses(pictures: Mapping[str, bytes]) -> dict[str, str]:
    is_crowded = sum(map(len, pictures.values())) > _MOST_PICTURE_BYTES
    room = _MOST_PICTURE_BYTES // len(pictures) if is_crowded else _MOST_PICTURE_BYTES
    return {name: _address(png, room) for name, png in pictures.items()}


def _as_text(value: object) -> str:
    text = str(value)
    if isinstance(value, _Address):
        return text
    return printable(text if len(text) <= _LONGEST_TEXT else text[:_LONGEST_TEXT] + "...")


class _Address(str):
    """A picture's data URL. Unlike users' text, it is never cut short."""


def _address(png: bytes, room: int) -> _Address:
    content, kind, image = png, "png", Image.open(io.BytesIO(png))
    while len(content) > room:
        buffer, kind = io.BytesIO(), "jpeg"
        image.convert("RGB").save(buffer, kind, quality=85)
        content = buffer.getvalue()
        image.thumbnail((image.width * 3 // 4, image.height * 3 // 4))
    return _Address(f"data:image/{kind};base64,{base64.b64encode(content).decode()}")


def check_picture_count(path: Path, count: int) -> None:
    limit = _MOST_PICTURES.get(path.suffix.lower(), count)
    if count > limit:
        raise NelcError(f"A {path.suffix} file takes at most {limit:,} samples; use .npy for more.")


def _picture(ink: np.ndarray, at_least: int) -> Image.Image:
    grey = (255 * (1 - np.nan_to_num(ink, nan=_GAP_GREY))).astype(np.uint8)
    zoom = max(at_least // max(grey.shape), 1)
    return Image.fromarray(grey.repeat(zoom, 0).repeat(zoom, 1))


def write_sample_picture(path: Path, ink: np.ndarray, shape: tuple[int, int] | None) -> None:
    """A .png sheet of images (a raster for other data), or a .gif with a frame for each row."""
    tiles = ink.reshape(len(ink), *(shape or (1, -1))).astype(np.float32)
    with replacing(path) as partial:
        if path.suffix.lower() == ".gif":
            first, *rest = (
                _picture(tile if shape else tile.repeat(-(-tile.size // 8), 0)[:64], _FRAME_PIXELS)
                for tile in tiles
            )
            first.save(
                partial, save_all=True, append_images=rest, duration=_FRAME_MILLISECONDS, loop=0
            )
        else:
            sheet = mosaic(tiles, int(np.ceil(len(ink) ** 0.5)), (1, 1)) if shape else tiles[:, 0]
            _picture(sheet, _SHEET_PIXELS).save(partial)
