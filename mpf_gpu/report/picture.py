"""One slice before and after the fusion, as a picture to pass on."""

import io

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from mpf_gpu.core import Array, Grid
from mpf_gpu.core.grid import axes_mm
from mpf_gpu.core.result import Result
from mpf_gpu.report.display import Display

_SIDE_PX, _CAPTION_PX, _MARGIN_PX = 440, 40, 12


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
    picture.save(png := io.BytesIO(), "PNG")
    return png.getvalue()


def _slice(volume: Array, grid: Grid, display: Display) -> Image.Image:
    plane = volume[np.abs(axes_mm(grid)[0] - display.focus_mm[0]).argmin()]
    grey = np.interp(np.nan_to_num(plane[::-1]), display.window, (0, 255))
    return Image.fromarray(grey.round().astype(np.uint8))
