"""Tell a detector's bad pixels from the part's shadow, and fill them from their neighbours.

Images here hold transmission: 1 in air, 0 where no photon arrived.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

Image = NDArray[np.float32]
Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]

_ROW_STEPS = np.array([0, 0, -1, 1, -1, -1, 1, 1])
_COL_STEPS = np.array([-1, 1, 0, 0, -1, 1, -1, 1])
_NEARNESS = np.array([1, 1, 1, 1, 0.25, 0.25, 0.25, 0.25], np.float32)
# A dark patch that holds a square this wide is the shadow of metal, not a cluster of dead pixels.
_SHADOW_PX = 4


@dataclass(frozen=True)
class Levels:
    """What noise cannot explain.

    Attributes:
        lit: A transmission at which a sound pixel never reads zero.
        jump: A step up from its neighbours that a sound pixel in air never makes.
        half_photon: The transmission to put for a pixel that got nothing.
    """

    lit: float
    jump: float
    half_photon: float

    @classmethod
    def of(cls, view: Image) -> "Levels":
        """Estimate the levels from the noise in the brightest part of a view."""
        sums, steps = view[:, 1:] + view[:, :-1], np.abs(view[:, 1:] - view[:, :-1])
        sound = np.isfinite(sums)
        if not sound.any():
            return cls(lit=0.01, jump=0.2, half_photon=1e-6)
        bright = sound & (sums >= np.quantile(sums[sound], 0.7))
        noise = 1.05 * float(np.median(steps[bright]))
        # Air gets 1 / noise² photons, and 30 expected photons never come out as none.
        return cls(
            lit=float(np.clip(30 * noise**2, 0.01, 0.5)),
            jump=max(0.2, 8 * noise),
            half_photon=float(np.clip(0.5 * noise**2, 1e-6, 1e-3)),
        )


class Patch:
    """The `pixels` to fill in any number of images, each from its `sources` by their `weights`."""

    def __init__(self, bad: Mask) -> None:
        self.pixels = np.flatnonzero(bad)
        self.sources = _neighbours(self.pixels, bad.shape)
        weights = _NEARNESS * ~bad.ravel()[self.sources]
        if (enclosed := ~weights.any(axis=1)).any():
            rows, cols = ndimage.distance_transform_edt(
                bad, return_distances=False, return_indices=True
            )
            nearest = (rows * bad.shape[1] + cols).ravel()
            self.sources[enclosed] = nearest[self.pixels[enclosed], None]
            weights[enclosed] = 1
        self.weights = weights / weights.sum(axis=1, keepdims=True)

    def apply(self, image: Image) -> None:
        """Fill the pixels of a contiguous `image` in place."""
        flat = image.reshape(-1)
        around = np.where(self.weights > 0, flat[self.sources], 0)
        flat[self.pixels] = (around * self.weights).sum(axis=1)


def bad_in_flat(gain: Image) -> Mask:
    """Return the pixels whose flat, less the dark, is about 0 or far from their neighbours'."""
    gain = np.where(np.isfinite(gain), gain, 0)
    around = ndimage.median_filter(gain, 3, mode="mirror")
    unlit = gain <= max(0.0, 0.01 * float(np.quantile(gain, 0.9)))
    lone = (gain < 0.25 * around) | ((gain > 1.5 * around) & ~ndimage.binary_dilation(unlit))
    return np.asarray(unlit | lone)


def bad_in_all_views(lowest: Image, highest: Image, levels: Levels) -> Mask:
    """Return the dead, hot and stuck pixels, from each one's extremes over all the views."""
    dead = highest <= 0
    if dead.any():
        dim = highest < levels.lit
        shadow = ndimage.binary_erosion(dim, np.ones((_SHADOW_PX, _SHADOW_PX), bool))
        dead &= ~ndimage.binary_propagation(shadow, np.ones((3, 3), bool), mask=dim)
    hot = lowest > 1 + levels.jump
    if hot.any():
        hot &= lowest > ndimage.median_filter(highest, 5, mode="mirror") + levels.jump
    bad = dead | hot
    # A stuck pixel never changes, and at some time is far from all that lie around it.
    still = np.flatnonzero((lowest == highest) & (lowest > 0))
    still = _standing_out(highest - lowest, still, 0, below=True)
    bad.flat[_standing_out(lowest, still, levels.jump)] = True
    bad.flat[_standing_out(highest, still, levels.jump, below=True)] = True
    return bad


def bad_in_one_view(view: Image, saturated: Mask | None, levels: Levels) -> Indices:
    """Return lone pixels that read nothing among lit ones, or more than air among darker ones."""
    bright = view > 1 + levels.jump
    hot = np.flatnonzero(bright if saturated is None else bright | saturated)
    dead = np.flatnonzero(view <= 0)
    dead = _standing_out(view, dead, levels.lit - view.ravel()[dead], below=True)
    return np.concatenate([dead, _standing_out(view, hot, levels.jump)])


def _neighbours(pixels: Indices, shape: tuple[int, ...], which: slice = slice(None)) -> Indices:
    """Return the flat indices of each pixel's eight neighbours, mirrored at the edges."""
    rows, cols = np.divmod(pixels[:, None], shape[1])
    rows = np.abs(shape[0] - 1 - np.abs(shape[0] - 1 - rows - _ROW_STEPS[which]))
    cols = np.abs(shape[1] - 1 - np.abs(shape[1] - 1 - cols - _COL_STEPS[which]))
    return np.asarray(np.minimum(rows, shape[0] - 1) * shape[1] + np.minimum(cols, shape[1] - 1))


def _standing_out(image: Image, pixels: Indices, by: Any, below: bool = False) -> Indices:
    """Return the `pixels` that are more than `by` above, or below, all neighbours but one."""
    flat, sign = image.ravel(), -1 if below else 1
    bar = sign * flat[pixels] - by
    for which in (slice(2), slice(8)):  # Two neighbours rule out most of a large patch, cheaply.
        if pixels.size:
            around = sign * flat[_neighbours(pixels, image.shape, which)]
            lone = (around >= bar[:, None]).sum(axis=1) <= 1
            pixels, bar = pixels[lone], bar[lone]
    return pixels
