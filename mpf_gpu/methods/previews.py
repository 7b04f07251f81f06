"""Small copies of each scan's FDK, for the report."""

from mpf_gpu.backends import Backend
from mpf_gpu.core import Array, Grid, Pose, Scan
from mpf_gpu.core.geometry import pixel_at_axis_mm
from mpf_gpu.core.grid import coarsen
from mpf_gpu.fusion.scan_grid import ScanGrid, grid_around
from mpf_gpu.operators.binning import bin_projections
from mpf_gpu.operators.initial_volume import initial_volume
from mpf_gpu.operators.resample import transform_volume

_MOST_VOXELS = 3_000_000


def preview_grid(output: Grid) -> Grid:
    """Return the box of the `output` grid, with wider voxels if it has too many."""
    return coarsen(output, max((output.size / _MOST_VOXELS) ** (1 / 3), 1))


def preview(backend: Backend, volume: Array, grid: Grid, output: Grid) -> Array:
    """Resample a volume on `grid` to the preview grid of `output`, in NumPy."""
    return backend.to_host(transform_volume(backend, volume, Pose(), grid, preview_grid(output), 1))


def fdk_preview(backend: Backend, scan: Scan, pose: Pose, output: Grid) -> Array:
    """Reconstruct a scan's preview directly, from pixels binned to about its voxels."""
    small = preview_grid(output)
    factor = int(small.voxel_mm / pixel_at_axis_mm(scan.geometry))
    factor = max(min(factor, min(scan.geometry.detector_shape) // 2), 1)
    projections, geometry = bin_projections(backend, scan.projections, scan.geometry, factor)
    scan_grid = ScanGrid(pose, small, grid_around(pose, small))
    volume = initial_volume(backend, projections, geometry, scan_grid.grid)
    return backend.to_host(scan_grid.to_common(backend, volume))
