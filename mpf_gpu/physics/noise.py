"""How far each ray may be expected to miss the model: by its noise, and by the model's limits."""

import numpy as np

from mpf_gpu.backends import Backend
from mpf_gpu.core import Array

FLOOR = 0.004
"""Added to the model and to the primary signal before their logarithm, for the darkest rays."""
# Voxels can't place an edge exactly. The miss is this share of the line integral's range over
# 3 x 3 pixels, and more where the range is so large that intensities no longer average like it.
_EDGE, _STEEP_EDGE = 0.03, 0.06
# The spectrum's error, as a share of the line integral, and the stray signal's, as one of air.
_SPECTRUM, _STRAY = 0.003, 0.001
_PAIRS_OF_VIEWS, _TILE = 16, 8
# Data with no noise at all are still no better than float32 and the projector.
_MOST_PHOTONS = 1e6


def photons_in_air(backend: Backend, projections: Array) -> float:
    """Return the count N for which a pixel's line integral has the variance 1 / (N t).

    The root of a Poisson count has the same variance everywhere. Its difference along all three
    axes is mostly noise, and the quieter tiles have no edges of the part. Pixels are taken 2 x 2,
    since the scintillator's blur hides the noise of single ones.
    """
    firsts = np.unique(np.linspace(0, len(projections) - 2, _PAIRS_OF_VIEWS).astype(int))
    pairs = [backend.to_host(projections[k : k + 2]) for k in firsts]
    roots, pixels, differences = 2 * np.exp(-np.array(pairs, np.float32) / 2), 1, 1
    values = roots[:, 1] - roots[:, 0]
    for axis in (1, 2):
        if (size := values.shape[axis]) >= 4:
            two = values.swapaxes(0, axis)
            values = np.diff(two[0 : size - 1 : 2] + two[1::2], axis=0).swapaxes(0, axis)
            pixels, differences = 2 * pixels, differences + 1
    rows, cols = (min(_TILE, n) for n in values.shape[1:])
    values = values[:, : values.shape[1] // rows * rows, : values.shape[2] // cols * cols]
    tiles = (values**2).reshape(len(values), -1, rows, values.shape[2] // cols, cols).mean((2, 4))
    # Tiles that are saturated, or were filled in, have no noise to show.
    live = tiles[tiles > 0] / (pixels * 2**differences)
    return 1 / max(float(np.percentile(live, 30)) if live.size else 0.0, 1 / _MOST_PHOTONS)


def ray_variance(backend: Backend, measured: Array, target: Array, photons: float) -> Array:
    """Return the variance of log(model / `target`), for views `[view, row, col]`.

    `measured` is the transmission, and `target` its primary part plus `FLOOR`.
    """
    depth = -backend.xp.log(target)
    spread = _local_maximum(backend, depth) + _local_maximum(backend, -depth)
    edge = spread * (_EDGE + _STEEP_EDGE * spread / (1 + spread / 2))
    counted = measured / photons + (_STRAY * (1 - measured)) ** 2
    return counted / target**2 + edge**2 + (_SPECTRUM * depth) ** 2


def _local_maximum(backend: Backend, views: Array) -> Array:
    for axis in (1, 2):
        source, views = views.swapaxes(0, axis), views.copy()
        most = views.swapaxes(0, axis)
        backend.xp.maximum(most[1:], source[:-1], out=most[1:])
        backend.xp.maximum(most[:-1], source[1:], out=most[:-1])
    return views
