"""Figures and samples as image files."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from nelc_jax import plots
from nelc_jax.errors import NelcError
from nelc_jax.plots.style import mosaic
from nelc_jax.reports.results import Report
from nelc_jax.runs.files import replacing

_MOST_PICTURES = {".png": 10_000, ".gif": 2000}
_FRAME_PIXELS, _FRAME_MILLISECONDS, _SHEET_PIXELS, _GAP_GREY = 224, 300, 800, 0.25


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
    """The figures that this report has the material for."""
    sound = [member for member in report.members if not member.diverged]
    if not sound:
        return
    yield "ensemble", plots.ensemble(report)
    shown = None
    if len(sound) > 1 and any(member.cycles for member in sound):
        shown, low = contrasting_members(report)
        yield "member_high_sigma", plots.member(report, shown)
        yield "member_low_sigma", plots.member(report, low)
    else:
        yield "member", plots.member(report)
    if sound[0].cycles is not None:
        yield "cycles", plots.cycles(report, shown)
    if sound[0].stationary is None:
        yield "trajectory", plots.trajectory(report, shown)
    if report.data is not None:
        yield "moments", plots.moments(report)


def write_figures(report: Report, folder: Path) -> None:
    for name, figure in _figures(report):
        with replacing(folder / f"{name}.png") as partial:
            figure.savefig(partial)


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
