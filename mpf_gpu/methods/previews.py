"""Small copies of each pose's FDK, for the report."""

from mpf_gpu.backends import Backend
from mpf_gpu.core import Array, Grid, Pose
from mpf_gpu.core.grid import coarsen
from mpf_gpu.operators.resample import transform_volume

_MOST_VOXELS = 3_000_000


def preview_grid(grid: Grid) -> Grid:
    """The same box, with wider voxels if it has too many."""
    return coarsen(grid, max((grid.size / _MOST_VOXELS) ** (1 / 3), 1))


def preview(backend: Backend, volume: Array, grid: Grid, small: Grid) -> Array:
    """A volume on `grid`, in NumPy on `small`."""
    return backend.to_host(transform_volume(backend, volume, Pose(), grid, small, 1))
