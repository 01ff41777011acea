"""Choosing a report's figures, and writing them as files and as a page."""

import io
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from nelc_jax.plots.cycle_graph import cycles
from nelc_jax.plots.ensemble_summary import ensemble, has_panels
from nelc_jax.plots.flow_plane import flow
from nelc_jax.plots.member_sheet import member as member_sheet
from nelc_jax.plots.page import write_page
from nelc_jax.plots.paths import trajectory
from nelc_jax.plots.recording import arrow, leads
from nelc_jax.plots.sample_quality import moments, samples
from nelc_jax.plots.strongest_units import units
from nelc_jax.plots.style import image_shape_of
from nelc_jax.progress import progress_bar
from nelc_jax.reports.recording import RecordingReport
from nelc_jax.reports.results import Report
from nelc_jax.runs.files import replacing

_NO_VARIANCE = 1e-6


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
    if isinstance(report, RecordingReport):
        yield "phases", flow(report)
        if report._recording.question.why_no_arrow is None:
            yield "arrow", arrow(report)
        yield "leads", leads(report)
    if has_panels(report):
        yield "ensemble", ensemble(report)
    are_images, shown = image_shape_of(report.run, report.data) is not None, None
    if report._follows_paper:
        if len(sound) > 1 and any(member.cycles for member in sound):
            shown, low = contrasting_members(report)
            yield "member_high_sigma", member_sheet(report, shown)
            yield "member_low_sigma", member_sheet(report, low)
        else:
            yield "member", member_sheet(report)
    if report._follows_paper or (are_images and not isinstance(report, RecordingReport)):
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
            report.sample_quality._quality.plane.shares if report.sample_quality else np.empty(0)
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
    pictures = {}
    for name, figure in _figures(report):
        pictures[name] = _png(figure)
        if "png" in formats:
            with replacing(folder / f"{name}.png") as partial:
                partial.write_bytes(pictures[name])
        write_figure(figure, folder / name, [kind for kind in formats if kind != "png"])
    write_page(report, page or folder / "report.html", pictures)


def save_report(report: Report, path: str | Path) -> None:
    """Write the findings, the tables and the figures as one self-contained HTML page."""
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
