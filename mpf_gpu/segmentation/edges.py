"""How blurred the edges between the matrix and air are."""

import math

import numpy as np
from scipy import special

from mpf_gpu.backends import Backend
from mpf_gpu.core import Array, Floats

ON_EDGE = 0.3
"""A voxel within this of half of the matrix's attenuation, as a share of that, is on an edge."""
_MOST_VOXELS, _FEWEST_VOXELS = 200_000, 20


def blur_variance(values: Floats, rises: Floats) -> float:
    """Return the variance, in voxels², of the Gaussian that gives edges their slope.

    `values` are voxels on edges, and `rises` the differences between their neighbours along each
    axis, `[3, voxel]`. Both are shares of the edge's height.
    """
    slope = np.linalg.norm(rises, axis=0) / 2 + 1e-9
    density = np.exp(-(special.ndtri(values) ** 2) / 2) / math.sqrt(math.tau)
    # A central difference adds a third of a voxel² of its own.
    return max(float(np.median(density / slope)) ** 2 - 1 / 3, 0.0)


def surface_blur(backend: Backend, volume: Array, matrix_mu: float) -> float:
    """Return the `blur_variance` of a sample of a volume's edges; infinite if none is sharp."""
    xp, flat = backend.xp, volume.ravel()
    strides = np.array([volume[0].size, volume.shape[2], 1])
    at = xp.arange(2 * strides[0], flat.size - 2 * strides[0], flat.size // _MOST_VOXELS | 1)
    at = at[abs(flat[at] / matrix_mu - 0.5) < ON_EDGE]
    offsets = xp.asarray(np.outer(np.arange(-2, 3), strides)[..., None])
    around = np.asarray(backend.to_host(flat[at + offsets]), np.float64) / matrix_mu
    # Air lies within two voxels on one side, and on the other the matrix but no metal.
    least, most = around.min(axis=(0, 1), initial=1), around.max(axis=(0, 1), initial=0)
    around = around[..., (least < 0.15) & (np.abs(most - 1) < 0.25)]
    if around.shape[2] < _FEWEST_VOXELS:
        return math.inf
    return blur_variance(around[2, 0], around[3] - around[1])
