"""Small copies of each pose's FDK, for the report."""

import math
from collections.abc import Sequence

import numpy as np

from mpf_gpu.backends import Backend
from mpf_gpu.geometry import Array, ConeBeam, Grid, Pose
from mpf_gpu.geometry.grid import coarsened
from mpf_gpu.operators.field_of_view import seen_share
from mpf_gpu.operators.resample import move

_MOST_VOXELS = 3_000_000


def preview_grid(grid: Grid) -> Grid:
    """The same box, in voxels that are a whole number of times as wide."""
    return coarsened(grid, math.ceil((grid.size / _MOST_VOXELS) ** (1 / 3)))


def preview(backend: Backend, volume: Array, grid: Grid, small: Grid) -> Array:
    """A volume on `grid`, in NumPy on `small`."""
    return backend.to_host(move(backend, volume, Pose(), grid, small, 1))


def unseen(
    backend: Backend, geometries: Sequence[ConeBeam], poses: Sequence[Pose], small: Grid
) -> Array:
    """In NumPy, the voxels that no pose had in all of its views."""
    missed = backend.xp.ones(small.shape, np.bool_)
    for geometry, pose in zip(geometries, poses, strict=True):
        missed &= seen_share(backend, geometry, small, pose) < 0.999
    return backend.to_host(missed)
