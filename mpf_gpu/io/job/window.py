"""The job keys that change a detector's pixels: `crop`, and `pixel_mm` with two pitches."""

from dataclasses import replace

import numpy as np

from mpf_gpu.core import ConeBeam, InputError
from mpf_gpu.core.cone_beam import centre_px
from mpf_gpu.core.geometry import crop_detector
from mpf_gpu.io.info import ScanInfo
from mpf_gpu.io.job.schema import CropKeys, ScanKeys, checked
from mpf_gpu.io.limits import MAX_DETECTOR_SIDE, within
from mpf_gpu.io.resampling import stretched_length
from mpf_gpu.io.text import blaming


def apply_window(keys: ScanKeys, info: ScanInfo) -> ScanInfo:
    """Return the scan cropped and with square pixels. `info` has the finer of the two pitches."""
    pitches = keys.pixel_mm if isinstance(keys.pixel_mm, list) else [1.0, 1.0]
    if keys.crop is None and pitches[0] == pitches[1]:
        return info
    with blaming("crop"):
        crop = checked(CropKeys, keys.crop or {})
        shape = info.geometry.detector_shape
        rows, cols = _span("rows", crop.rows, shape[0]), _span("cols", crop.cols, shape[1])
    geometry = crop_detector(info.geometry, rows, cols)
    scale = min(pitches) / np.array(pitches)
    hints = info.hints
    if isinstance(geometry, ConeBeam):
        down, across = (
            within("With square pixels, a side", stretched_length(n, by), MAX_DETECTOR_SIDE)
            for n, by in zip(geometry.detector_shape, scale, strict=True)
        )
        row, col = (np.array(centre_px(geometry)) + 0.5) / scale - 0.5
        geometry = replace(geometry, detector_shape=(down, across), centre_px=(row, col))
    if isinstance(info.geometry, ConeBeam) and info.geometry.centre_px is None:
        # The middle of the whole image is now spelt out, but its column is still to be found.
        hints |= {"centre_px"}
    images = replace(
        info.images,
        crop=info.images.orientation.stored_window(rows, cols, shape),
        origin_px=(rows.start, cols.start),
        pixel_scale=(float(scale[0]), float(scale[1])),
    )
    return replace(info, geometry=geometry, images=images, hints=hints)


def _span(key: str, ends: list[int] | None, size: int) -> slice:
    kept = range(size)[slice(*(ends or (None,)))]
    if not kept:
        raise InputError(
            f"{key} = {ends} keeps none of the {size} {key}. Give the first to keep, counted from "
            "0, and the one after the last."
        )
    return slice(kept.start, kept.stop)
