"""The bad-pixel step: fill in the pixels that hold no number, or one that no part could cast.

Binning would smear a bad pixel, so the reader has already put the tests of `pixel_faults` to the
counts that it read. This step puts them to line integrals, and reports on both.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from mpf_gpu.backends import Backend
from mpf_gpu.backends.chunks import small_slices
from mpf_gpu.core import Array, InputError, note
from mpf_gpu.core.readout import Readout
from mpf_gpu.correction.pixel_faults import (
    Image,
    Levels,
    Mask,
    Patch,
    bad_in_all_views,
    bad_in_one_view,
)

# Scatter and the focal spot keep even tungsten, if it is a few pixels wide, short of this line
# integral. A dead pixel, which reads the dark and its noise, is beyond it.
_DEAD = 7.0
# The least error, as a line integral, for which a flickering pixel is better filled in.
_FLICKER = 0.05


@dataclass(frozen=True)
class BadPixels:
    """Which pixels are `always` bad, and how many unbinned ones in each were ever `filled` in."""

    always: Mask
    filled: Image

    def report(self, name: str, lit: Mask | None = None) -> None:
        """Note how many there are in the `lit` part of the detector, if any."""
        if count := round(float(self.filled.sum(where=True if lit is None else lit))):
            note(
                f"{name}: {count} bad pixel{'s' * (count > 1)} of the detector (dead, hot, not a "
                f"number or listed as defective) {'were' if count > 1 else 'was'} filled in."
            )


def correct_bad_pixels(
    backend: Backend, projections: Array, name: str, readout: Readout | None = None
) -> tuple[Array, BadPixels]:
    """Return the projections with bad pixels filled in from their neighbours, and those pixels.

    The array is a copy if any pixel was filled, and otherwise the one that was given.
    """
    readout = readout or Readout()
    lowest, highest, mean, suspect_low, suspect_high = _summarise(backend, projections, name)
    levels = Levels.of(_transmission(backend.to_host(projections[0])))
    always = _flickering(lowest, highest, mean)
    if len(projections) > 2:
        always |= bad_in_all_views(_transmission(highest), _transmission(lowest), levels)
    corrected, filled = projections, always.copy()
    if always.any():
        corrected = projections.copy()
        _fill_in_all_views(backend, corrected, Patch(always))
    # The reader has tested each view of counts already.
    sound = (suspect_low > -np.log1p(levels.jump)) & (suspect_high <= _DEAD)
    for k in np.flatnonzero(~sound) if readout.gain is None else ():
        view = np.array(backend.to_host(corrected[k]))
        bad = ~np.isfinite(view)
        bad.flat[bad_in_one_view(_transmission(view), None, levels)] = True
        if bad.any():
            Patch(bad | always).apply(view)
            corrected = projections.copy() if corrected is projections else corrected
            corrected[k] = backend.asarray(view)
            filled |= bad
    if readout.dead is None or readout.filled is None:
        return corrected, BadPixels(always, filled.astype(np.float32))
    return corrected, BadPixels(always | readout.dead, np.maximum(readout.filled, filled))


def _transmission(integrals: Image) -> Image:
    """Return the transmission, with 0 for a dead pixel and NaN for one that holds no number."""
    transmission = np.where(integrals > _DEAD, 0, np.exp(-np.maximum(integrals, -30)))
    return np.where(np.isfinite(integrals), transmission, np.nan).astype(np.float32)


def _summarise(backend: Backend, projections: Array, name: str) -> tuple[Image, ...]:
    """Return each pixel's lowest, highest and mean finite value, and each view's extremes."""
    xp, shape = backend.xp, projections.shape
    lows, highs = (backend.to_host(x) for x in (projections.min((1, 2)), projections.max((1, 2))))
    lowest, highest = (xp.full(shape[1:], end, np.float32) for end in (np.inf, -np.inf))
    total = xp.zeros(shape[1:], np.float32)
    for some in small_slices(backend, shape):
        block = projections[some]
        if not np.isfinite(lows[some] + highs[some]).all():
            finite = xp.isfinite(block)
            _refuse_lost_views(backend.to_host(finite.mean(axis=(1, 2))), some.start, name)
            block = xp.where(finite, block, 0)
        xp.minimum(lowest, block.min(axis=0), out=lowest)
        xp.maximum(highest, block.max(axis=0), out=highest)
        total += block.sum(axis=0)
    return (*(backend.to_host(x) for x in (lowest, highest, total / shape[0])), lows, highs)


def _refuse_lost_views(finite_share: Image, first: int, name: str) -> None:
    if (lost := np.flatnonzero(finite_share < 0.5)).size:
        raise InputError(
            f"{name}: view {first + lost[0]} (counted from 0) is mostly NaN or infinite. Leave "
            "such views out, with their angles, or check the flat and the dark that made them."
        )


def _flickering(lowest: Image, highest: Image, mean: Image) -> Mask:
    """Return the pixels that are far darker than those around in many views, and not in others.

    A dead pixel with noise is such, as the reader fills it in wherever it reads nothing. A speck on
    the axis is dark too, but it is so in every view, or else it moves to the pixels around.
    """
    ring, span = np.ones((3, 3), bool), highest - lowest
    ring[1, 1] = False
    low, high, usual_span, usual_lowest = (
        ndimage.rank_filter(image, rank, footprint=ring, mode="mirror")
        for image, rank in ((mean, 1), (mean, -2), (span, -2), (lowest, -2))
    )
    is_dark = mean - high > np.maximum(_FLICKER + high - low, span / 5)
    return np.asarray(is_dark & (span > 1.5 * usual_span) & (lowest < usual_lowest + span / 5))


def _fill_in_all_views(backend: Backend, projections: Array, patch: Patch) -> None:
    xp = backend.xp
    pixels, sources = xp.asarray(patch.pixels), xp.asarray(patch.sources)
    weights = backend.asarray(patch.weights)
    for some in small_slices(backend, projections.shape):
        block = projections[some].reshape(some.stop - some.start, -1)
        block[:, pixels] = (xp.where(weights > 0, block[:, sources], 0) * weights).sum(axis=2)
