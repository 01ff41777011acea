"""Samples as image files."""

from pathlib import Path

import numpy as np
from PIL import Image

from nelc_jax.errors import NelcError
from nelc_jax.plots.style import mosaic
from nelc_jax.runs.files import replacing

_MOST_PICTURES = {".png": 10_000, ".gif": 2000}
_FRAME_PIXELS, _FRAME_MILLISECONDS, _SHEET_PIXELS, _GAP_GREY = 224, 300, 800, 0.25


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
