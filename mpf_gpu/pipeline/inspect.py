"""The stage after the solve: put a solution on the output grid, and say what the rays support."""

from dataclasses import replace
from functools import reduce

import numpy as np

from mpf_gpu.core import Array, Grid, VectorBeam
from mpf_gpu.fusion.coverage import coverage
from mpf_gpu.fusion.pixel_weights import pose_weights
from mpf_gpu.fusion.scan_grid import scan_grids_around
from mpf_gpu.methods.previews import fdk_preview
from mpf_gpu.methods.protocol import Problem, Solution
from mpf_gpu.operators.field_of_view import seen_fraction


def inspect_solution(problem: Problem, solution: Solution) -> Solution:
    """Return the solution on the output grid, with its pixel weights and previews filled in."""
    backend, grid, confidence = problem.backend, problem.grid, solution.confidence
    volume, weights = _pad(problem, solution.volume, solution.grid, 0.0), solution.pixel_weights
    if weights is None:
        weights = pose_weights(backend, problem.geometries, scan_grids_around(problem.poses, grid))
    else:
        weights = _pad(problem, weights, solution.grid, 1 / len(problem.scans))
    if confidence is not None:
        confidence = _limit_to_measured(problem, _pad(problem, confidence, solution.grid, 1.0))
    previews = solution.previews or [
        fdk_preview(backend, scan, pose, grid)
        for scan, pose in zip(problem.scans, problem.poses, strict=True)
    ]
    return replace(
        solution,
        volume=volume,
        grid=grid,
        confidence=confidence,
        pixel_weights=weights,
        previews=previews,
    )


def _pad(problem: Problem, array: Array, box: Grid, fill: float) -> Array:
    """Crop or pad an array on `box` to the output grid."""
    if box == (grid := problem.grid):
        return array
    shift = np.round((box.origin_mm - grid.origin_mm) / grid.voxel_mm).astype(int)[::-1]
    low = np.clip(shift, 0, grid.shape)
    high = np.clip(shift + box.shape, low, grid.shape)
    there, here = (
        tuple(map(slice, (low - by).tolist(), (high - by).tolist())) for by in (0, shift)
    )
    whole = problem.backend.xp.full((*array.shape[:-3], *grid.shape), fill, np.float32)
    whole[..., there[0], there[1], there[2]] = array[..., here[0], here[1], here[2]]
    return whole


def _limit_to_measured(problem: Problem, confidence: Array) -> Array:
    """Lower the confidence to the fraction of directions from which each voxel was measured."""
    backend, grid, xp = problem.backend, problem.grid, problem.backend.xp
    pairs = zip(problem.geometries, problem.poses, strict=True)
    seen = reduce(xp.maximum, (seen_fraction(backend, g, grid, pose) for g, pose in pairs))
    confidence = xp.minimum(confidence, seen)
    if any(s.weights is not None or isinstance(s.geometry, VectorBeam) for s in problem.scans):
        covered = coverage(backend, None, problem.scans, scan_grids_around(problem.poses, grid))
        xp.minimum(confidence, covered, out=confidence)
    return confidence
