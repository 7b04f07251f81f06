"""One slice before and after the fusion, as a picture to pass on."""

import io

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from mpf_gpu.core import Array, Grid
from mpf_gpu.core.grid import axes_mm
from mpf_gpu.core.result import Result
from mpf_gpu.report.display import Display

_SIDE_PX, _CAPTION_PX, _MARGIN_PX = 440, 40, 12
MISS_RANGE = 4
"""A miss of this many standard deviations has the full colour."""
_BLUE_WHITE_RED = np.array([(30, 90, 180), (255, 255, 255), (190, 30, 40)])


def before_and_after(result: Result, display: Display) -> bytes:
    """Draw the first scan's FDK beside the fused volume, in one grey window, as a PNG."""
    count = len(result.poses)
    after = f"{count} poses fused" if count > 1 else "one scan"
    panes = {
        "Before: one scan (FDK)": _slice(result.previews[0], result.preview_grid, display),
        f"After: {after} ({result.method})": _slice(result.volume, result.grid, display),
    }
    _, rows, cols = result.grid.shape
    width, height = (max(round(_SIDE_PX * n / max(rows, cols)), 1) for n in (cols, rows))
    cell = _SIDE_PX + _MARGIN_PX
    picture = Image.new("L", (2 * cell + _MARGIN_PX, _CAPTION_PX + height + _MARGIN_PX))
    font = ImageFont.load_default(19)
    for k, (caption, pane) in enumerate(panes.items()):
        middle = _MARGIN_PX + k * cell + _SIDE_PX // 2
        resized = pane.resize((width, height), Image.Resampling.BICUBIC)
        picture.paste(resized, (middle - width // 2, _CAPTION_PX))
        ImageDraw.Draw(picture).text((middle, _CAPTION_PX // 2), caption, 235, font, "mm")
    return _png(picture)


def _slice(volume: Array, grid: Grid, display: Display) -> Image.Image:
    plane = volume[np.abs(axes_mm(grid)[0] - display.focus_mm[0]).argmin()]
    grey = np.interp(np.nan_to_num(plane[::-1]), display.window, (0, 255))
    return Image.fromarray(grey.round().astype(np.uint8))


def residual_pictures(view: Array) -> list[bytes]:
    """Draw one of `Result.residuals` as two PNGs: the view, and its misses from blue to red."""
    depths, misses = np.nan_to_num(view[:, ::-1])
    grey = 255 * np.exp(-np.maximum(depths, 0))
    colours = [np.interp(misses, (-MISS_RANGE, 0, MISS_RANGE), c) for c in _BLUE_WHITE_RED.T]
    return [_png(Image.fromarray(a.round().astype(np.uint8))) for a in (grey, np.dstack(colours))]


def _png(picture: Image.Image) -> bytes:
    picture.save(png := io.BytesIO(), "PNG")
    return png.getvalue()
