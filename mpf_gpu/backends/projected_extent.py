"""The part of a panel that a set of voxels can shade. The other rays need no work."""

import math
from dataclasses import replace

import numpy as np
from scipy.spatial import ConvexHull

from mpf_gpu.backends import Backend
from mpf_gpu.core.arrays import Array, Floats
from mpf_gpu.core.cone_beam import ConeBeam, centre_px
from mpf_gpu.core.geometry import crop_detector, pixel_span, shaded_pixels
from mpf_gpu.core.grid import Grid, axes_mm
from mpf_gpu.core.scan import Scan


def crop_to_projected_extent(
    backend: Backend, scan: Scan, grid: Grid, support: Array | None
) -> Scan:
    """Return a derotated scan, less the rows and columns that miss `support`, as views of it."""
    geometry = scan.geometry
    columns = (
        np.ones(grid.shape[1:], bool) if support is None else backend.to_host(support.any(axis=0))
    )
    if not columns.any():
        return scan
    if isinstance(geometry, ConeBeam):
        down, across = _cylinders_shadow(geometry, grid, columns)
    else:
        down, across = shaded_pixels(geometry, _prism_mm(grid, columns))
    return replace(
        scan,
        projections=scan.projections[:, down, across],
        weights=None if scan.weights is None else scan.weights[:, down, across],
        geometry=crop_detector(geometry, down, across),
    )


def _cylinders_shadow(geometry: ConeBeam, grid: Grid, columns: Array) -> tuple[slice, slice]:
    """Return the pixels behind the cylinder about the axis that holds the mask `columns` [y, x]."""
    (z, y, x), source = axes_mm(grid), geometry.source_object_mm
    radius = min(np.hypot(y[:, None], x)[columns].max() + grid.voxel_mm, 0.99 * source)
    scale = geometry.source_detector_mm / geometry.pixel_mm
    side = scale * math.tan(math.asin(radius / source))
    ends = np.array([z[0] - grid.voxel_mm, z[-1] + grid.voxel_mm])
    heights = scale * ends / np.array([[source - radius], [source + radius]])
    (row, col), (rows, cols) = centre_px(geometry), geometry.detector_shape
    down = pixel_span(row + heights.min(), row + heights.max(), rows)
    return down, pixel_span(col - side, col + side, cols)


def _prism_mm(grid: Grid, columns: Array) -> Floats:
    """Return the corners of the upright convex prism around the mask `columns` [y, x]."""
    z, y, x = axes_mm(grid)
    j = np.flatnonzero(columns.any(axis=1))
    # Only the first and the last voxel of each row can be a corner.
    j, i = np.tile(j, 2), np.r_[columns[j].argmax(axis=1), -1 - columns[j, ::-1].argmax(axis=1)]
    steps = grid.voxel_mm * np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])
    points = (np.column_stack([x[i], y[j]])[:, None] + steps).reshape(-1, 2)
    outline = points[ConvexHull(points).vertices]
    ends = (z[0] - grid.voxel_mm, z[-1] + grid.voxel_mm)
    return np.vstack([np.insert(outline, 2, end, axis=1) for end in ends])
