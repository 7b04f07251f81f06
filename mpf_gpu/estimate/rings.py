"""Remove the detector's fixed pattern, which a reconstruction turns into rings.

The pattern is the fine detail that stands still while the part turns. So does the wall of a
centred cylinder, but a wall shows on both sides of the axis, and a faulty pixel on one.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from mpf_gpu.backends.protocol import Backend
from mpf_gpu.geometry import Array, ConeBeam
from mpf_gpu.geometry.cone_beam import centre_px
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
    """A copy without the fixed pattern and `True`, or, with none, the array itself and `False`."""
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
    """The pattern, from the mean view of each sector of the orbit, or `None` if it is too faint."""
    image, has_image = _mirror_image(sectors.mean(axis=0), geometry)
    stack = np.concatenate([sectors, image[None]])
    on_side = abs(math.sin(math.radians(geometry.roll_deg or 0.0))) > math.sqrt(0.5)
    if on_side:
        stack, has_image = stack.swapaxes(1, 2), has_image.T
    octaves = _octaves(stack, has_image)
    finest = next(octaves)
    if not any(band.shows_a_pattern() for band in finest):
        return None
    pattern = sum(band.pattern() for band in finest)
    pattern += sum(band.pattern() for octave in octaves for band in octave)
    return np.transpose(pattern) if on_side else pattern


@dataclass(frozen=True)
class _Band:
    """The mean view's detail at one scale. All but `detail` are variances, most of them local."""

    detail: Array
    own: Array
    mirrored: Array
    """At the mirror image of each pixel, or its own where that is off the panel."""
    unsteady: Array
    """Of `detail`, from noise and from what moves with the part."""
    spread: float
    """Of the pattern that covers the whole panel."""

    @classmethod
    def of(cls, stack: Array, has_image: Array, width: int) -> "_Band":
        detail, image = stack[:-1].mean(axis=0), stack[-1]
        unsteady = ((stack[:-1] - detail) ** 2).sum(axis=0) / (_SECTORS * (_SECTORS - 1))
        own, mirrored, unsteady = ndimage.uniform_filter(
            np.stack([detail**2, image**2, unsteady]), (3, 2 * width + 1), axes=(1, 2)
        )
        mirrored = np.where(has_image, ndimage.maximum_filter1d(mirrored, 3), own)
        noise = _typical(unsteady)
        spread = _variance(detail)
        if has_image.any():
            lopsided = _variance((detail - image)[has_image])
            spread = min(spread, lopsided) if lopsided > spread / 4 else 0.0
        return cls(detail, own, mirrored, np.maximum(unsteady, noise), max(spread - noise, 0.0))

    def shows_a_pattern(self) -> bool:
        everywhere = self.spread > 2 * _typical(self.unsteady) + _FAINTEST**2
        return everywhere or bool((self._lone() > 10 * self.unsteady + (10 * _FAINTEST) ** 2).any())

    def pattern(self) -> Array:
        """Wiener's estimate: the detail, times the pattern's share of its variance."""
        faults = self.spread + self._lone()
        part = np.maximum(np.minimum(self.own, self.mirrored) - 3 * self.spread, 0)
        return self.detail * faults / (faults + 2 * part + self.unsteady + 1e-20)

    def _lone(self) -> Array:
        """The variance that stands still and has no mirror image."""
        return np.maximum(self.own - _LOPSIDED * (self.mirrored + self.unsteady), 0)


def _octaves(stack: Array, has_image: Array) -> Iterator[tuple[_Band, _Band]]:
    """For each scale across the axis, finest first: what runs along the axis, and the rest."""
    for octave in range(_OCTAVES):
        width = 2**octave
        wide = np.pad(stack, ((0, 0), (0, 0), (width, width)), mode="reflect", reflect_type="odd")
        smooth = (wide[..., : -2 * width] + wide[..., 2 * width :] + 2 * stack) / 4
        detail = stack - smooth
        stripes = ndimage.uniform_filter1d(detail, _STRIPE_ROWS, axis=1)
        yield _Band.of(stripes, has_image, width), _Band.of(detail - stripes, has_image, width)
        stack = smooth


def _mirror_image(image: Array, geometry: ConeBeam) -> tuple[Array, Array]:
    """The image flipped about the axis, and where that is on the panel."""
    (rows, cols), (row0, col0) = image.shape, centre_px(geometry)
    twice = 2 * math.radians(geometry.roll_deg or 0.0)
    v, u = np.arange(rows)[:, None] - row0, np.arange(cols) - col0
    row = row0 + v * math.cos(twice) + u * math.sin(twice)
    col = col0 + v * math.sin(twice) - u * math.cos(twice)
    on_panel = (np.abs(2 * row - rows + 1) <= rows) & (np.abs(2 * col - cols + 1) <= cols - 2)
    return ndimage.map_coordinates(image, [row, col], order=3, mode="nearest"), on_panel


def _typical(values: Array) -> float:
    flat = values.ravel()
    return float(np.median(flat[:: flat.size // 4000 | 1]))


def _variance(values: Array) -> float:
    """That of a normal distribution about 0 with the same median size, so edges have no say."""
    return (1.4826 * _typical(np.abs(values))) ** 2
