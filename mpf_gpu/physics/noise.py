"""How far each ray may be expected to miss the model: by its noise, and by the model's limits."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from mpf_gpu.backends import Backend
from mpf_gpu.core import Array, Floats

FLOOR = 0.004
"""Added to the model and to the primary signal before their logarithm, for the darkest rays."""
# Voxels can't place an edge exactly. The miss is this share of the line integral's range over
# 3 x 3 pixels, and more where the range is so large that intensities no longer average like it.
_EDGE, _STEEP_EDGE = 0.03, 0.06
# The errors of the spectrum and of the stray signal, as shares of what each accounts for.
_SPECTRUM, _STRAY = 0.003, 0.03
# The first view may still hold this much of the open beam, and each next one this much of that.
_AFTERGLOW, _FADING = 0.02, 0.6
_PAIRS_OF_VIEWS, _TILE = 16, 8
# Data with no noise at all are still no better than float32 and the projector.
_MOST_PHOTONS = 1e6
_BLURS = np.linspace(0, 1, 21)


@dataclass(frozen=True)
class Noise:
    """What the noise of a scan shows.

    Attributes:
        photons: The count N for which a pixel's line integral has the variance 1 / (N t).
        blur: The variance, in pixels², of the blur that came after the counting.
    """

    photons: float
    blur: float


def measure_noise(backend: Backend, projections: Array) -> Noise:
    """Measure the noise from the differences between neighbouring views.

    The root of a Poisson count has the same variance everywhere. Its difference along all three
    axes is mostly noise, and the quieter tiles have no edges of the part.
    """
    firsts = np.unique(np.linspace(0, max(len(projections) - 3, 0), _PAIRS_OF_VIEWS).astype(int))
    roots = 2 * np.exp(-np.array([backend.to_host(projections[k : k + 3]) for k in firsts]) / 2)
    # The differences from the next view, and after them those from the view after that.
    values = np.concatenate([roots[:, k] - roots[:, 0] for k in (1, -1)]) / 2**0.5
    # Pixels are taken in twos, since the scintillator's blur hides the noise of single ones.
    if values.shape[1] >= 4:
        values = _paired_difference(values.swapaxes(1, 2)).swapaxes(1, 2)
    if values.shape[2] < 4:
        return Noise(_MOST_PHOTONS, 0.0)
    paired, later = np.split(_tile_means(_paired_difference(values)), 2)
    step = np.diff(values[: len(firsts)], axis=2)
    near, far = _tile_means(step[..., 1:]), _tile_means(step[..., 1:] + step[..., :-1])
    # Tiles that are saturated, or were filled in, have no noise to show.
    if not (live := paired > 0).any():
        return Noise(_MOST_PHOTONS, 0.0)
    variance = max(float(np.percentile(paired[live], 30)), 1 / _MOST_PHOTONS)
    # Blur makes next neighbours more alike than the ones after them.
    quiet = (near > 0) & (near + far <= np.median((near + far)[near > 0]))
    alike = special.ive(np.arange(3)[:, None], 2 * _BLURS)
    ratios = (alike[0] - alike[2]) / (alike[0] - alike[1])
    blur = np.interp(far[quiet].sum() / near[quiet].sum(), ratios, _BLURS)
    # Noise differs as much from one view to any other. The part's shadow differs more as it turns.
    is_noise = np.median(later[live] / paired[live]) < 1.3 and variance > 1 / _MOST_PHOTONS
    return Noise(1 / variance, float(blur) if is_noise else 0.0)


def missed_variance(misses: Floats, trust: Floats) -> float:
    """Return the 1 / N that the fine detail of a view's `misses` of t, over √t, shows.

    They hold what differences between views can't: a detector's fixed pattern, or compression.
    Only the more trusted half counts, of the rays whose `trust` is above 0. With none, it is NaN.
    """
    pairs = np.minimum(trust[:, :-1:2], trust[:, 1::2])
    trust = np.minimum(pairs[:, 1:], pairs[:, :-1])
    if not (trust > 0).any():
        return math.nan
    detail = _paired_difference(misses)[trust >= np.median(trust[trust > 0])]
    return float(np.median(np.abs(detail)) / special.ndtri(0.75)) ** 2


def _paired_difference(values: Array) -> Array:
    """Return the differences of sums of two along the last axis. White noise keeps its variance."""
    return np.diff(values[..., :-1:2] + values[..., 1::2], axis=-1) / 2


def _tile_means(values: Array) -> Array:
    rows, cols = (min(_TILE, n) for n in values.shape[1:])
    values = values[:, : values.shape[1] // rows * rows, : values.shape[2] // cols * cols]
    return (values**2).reshape(len(values), -1, rows, values.shape[2] // cols, cols).mean((2, 4))


def ray_variance(
    backend: Backend, measured: Array, target: Array, photons: float, views: NDArray[np.intp]
) -> Array:
    """Return the variance of log(model / `target`), for views `[view, row, col]`.

    `measured` is the transmission, `target` its primary part plus `FLOOR`, and `views` their
    indices in the scan.
    """
    depth = -backend.xp.log(target)
    spread = _local_maximum(backend, depth) + _local_maximum(backend, -depth)
    edge = spread * (_EDGE + _STEEP_EDGE * spread / (1 + spread / 2))
    counted = measured / photons + (_STRAY * (measured + FLOOR - target)) ** 2
    afterglow = backend.asarray(_AFTERGLOW * _FADING ** np.minimum(views, 40))
    counted += (afterglow[:, None, None] * (1 - measured)) ** 2
    return counted / target**2 + edge**2 + (_SPECTRUM * depth) ** 2


def _local_maximum(backend: Backend, views: Array) -> Array:
    for axis in (1, 2):
        source, views = views.swapaxes(0, axis), views.copy()
        most = views.swapaxes(0, axis)
        backend.xp.maximum(most[1:], source[:-1], out=most[1:])
        backend.xp.maximum(most[:-1], source[1:], out=most[:-1])
    return views
