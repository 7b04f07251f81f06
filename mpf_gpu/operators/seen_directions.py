"""From how many directions an orbit that is given by vectors saw each voxel."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from mpf_gpu.backends import Backend
from mpf_gpu.core import Array, Grid, Pose, VectorBeam
from mpf_gpu.core.geometry import on_detector, projection_matrices, select_views
from mpf_gpu.core.grid import axes_mm, coarsen
from mpf_gpu.operators.resample import transform_volume
from mpf_gpu.operators.vector_orbit import orbit_axis, plane_across, view_step

_MOST_CELLS = 50_000
_STEP_DEG = 3.0


def seen_directions(backend: Backend, geometry: VectorBeam, grid: Grid, pose: Pose) -> Array:
    """Return the share of half a turn about the orbit's axis from which rays met each voxel.

    `grid` is in the common frame. The share is counted in coarse cells, and interpolated.
    """
    cells = coarsen(grid, max((grid.size / _MOST_CELLS) ** (1 / 3), 1))
    if cells != grid:
        cells = Grid(np.add(cells.shape, 2), cells.voxel_mm, cells.centre_mm)
    # What is interpolated is the share that lacks, so that a whole one stays exactly 1.
    lacking = backend.asarray(_lacking(geometry, cells, pose))
    if cells != grid:
        lacking = transform_volume(backend, lacking, Pose(), cells, grid, 1)
    return 1 - lacking


@lru_cache(maxsize=16)
def _lacking(geometry: VectorBeam, cells: Grid, pose: Pose) -> NDArray[np.float32]:
    stride, step_deg = view_step(geometry, _STEP_DEG)
    plane, geometry = (
        plane_across(orbit_axis(geometry)),
        select_views(geometry, slice(0, None, stride)),
    )
    # Beside the source, a ray turns up to twice as fast as the orbit does.
    sectors = int(np.clip(180 / (2 * step_deg), 2, 90 / _STEP_DEG))
    z, y, x = np.meshgrid(*axes_mm(cells), indexing="ij")
    points = pose.apply(np.stack([x, y, z], axis=-1).reshape(-1, 3)).T.astype(np.float32)
    flat, sources = plane.astype(np.float32) @ points, geometry.vectors[:, :3] @ plane.T
    seen = np.zeros((sectors, cells.size), bool)
    for matrix, source in zip(
        projection_matrices(geometry).astype(np.float32), sources.astype(np.float32), strict=True
    ):
        col, row, w = matrix[:, :3] @ points + matrix[:, 3:]
        with np.errstate(all="ignore"):
            hit = np.flatnonzero(on_detector(geometry, row / w, col / w, w))
        angle = np.arctan2(flat[1, hit] - source[1], flat[0, hit] - source[0])
        seen[((angle + np.pi) * (sectors / np.pi)).astype(np.intp) % sectors, hit] = True
    return np.asarray(1 - seen.mean(axis=0), np.float32).reshape(cells.shape)
