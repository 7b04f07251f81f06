"""Remove the detector's fixed pattern, which a reconstruction turns into rings.

The pattern is the fine detail that stands still while the part turns. So does the wall of a
centred cylinder, but a wall shows on both sides of the axis, and a faulty pixel on one.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from mpf_gpu.backends import Backend
from mpf_gpu.core import Array, ConeBeam
from mpf_gpu.core.cone_beam import centre_px
from mpf_gpu.operators.binning import mean_view
from mpf_gpu.operators.orbit import spread_views

_SECTORS = 4
_MOST_VIEWS = 512
_OCTAVES = 4
_STRIPE_ROWS = 9
# Sampling alone can make a thin wall several times as strong on one side as on the other.
_LOPSIDED = 16.0
# A pattern of a part in ten thousand makes no ring that anyone sees.
_FAINTEST = 1e-4


def remove_rings(backend: Backend, projections: Array, geometry: ConeBeam) -> tuple[Array, bool]:
    """Return a copy without the fixed pattern and `True`, or the array itself and `False`."""
    views = spread_views(geometry.angles_deg, _MOST_VIEWS)
    if len(views) < 4 * _SECTORS or min(geometry.detector_shape) < 2:
        return projections, False
    sectors = np.stack(
        [
            backend.to_host(mean_view(backend, projections, some))
            for some in np.array_split(views, _SECTORS)
        ]
    )
    pattern = fixed_pattern(sectors, geometry)
    if pattern is None:
        return projections, False
    return projections - backend.asarray(pattern), True


def fixed_pattern(sectors: Array, geometry: ConeBeam) -> Array | None:
    """Return the pattern from each sector's mean view, or `None` if it is too faint."""
    on_side = abs(math.sin(math.radians(geometry.roll_deg or 0.0))) > math.sqrt(0.5)

    def turned(images: Array) -> Array:
        return images.swapaxes(-2, -1) if on_side else images

    def octaves_of(sectors: Array) -> Iterator[tuple[_Band, _Band]]:
        image, has_image = _mirror_image(sectors.mean(axis=0), geometry)
        return _octaves(turned(np.concatenate([sectors, image[None]])), turned(has_image))

    finest = next(octaves_of(sectors))
    if not any(band.shows_a_pattern() for band in finest):
        return None
    # Sharp faults go first, whole: split into bands, they would leave a broad halo.
    spikes = turned(_lone_spikes(turned(sectors.mean(axis=0)), *finest))
    rest: Any = sum(band.pattern() for octave in octaves_of(sectors - spikes) for band in octave)
    return spikes + turned(rest)


@dataclass(frozen=True)
class _Band:
    """The mean view's detail at one scale. Its variances are local, but for `spread`."""

    detail: Array
    own: Array
    mirrored: Array
    """At the mirror image of each pixel, or its own where that is off the detector."""
    unsteady: Array
    """Of `detail`, from noise and from what moves with the part."""
    layered: Array
    """Where the detail, however faint, matches its mirror image over a long stretch."""
    spread: float
    """Of the pattern that covers the whole detector."""

    @classmethod
    def of(cls, stack: Array, has_image: Array, width: int) -> "_Band":
        detail, image = stack[:-1].mean(axis=0), stack[-1]
        unsteady = ((stack[:-1] - detail) ** 2).sum(axis=0) / (_SECTORS * (_SECTORS - 1))
        own, mirrored, unsteady = ndimage.uniform_filter(
            np.stack([detail**2, image**2, unsteady]), (3, 2 * width + 1), axes=(1, 2)
        )
        mirrored = np.where(has_image, ndimage.maximum_filter1d(mirrored, 3), own)
        noise = _typical(unsteady)
        agreement = np.sign(detail * image) * has_image
        layered = ndimage.uniform_filter(agreement, (3, 14 * width + 1)) > 0.5
        spread = max(_variance(detail[~layered]) - noise, 0.0) if layered.mean() < 0.9 else 0.0
        return cls(detail, own, mirrored, np.maximum(unsteady, noise), layered, spread)

    def shows_a_pattern(self) -> bool:
        if self.layered.mean() < 0.5 and self.spread > 4 * _typical(self.unsteady) + _FAINTEST**2:
            return True
        return bool((self.lone() > 10 * self.unsteady + (10 * _FAINTEST) ** 2).any())

    def pattern(self) -> Array:
        """Return the Wiener estimate: the detail, times the pattern's share of its variance."""
        faults = np.float32(self.spread) * ~self.layered + self.lone()
        part = np.maximum(np.minimum(self.own, self.mirrored) - 3 * self.spread, 0)
        return self.detail * faults / (faults + 2 * part + self.unsteady + 1e-20)

    def lone(self) -> Array:
        """Return the variance that is steady over the views and has no mirror image."""
        return np.maximum(self.own - _LOPSIDED * (self.mirrored + self.unsteady), 0)


def _lone_spikes(mean: Array, stripes: _Band, rest: _Band) -> Array:
    """Return how far faulty pixels and columns stand out of the mean view; 0 elsewhere."""
    slope = ndimage.median_filter(np.diff(mean, prepend=mean[:, :1]), (1, 7), mode="mirror")
    level = mean - slope.cumsum(axis=1)
    spikes = level - ndimage.median_filter(level, (1, 5), mode="mirror")
    own = stripes.own + rest.own
    lone = (stripes.lone() + rest.lone() > own / 4) & (spikes**2 > 2 * own)
    # A faulty column goes on past the ends of whatever its mirror image holds.
    low, high = np.quantile(spikes, [0.1, 0.9], axis=0).astype(np.float32)
    least = np.maximum(low, 0) + np.minimum(high, 0)
    quiet = np.quantile(stripes.mirrored + stripes.unsteady, 0.25, axis=0)
    # Where it crosses a peak of the part's own, the column's fault is no larger than elsewhere.
    bounds = np.sort([least, 1.5 * least], axis=0)
    return np.where(least**2 > 4 * _LOPSIDED * quiet, np.clip(spikes, *bounds), spikes * lone)


def _octaves(stack: Array, has_image: Array) -> Iterator[tuple[_Band, _Band]]:
    """Yield for each scale across the axis, finest first, its stripes and its other detail."""
    for octave in range(_OCTAVES):
        width = 2**octave
        wide = np.pad(stack, ((0, 0), (0, 0), (width, width)), mode="reflect", reflect_type="odd")
        smooth = (wide[..., : -2 * width] + wide[..., 2 * width :] + 2 * stack) / 4
        detail = stack - smooth
        stripes = ndimage.uniform_filter1d(detail, _STRIPE_ROWS, axis=1)
        along, rest = (_Band.of(x, has_image, width) for x in (stripes, detail - stripes))
        # An edge that crosses the pixels at a slant leaves steps, which need not be mirrored.
        rise = ndimage.maximum_filter1d(np.gradient(stack[-1], axis=0) ** 2, 3, axis=0)
        steps = along.mirrored / _LOPSIDED + rise / _LOPSIDED**2
        yield along, replace(rest, mirrored=rest.mirrored + steps)
        stack = smooth


def _mirror_image(image: Array, geometry: ConeBeam) -> tuple[Array, Array]:
    """Return the image flipped about the axis, and where that falls on the detector."""
    (rows, cols), (row0, col0) = image.shape, centre_px(geometry)
    twice = 2 * math.radians(geometry.roll_deg or 0.0)
    v, u = np.arange(rows)[:, None] - row0, np.arange(cols) - col0
    row = row0 + v * math.cos(twice) + u * math.sin(twice)
    col = col0 + v * math.sin(twice) - u * math.cos(twice)
    on_detector = (np.abs(2 * row - rows + 1) <= rows) & (np.abs(2 * col - cols + 1) <= cols - 2)
    return ndimage.map_coordinates(image, [row, col], order=3, mode="nearest"), on_detector


def _typical(values: Array) -> float:
    flat = values.ravel()
    return float(np.median(flat[:: flat.size // 4000 | 1]))


def _variance(values: Array) -> float:
    """Estimate the variance about 0 from the median magnitude, which ignores edges."""
    return (1.4826 * _typical(np.abs(values))) ** 2
