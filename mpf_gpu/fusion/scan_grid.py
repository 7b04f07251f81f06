"""Where one scan's agent works."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpf_gpu.backends import Backend
from mpf_gpu.core import Array, Grid, Pose
from mpf_gpu.core.grid import corners_mm, crop_grid
from mpf_gpu.core.pose import index_map
from mpf_gpu.operators.resample import transform_volume


@dataclass(frozen=True, eq=False)
class ScanGrid:
    """A grid in a scan's coordinates, and the transforms T and T⁻¹ from and to the common grid.

    Attributes:
        support: The voxels of `grid` that may hold material; `None` for all.
        fixture_mask: Those of them that this scan alone answers for, such as its fixture.
        exclusion_mask: The voxels of `common` in this scan's fixture, where its weight is 0.
    """

    pose: Pose
    common: Grid
    grid: Grid
    support: Array | None = None
    fixture_mask: Array | None = None
    exclusion_mask: Array | None = None

    def to_scan(self, backend: Backend, volume: Array, order: int = 3) -> Array:
        """Resample a volume from the common grid to the scan grid: T."""
        return transform_volume(
            backend, volume, self.pose, self.common, self.grid, self._order(order)
        )

    def to_common(self, backend: Backend, volume: Array, order: int = 3) -> Array:
        """Resample a volume from the scan grid to the common grid: T⁻¹."""
        inverse = self.pose.inverse()
        return transform_volume(
            backend, volume, inverse, self.grid, self.common, self._order(order)
        )

    def inserts_to_scan(self, backend: Backend, volume: Array, grid: Grid) -> tuple[Array, Grid]:
        """Resample inserts from a box of the common grid to a box of the scan grid."""
        ends = corners_mm(self.grid)
        points = np.clip(self.pose.apply(corners_mm(grid)), ends.min(axis=0), ends.max(axis=0))
        box = on_lattice(points, self.grid)
        moved = transform_volume(backend, volume, self.pose, grid, box, self._order(3))
        # The spline keeps the outline sharp, but its ripples would cast a wide shadow.
        moved *= moved > 0.03 * volume.max()
        return moved, box

    def _order(self, order: int) -> int:
        # Where voxels land on voxels every order is exact, and the linear one is the cheapest.
        matrix = index_map(self.pose, self.common, self.grid)
        return 1 if np.abs(matrix - np.round(matrix)).max() < 1e-6 else order


def on_lattice(points_mm: Array, lattice: Grid, margin: int = 0) -> Grid:
    """Return the smallest box of `lattice`'s voxels, within it or beyond, that holds the points."""
    at = ((points_mm - lattice.origin_mm) / lattice.voxel_mm)[:, ::-1] + 0.5
    low, high = np.floor(at.min(axis=0) + 1e-6), np.ceil(at.max(axis=0) - 1e-6)
    ends = zip(low - margin, np.maximum(high, low + 1) + margin, strict=True)
    return crop_grid(lattice, tuple(slice(int(a), int(b)) for a, b in ends))


def grid_around(pose: Pose, common: Grid, points_mm: Array | None = None) -> Grid:
    """Return a grid in a scan's frame that holds its points, or else the common grid.

    It has a voxel on the common grid's first, so that a quarter turn needs no interpolation.
    """
    lattice = Grid((1, 1, 1), common.voxel_mm, pose.apply(common.origin_mm))
    return on_lattice(pose.apply(corners_mm(common)) if points_mm is None else points_mm, lattice)


def scan_grids_around(poses: Sequence[Pose], common: Grid) -> list[ScanGrid]:
    """Return, for each pose, a scan grid that holds the whole of the common grid."""
    return [ScanGrid(pose, common, grid_around(pose, common)) for pose in poses]
