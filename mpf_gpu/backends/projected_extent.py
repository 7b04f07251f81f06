"""The part of a panel that a set of voxels can shade. The other rays need no work."""

import math
from dataclasses import replace

import numpy as np

from mpf_gpu.backends import Backend
from mpf_gpu.core.arrays import Array
from mpf_gpu.core.cone_beam import centre_px
from mpf_gpu.core.grid import Grid, axes_mm
from mpf_gpu.core.scan import Scan

_MARGIN_PX = 2


def crop_to_projected_extent(
    backend: Backend, scan: Scan, grid: Grid, support: Array | None
) -> Scan:
    """An upright scan, less the rows and columns that miss `support`. Its arrays are views."""
    geometry, (z, y, x) = scan.geometry, axes_mm(grid)
    columns = (
        np.ones(grid.shape[1:], bool) if support is None else backend.to_host(support.any(axis=0))
    )
    if not columns.any():
        return scan
    source = geometry.source_object_mm
    radius = min(np.hypot(y[:, None], x)[columns].max() + grid.voxel_mm, 0.99 * source)
    scale = geometry.source_detector_mm / geometry.pixel_mm
    side = scale * math.tan(math.asin(radius / source))
    ends = np.array([z[0] - grid.voxel_mm, z[-1] + grid.voxel_mm])
    heights = scale * ends / np.array([[source - radius], [source + radius]])
    (row, col), (rows, cols) = centre_px(geometry), geometry.detector_shape
    down = _span(row + heights.min(), row + heights.max(), rows)
    across = _span(col - side, col + side, cols)
    projections = scan.projections[:, down, across]
    return replace(
        scan,
        projections=projections,
        weights=None if scan.weights is None else scan.weights[:, down, across],
        geometry=replace(
            geometry,
            detector_shape=projections.shape[1:],
            centre_px=(row - down.start, col - across.start),
        ),
    )


def _span(low: float, high: float, size: int) -> slice:
    start = min(max(math.floor(low) - _MARGIN_PX, 0), size - 2)
    return slice(start, max(min(math.ceil(high) + 1 + _MARGIN_PX, size), start + 2))
