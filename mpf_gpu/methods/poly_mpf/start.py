"""What the solver starts from: a coarse FDK, and the sizes of things in the scans."""

import numpy as np

from mpf_gpu.core import Grid
from mpf_gpu.core.geometry import binning_for
from mpf_gpu.fusion.pixel_weights import pose_weights
from mpf_gpu.fusion.scan_grid import scan_grids_around
from mpf_gpu.methods.poly_mpf.fields import Field
from mpf_gpu.methods.protocol import Problem
from mpf_gpu.operators.binning import bin_projections
from mpf_gpu.operators.initial_volume import initial_volume
from mpf_gpu.operators.sampling import sample


def coarse_fdk(problem: Problem, grid: Grid) -> Field:
    """Return the mean of the scans' FDKs, from pixels binned to about the grid's voxels."""
    backend, scan_grids = problem.backend, scan_grids_around(problem.poses, grid)
    weights = pose_weights(backend, problem.geometries, scan_grids)
    total = backend.xp.zeros(grid.shape, np.float32)
    for scan, there, weight in zip(problem.scans, scan_grids, weights, strict=True):
        factor = binning_for(scan.geometry, grid.voxel_mm)
        binned, geometry = bin_projections(backend, scan.projections, scan.geometry, factor)
        volume = initial_volume(backend, binned, geometry, there.grid)
        total += weight * there.to_common(backend, volume)
    return Field(grid, total)


def typical_depths(problem: Problem) -> tuple[float, float]:
    """Return a typical line integral through the part, and what the metal adds to a dark ray."""
    projections = problem.scans[0].projections
    values = sample(problem.backend, projections, 100_000)
    darkest = max(float(np.percentile(values, 99.9)), float(projections.max()) / 20)
    shaded = values[values > darkest / 15]
    low = float(np.median(shaded)) if shaded.size else darkest
    return low, max((darkest - low) / 2, low / 2)
