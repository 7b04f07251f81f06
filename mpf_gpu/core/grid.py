"""A box of cubic voxels."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mpf_gpu.core.arrays import Floats
from mpf_gpu.core.checks import counts, freeze, numbers, positive


@dataclass(frozen=True, init=False)
class Grid:
    """A box of cubic voxels.

    Args:
        shape: The number of voxels along (z, y, x), like the volume's shape.
        voxel_mm: The side of a voxel.
        centre_mm: The middle of the box, as (x, y, z).

    Raises:
        InputError: A count or the voxel is not above zero, or a number is not finite.
    """

    shape: tuple[int, int, int]
    voxel_mm: float
    centre_mm: tuple[float, float, float]

    def __init__(self, shape: ArrayLike, voxel_mm: float, centre_mm: ArrayLike = (0, 0, 0)) -> None:
        freeze(
            self,
            shape=counts("The grid's shape", shape, 3),
            voxel_mm=positive("voxel_mm", voxel_mm),
            centre_mm=tuple(numbers("centre_mm", centre_mm, (3,)).tolist()),
        )

    @property
    def size(self) -> int:
        """The number of voxels."""
        return math.prod(self.shape)

    @property
    def origin_mm(self) -> Floats:
        """The (x, y, z) of the middle of voxel [0, 0, 0]."""
        half = (np.array(self.shape[::-1]) - 1) / 2 * self.voxel_mm
        return np.asarray(self.centre_mm - half, np.float64)


def axes_mm(grid: Grid) -> tuple[Floats, Floats, Floats]:
    """Return the voxels' middles along z, y and x."""
    z, y, x = (
        start + grid.voxel_mm * np.arange(n, dtype=np.float64)
        for start, n in zip(grid.origin_mm[::-1], grid.shape, strict=True)
    )
    return z, y, x


def corners_mm(grid: Grid) -> Floats:
    """Return the eight outer corners, each as (x, y, z)."""
    half = np.array(grid.shape[::-1]) * grid.voxel_mm / 2
    signs = np.array(list(itertools.product((-1.0, 1.0), repeat=3)))
    return np.asarray(grid.centre_mm + half * signs, np.float64)


def crop_grid(grid: Grid, box: tuple[slice, ...]) -> Grid:
    """Return the grid of `volume[box]`. The slices' ends may lie outside the volume."""
    start, stop = np.array([(s.start, s.stop) for s in box]).T
    centre = grid.origin_mm + (start + stop - 1)[::-1] / 2 * grid.voxel_mm
    return Grid(stop - start, grid.voxel_mm, centre)


def coarsen(grid: Grid, factor: float) -> Grid:
    """Return a grid around the same box, in voxels `factor` times as wide."""
    return Grid([math.ceil(n / factor) for n in grid.shape], factor * grid.voxel_mm, grid.centre_mm)


def enclosing(points_mm: Floats, voxel_mm: float) -> Grid:
    """Return the smallest grid of this voxel that holds the (x, y, z) points."""
    low, high = points_mm.min(axis=0), points_mm.max(axis=0)
    shape = np.maximum(np.ceil((high - low) / voxel_mm - 1e-6), 1)
    return Grid(shape[::-1], voxel_mm, (low + high) / 2)
