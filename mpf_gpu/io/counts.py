"""From a detector's counts to corrected, binned line integrals, one view at a time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from mpf_gpu.core import InputError, warn
from mpf_gpu.core.readout import Readout
from mpf_gpu.correction.air_estimate import air_field, coarse
from mpf_gpu.correction.pixel_faults import (
    Image,
    Indices,
    Levels,
    Mask,
    Patch,
    bad_in_all_views,
    bad_in_flat,
    bad_in_one_view,
)
from mpf_gpu.correction.saturation import saturation_count
from mpf_gpu.correction.view_shift import shift_view
from mpf_gpu.io.info import Images
from mpf_gpu.io.readers.frames import Frame, read_frame
from mpf_gpu.io.resampling import bin_image, stretch

_SAMPLE_VIEWS = 12
# The least transmission, where counts are not whole and so have no smallest step.
_FLOAT_FLOOR = 1e-9
# No detector measures a line integral near this.
_MOST_INTEGRAL = 50
# A part may shade the whole detector, but nothing brightens it.
_LEAST_BRIGHTEST, _MOST_BRIGHTEST = 0.02, 1.25


@dataclass(frozen=True)
class View:
    """A corrected view, the pixels filled in it alone, and whether it held one value only."""

    integrals: Image
    corrected: Indices
    uniform: bool
    highest: float


class Correction:
    """What is the same for all the views of a scan. It may be used from many threads."""

    def __init__(self, images: Images, binning: int, name: str) -> None:
        self._images, self._binning = images, binning
        self._bad = np.zeros(images.views[0].shape, bool)
        for row, col in images.defects:
            self._bad[row, col] = True
        self._bad = self._bad[images.crop].copy()
        if not images.line_integrals:
            self._survey(name)
        if _is_mostly_bad(self._bad):
            raise InputError(
                "Most pixels read nothing in every view. Check images, flat and dark. If the "
                "images hold line integrals, set line_integrals = true."
            )
        self.patch, self.shape = Patch(self._bad), self._bad.shape

    def __call__(self, frame: Frame) -> View:
        """Read and correct one view."""
        stored = self._read(frame)
        low, high = stored.min(), stored.max()
        integrals = self._images.line_integrals
        with np.errstate(all="ignore"):
            view = stored.astype(np.float32, order="C") if integrals else self._transmission(stored)
            corrected = self._fill_missing(view, frame)
            if not integrals:
                corrected = np.concatenate([corrected, self._fill_lone(view, stored, high)])
            elif view.max() > _MOST_INTEGRAL:
                raise InputError(
                    f"{frame} reaches {view.max():g}: counts, not line integrals. "
                    "Remove line_integrals = true."
                )
            view = shift_view(view, frame.shift_px)
            if not integrals:
                view = self._arranged(view)
                view = -np.log(np.where(view > 0, np.maximum(view, self._floor), self._unlit))
            elif self._binning > 1:
                view = -np.log(self._arranged(np.exp(-view)))
            else:
                view = self._arranged(view)
        return View(view, corrected, bool(low == high), float(high))

    def readout(self, highest: float, filled: Mask) -> Readout:
        """Return what the later corrections need to know.

        `highest` is the scan's highest count, and `filled` the pixels that any view had filled in.
        """
        images, shape = self._images, self._bad.shape
        pixels_each = np.float32(self._binning**2 * math.prod(images.pixel_scale))
        found = Readout(
            dead=self._arranged(self._bad.astype(np.float32)) > 0.5,
            filled=self._arranged(filled * pixels_each),
            origin_px=images.origin_px,
            pixel_scale=images.pixel_scale,
        )
        if images.line_integrals:
            return found
        if highest >= self._saturation:
            with np.errstate(all="ignore"):
                full = self._transmission(np.full(shape, self._saturation))
            self.patch.apply(full)
            full = np.maximum(self._arranged(np.nan_to_num(full)), _FLOAT_FLOOR)
            found = replace(found, ceiling=-np.log(full))
        gain = self._arranged(np.broadcast_to(self._counts_in_air, shape).astype(np.float32))
        return replace(found, gain=gain, has_flat=bool(images.flat))

    def _read(self, frame: Frame) -> NDArray[Any]:
        return read_frame(frame)[self._images.crop]

    def _arranged(self, image: Image) -> Image:
        """Return a cropped image as the scan has it: turned, with square pixels, and binned."""
        turned = self._images.orientation.apply(image)
        return bin_image(stretch(turned, self._images.pixel_scale), self._binning)

    def _survey(self, name: str) -> None:
        """Find the air level and the pixels that are always bad, from views all round."""
        views = self._images.views
        self._dark = (
            self._mean(self._images.dark) if self._images.dark else np.zeros((), np.float32)
        )
        picks = np.unique(np.linspace(0, len(views) - 1, _SAMPLE_VIEWS).astype(int))
        first = self._read(views[0])
        dark = coarse(np.broadcast_to(self._dark, first.shape))
        lowest, highest, small = first.copy(), first.copy(), []
        for k in picks:
            counts = self._read(views[k]) if k else first
            np.fmin(lowest, counts, out=lowest)
            np.fmax(highest, counts, out=highest)
            small.append(coarse(counts) - dark)
        self._saturation = saturation_count(highest, first)
        self._counts_in_air = gain = self._gain(small, name)
        self._check_gain(np.array(small), coarse(np.broadcast_to(gain, first.shape)), name)
        whole = first.dtype.kind != "f"
        self._floor = np.float32(0.5 / max(float(np.median(gain)), 1) if whole else _FLOAT_FLOOR)
        with np.errstate(all="ignore"):
            self._scale = np.where(gain > 0, 1 / gain, np.nan).astype(np.float32)
            self._levels = Levels.of(self._transmission(first))
            self._unlit = self._floor if whole else np.float32(self._levels.half_photon)
            if len(picks) > 2:
                extremes = (np.nan_to_num(self._transmission(x), nan=1) for x in (lowest, highest))
                self._bad |= bad_in_all_views(next(extremes), next(extremes), self._levels)

    def _gain(self, small: list[Image], name: str) -> Image:
        """Return the counts that air adds to the dark."""
        images = self._images
        if images.flat:
            gain = self._mean(images.flat) - self._dark
            self._bad |= bad_in_flat(gain)
            if _is_mostly_bad(self._bad):
                raise InputError(
                    f"flat: {images.flat[0]} is no brighter than the dark. "
                    "Give an image with the beam on as flat, and one with it off as dark."
                )
        elif images.air:
            gain = np.float32(min(images.air, 1e30)) - self._dark
            self._bad |= ~(gain > 0)
            if _is_mostly_bad(self._bad):
                raise InputError(f"air = {images.air:g} is not above the dark. Give the raw count.")
        else:
            gain = air_field(np.array(small), self._bad.shape, name)
        return np.where(np.isfinite(gain), gain, 0)

    def _check_gain(self, views: Image, gain: Image, name: str) -> None:
        """Warn of a flat or an air level that is not of this scan."""
        lit = gain > 0.1 * gain.max()
        brightest = float(np.quantile(views[:, lit] / gain[lit], 0.98)) if lit.any() else 1
        if not _LEAST_BRIGHTEST < brightest < _MOST_BRIGHTEST:
            warn(
                f"In {name}, the brightest parts of the views are {brightest:.3g} times the "
                f"{'flat' if self._images.flat else 'air level'}, where air should be 1. Check "
                "that it was taken with the same settings and saved on the same scale."
            )

    def _transmission(self, counts: NDArray[Any]) -> Image:
        view: Image = np.subtract(counts, self._dark, dtype=np.float32, order="C")
        view *= self._scale
        return view

    def _fill_missing(self, view: Image, frame: Frame) -> Indices:
        """Fill the pixels that are always bad, and those that are not numbers."""
        if self.patch.pixels.size:
            self.patch.apply(view)
        if np.isfinite(view.sum()):
            return np.empty(0, np.intp)
        missing = ~np.isfinite(view)
        if missing.mean() > 0.5:
            raise InputError(
                f"{frame} is NaN or infinite in {missing.mean():.0%} of its pixels. "
                "Restore it, or remove it and list the other angles in angles_deg."
            )
        return self._fill(view, missing)

    def _fill_lone(self, view: Image, counts: NDArray[Any], highest: float) -> Indices:
        full = counts.dtype.kind != "f" and highest == np.iinfo(counts.dtype).max
        lone = bad_in_one_view(view, counts == highest if full else None, self._levels)
        if not lone.size:
            return lone
        bad = np.zeros(view.shape, bool)
        bad.flat[lone] = True
        return self._fill(view, bad)

    def _fill(self, view: Image, bad: Mask) -> Indices:
        # The fixed patch may have drawn on these pixels, so it is filled again with them.
        Patch(bad | self._bad).apply(view)
        return np.flatnonzero(bad & ~self._bad)

    def _mean(self, frames: Sequence[Frame]) -> Image:
        """Return the mean of the frames, on the scale of the views."""
        total = np.zeros(self._bad.shape)
        with np.errstate(all="ignore"):
            for frame in frames:
                total += self._read(frame)
            if self._images.fractions:
                total *= _full_scale(self._images.views[0]) / _full_scale(frames[0])
            return (total / len(frames)).astype(np.float32)


def _full_scale(frame: Frame) -> float:
    return 1 if frame.dtype.kind == "f" else int(np.iinfo(frame.dtype).max)


def _is_mostly_bad(bad: Mask) -> bool:
    """Tell a detector that shows nothing from one whose good pixels are a collimated field."""
    return bool(bad.mean() > 0.5 and ndimage.binary_erosion(~bad, iterations=3).mean() < 0.02)
