"""Choose a method, run it around the part, and put what it made on the result's grid."""

from dataclasses import replace
from functools import reduce

import numpy as np

from mpf_gpu.backends import Backend
from mpf_gpu.backends.projected_extent import crop_to_projected_extent
from mpf_gpu.core import Array, Grid, Progress, Scan
from mpf_gpu.core.options import Settings
from mpf_gpu.fusion.coverage import coverage
from mpf_gpu.fusion.pixel_weights import pose_weights
from mpf_gpu.fusion.scan_grid import ScanGrid, grid_around
from mpf_gpu.methods.initial import Problem, first_look
from mpf_gpu.methods.layout import Layout
from mpf_gpu.methods.mpf import Outcome, joint, separate
from mpf_gpu.methods.previews import preview
from mpf_gpu.methods.ray_mpf.method import ray_mpf
from mpf_gpu.operators.fdk.back_projection import filtered_back_projection
from mpf_gpu.operators.field_of_view import seen_fraction
from mpf_gpu.runtime.loop import Solver


def run_method(
    backend: Backend,
    scans: list[Scan],
    layout: Layout,
    settings: Settings,
    small: Grid,
    progress: Progress,
    solver: Solver,
) -> tuple[Outcome, list[Array]]:
    """The outcome on the result's grid, and each scan's preview on `small`."""
    if settings.method == "fdk":
        return _averaged_fdks(backend, scans, layout, settings, small, progress)
    shadows = [
        crop_to_projected_extent(backend, scan, scan_grid.grid, scan_grid.support)
        for scan, scan_grid in zip(scans, layout.scan_grids, strict=True)
    ]
    problem = Problem(backend, shadows, layout, progress, solver)
    look = first_look(problem)
    previews = [preview(backend, volume, layout.common, small) for volume in look.volumes]
    methods = {"auto": ray_mpf, "ray-mpf": ray_mpf, "mpf": joint, "pixel-mpf": joint}
    outcome = methods.get(settings.method, separate)(problem, look, settings)
    findings = outcome.findings | {"host_level": look.matrix_mu, "noise_level": look.noise}
    outcome = _pasted(backend, outcome, layout)
    if outcome.confidence is not None:
        _limit_to_measured(backend, outcome.confidence, scans, layout)
    return replace(outcome, findings=findings), previews


def _limit_to_measured(
    backend: Backend, confidence: Array, scans: list[Scan], layout: Layout
) -> None:
    """Lower `confidence`, in place, to the share of directions from which a voxel was measured."""
    xp, grid, poses = backend.xp, layout.grid, [scan_grid.pose for scan_grid in layout.scan_grids]
    seen = (seen_fraction(backend, s.geometry, grid, p) for s, p in zip(scans, poses, strict=True))
    xp.minimum(confidence, reduce(xp.maximum, seen), out=confidence)
    if any(scan.weights is not None for scan in scans):
        scan_grids = [ScanGrid(pose, grid, grid_around(pose, grid)) for pose in poses]
        xp.minimum(confidence, coverage(backend, None, scans, scan_grids), out=confidence)


def _averaged_fdks(
    backend: Backend,
    scans: list[Scan],
    layout: Layout,
    settings: Settings,
    small: Grid,
    progress: Progress,
) -> tuple[Outcome, list[Array]]:
    """The plain baseline, on the whole grid, air and all."""
    grid, previews = layout.grid, []
    scan_grids = [
        ScanGrid(own.pose, grid, grid_around(own.pose, grid)) for own in layout.scan_grids
    ]
    weights = pose_weights(backend, [scan.geometry for scan in scans], scan_grids)
    total = backend.xp.zeros(grid.shape, np.float32)
    for k, (scan, scan_grid) in enumerate(zip(scans, scan_grids, strict=True)):
        progress("Back projecting", k, len(scans))
        volume = filtered_back_projection(backend, scan.projections, scan.geometry, scan_grid.grid)
        volume = scan_grid.to_common(backend, volume)
        previews.append(preview(backend, volume, grid, small))
        total += volume * weights[k]
    progress("Back projecting", len(scans), len(scans))
    return Outcome(total, Settings("fdk"), [], weights), previews


def _pasted(backend: Backend, outcome: Outcome, layout: Layout) -> Outcome:
    """Pad the outcome with air, to the result's grid."""
    grid, common = layout.grid, layout.common
    shift = np.round((common.origin_mm - grid.origin_mm) / grid.voxel_mm).astype(int)[::-1]
    low = np.clip(shift, 0, grid.shape)
    high = np.clip(shift + common.shape, low, grid.shape)
    there, here = (
        tuple(map(slice, (low - by).tolist(), (high - by).tolist())) for by in (0, shift)
    )

    def paste(array: Array | None, fill: float) -> Array | None:
        if array is None:
            return None
        whole = backend.xp.full((*array.shape[:-3], *grid.shape), fill, np.float32)
        whole[(..., *there)] = array[(..., *here)]
        return whole

    return replace(
        outcome,
        volume=paste(outcome.volume, 0.0),
        pixel_weights=paste(outcome.pixel_weights, 1 / len(layout.scan_grids)),
        confidence=paste(outcome.confidence, 1.0),
    )
