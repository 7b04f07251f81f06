"""The grids: the default one for the result, and the smaller ones on which the work is done."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpf_gpu.backends import Backend
from mpf_gpu.core import Array, Floats, Grid, InputError, Pose, Scan, warn
from mpf_gpu.core.geometry import pixel_at_axis_mm
from mpf_gpu.core.grid import corners_mm, crop_grid, enclosing
from mpf_gpu.fusion.scan_grid import ScanGrid, grid_around, on_lattice
from mpf_gpu.operators.field_of_view import seen_fraction
from mpf_gpu.operators.filters import bounding_box, dilate, transform_mask
from mpf_gpu.operators.resample import transform_volume
from mpf_gpu.segmentation.hull import Hull
from mpf_gpu.segmentation.levels import matrix_attenuation

_FEWEST_CUT_VOXELS = 8


@dataclass(frozen=True, eq=False)
class Layout:
    """Where the work is done.

    Attributes:
        grid: The result's.
        common: A box of the same voxels around the whole part, since rays cross all of it.
        support: The voxels of `common` that no pose shows to be air.
        scan_grids: One for each scan.
    """

    grid: Grid
    common: Grid
    support: Array
    scan_grids: Sequence[ScanGrid]


def lay_out(
    backend: Backend, scans: Sequence[Scan], poses: Sequence[Pose], grid: Grid | None
) -> Layout:
    """Find the part. With no `grid`, take the finest voxel, and crop to the part with a margin."""
    hulls = [Hull(backend, scan) for scan in scans]
    coarse, shared, part = _survey(backend, scans, poses, hulls)
    part_mm = _corners(backend, part, coarse)
    if grid is None:
        voxel = min(pixel_at_axis_mm(scan.geometry) for scan in scans)
        box = enclosing(part_mm, voxel)
        grid = Grid(np.array(box.shape) + 2 * (3 + max(box.shape) // 50), voxel, box.centre_mm)
    elif not _overlap(corners_mm(grid), part_mm):
        raise InputError(
            f"The grid misses the part, which lies {_box_text(part_mm)}. Move "
            "the grid's centre_mm, or leave the grid out."
        )
    shared = dilate(shared)
    wanted = np.vstack([corners_mm(grid), corners_mm(on_lattice(part_mm, grid, 3))])
    held = np.clip(_corners(backend, shared, coarse), wanted.min(axis=0), wanted.max(axis=0))
    common = on_lattice(held, grid)
    support = transform_mask(backend, shared, Pose(), coarse, common) > 0.3
    shared &= transform_mask(backend, support, Pose(), common, coarse) > 0
    scan_grids = [
        _scan_grid(backend, hull, pose, common, support, shared, coarse)
        for hull, pose in zip(hulls, poses, strict=True)
    ]
    return Layout(grid, common, support, scan_grids)


def _survey(
    backend: Backend, scans: Sequence[Scan], poses: Sequence[Pose], hulls: Sequence[Hull]
) -> tuple[Grid, Array, Array]:
    """Return a coarse common grid, the voxels that no scan shows as air, and those of the part."""
    reach = [
        pose.inverse().apply(_corners(backend, hull.filled, hull.grid))
        for hull, pose in zip(hulls, poses, strict=True)
    ]
    coarse = enclosing(np.vstack(reach), max(hull.grid.voxel_mm for hull in hulls))
    coarse = on_lattice(corners_mm(coarse), coarse, 2)
    total, weight, best, air, filled = backend.xp.zeros((5, *coarse.shape), np.float32)
    for scan, pose, hull in zip(scans, poses, hulls, strict=True):
        seen = seen_fraction(backend, scan.geometry, coarse, pose)
        total += seen * transform_volume(backend, hull.volume, pose.inverse(), hull.grid, coarse, 1)
        weight += seen
        best = backend.xp.maximum(best, seen)
        air += transform_mask(backend, hull.air, pose.inverse(), hull.grid, coarse) > 0.7
        filled += transform_mask(backend, hull.filled, pose.inverse(), hull.grid, coarse)
    shared = (air == 0) & (filled > 0.2) & (best > 0.3)
    volume = total * shared / (weight + 1e-6)
    matrix_mu = matrix_attenuation(backend, volume, coarse.voxel_mm)
    part = volume > matrix_mu / 5
    if float(best.max()) > 0.95:
        # Beyond the fully seen voxels an FDK is mostly smear, so the part must go on from them.
        part &= dilate(part & (best > 0.95), 2)
    if all(hull.reaches_edge for hull in hulls):
        _warn_if_truncated(backend, part & (volume > matrix_mu / 2) & dilate(best < 0.9), coarse)
    return coarse, shared, part


def _warn_if_truncated(backend: Backend, cut: Array, grid: Grid) -> None:
    """Warn if the mask `cut`, of material at the end of what any scan saw in full, is no speck."""
    if int(cut.sum()) >= _FEWEST_CUT_VOXELS:
        warn(
            "The part is truncated: it leaves the field of view of every scan, in the box "
            f"{_box_text(_corners(backend, cut, grid))}. Material there is smeared, and beyond it "
            "comes out as air, so do not judge it. Lower the magnification, or add a pose."
        )


def _box_text(points_mm: Floats) -> str:
    low, high = (np.round(end, 1).tolist() for end in (points_mm.min(0), points_mm.max(0)))
    return f"between (x, y, z) = {low} and {high} mm"


def _scan_grid(
    backend: Backend,
    hull: Hull,
    pose: Pose,
    common: Grid,
    support: Array,
    shared: Array,
    coarse: Grid,
) -> ScanGrid:
    held = transform_mask(backend, shared, pose, coarse, hull.grid) > 0.1
    # The common support may reach beyond this scan's field, so it is boxed on a grid of its own.
    turned = grid_around(pose, coarse)
    points = _corners(backend, transform_mask(backend, shared, pose, coarse, turned) > 0.1, turned)
    ends = pose.apply(corners_mm(common))
    points = np.clip(points, ends.min(axis=0), ends.max(axis=0))
    alone = hull.unexplained(held) is not None
    if alone:
        extra = dilate(hull.filled)
        points = np.vstack([points, _corners(backend, extra, hull.grid)])
    grid = grid_around(pose, common, points)
    share = transform_mask(backend, support, pose, common, grid)
    if not alone:
        return ScanGrid(pose, common, grid, share > 0.01)
    local = (share > 0.01) | (transform_mask(backend, extra, Pose(), hull.grid, grid) > 0.3)
    return ScanGrid(pose, common, grid, local, local & (share < 0.99))


def _overlap(a_mm: Floats, b_mm: Floats) -> bool:
    return bool(
        ((a_mm.min(axis=0) < b_mm.max(axis=0)) & (b_mm.min(axis=0) < a_mm.max(axis=0))).all()
    )


def _corners(backend: Backend, mask: Array, grid: Grid) -> Floats:
    box = bounding_box(backend, mask)
    if box is None:
        raise InputError(
            "The scans show no part, or none in the same place. Check that they hold line "
            "integrals, that the flat is right, and any poses that are given."
        )
    return corners_mm(crop_grid(grid, box))
