"""The grids: the default one for the result, and the smaller ones on which the work is done."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpf_gpu.backends import Backend
from mpf_gpu.core import Array, Floats, Grid, InputError, Pose, Scan, warn
from mpf_gpu.core.cone_beam import pixel_at_axis_mm
from mpf_gpu.core.grid import corners_mm, cropped, enclosing
from mpf_gpu.fusion.scan_grid import Frame, on_lattice, own_grid
from mpf_gpu.operators.field_of_view import seen_share
from mpf_gpu.operators.filters import bounds, grown, moved_share
from mpf_gpu.operators.resample import move
from mpf_gpu.segmentation.hull import Hull
from mpf_gpu.segmentation.levels import host_level

_FEWEST_CUT_VOXELS = 8


@dataclass(frozen=True, eq=False)
class Layout:
    """Where the work is done.

    Attributes:
        grid: The result's.
        common: A box of the same voxels around the whole part, since rays cross all of it.
        support: The voxels of `common` that no pose shows to be air.
        frames: One for each scan.
    """

    grid: Grid
    common: Grid
    support: Array
    frames: list[Frame]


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
    shared = grown(shared)
    wanted = np.vstack([corners_mm(grid), corners_mm(on_lattice(part_mm, grid, 3))])
    held = np.clip(_corners(backend, shared, coarse), wanted.min(axis=0), wanted.max(axis=0))
    common = on_lattice(held, grid)
    support = moved_share(backend, shared, Pose(), coarse, common) > 0.3
    shared &= moved_share(backend, support, Pose(), common, coarse) > 0
    frames = [
        _frame(backend, hull, pose, common, support, shared, coarse)
        for hull, pose in zip(hulls, poses, strict=True)
    ]
    return Layout(grid, common, support, frames)


def _survey(
    backend: Backend, scans: Sequence[Scan], poses: Sequence[Pose], hulls: Sequence[Hull]
) -> tuple[Grid, Array, Array]:
    """A coarse common grid, the voxels that all poses leave room for, and those of the part."""
    reach = [
        pose.inverse().apply(_corners(backend, hull.filled, hull.grid))
        for hull, pose in zip(hulls, poses, strict=True)
    ]
    coarse = enclosing(np.vstack(reach), max(hull.grid.voxel_mm for hull in hulls))
    coarse = on_lattice(corners_mm(coarse), coarse, 2)
    total, weight, best, air, filled = backend.xp.zeros((5, *coarse.shape), np.float32)
    for scan, pose, hull in zip(scans, poses, hulls, strict=True):
        seen = seen_share(backend, scan.geometry, coarse, pose)
        total += seen * move(backend, hull.volume, pose.inverse(), hull.grid, coarse, 1)
        weight += seen
        best = backend.xp.maximum(best, seen)
        air += moved_share(backend, hull.air, pose.inverse(), hull.grid, coarse) > 0.7
        filled += moved_share(backend, hull.filled, pose.inverse(), hull.grid, coarse)
    shared = (air == 0) & (filled > 0.2) & (best > 0.3)
    volume = total * shared / (weight + 1e-6)
    host = host_level(backend, volume, coarse.voxel_mm)
    part = volume > host / 5
    if float(best.max()) > 0.95:
        # Beyond the fully seen voxels an FDK is mostly smear, so the part must go on from them.
        part &= grown(part & (best > 0.95), 2)
    if all(hull.reaches_edge for hull in hulls):
        _warn_if_truncated(backend, part & (volume > host / 2) & grown(best < 0.9), coarse)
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


def _frame(
    backend: Backend,
    hull: Hull,
    pose: Pose,
    common: Grid,
    support: Array,
    shared: Array,
    coarse: Grid,
) -> Frame:
    held = moved_share(backend, shared, pose, coarse, hull.grid) > 0.1
    # The common support may reach beyond this scan's field, so it is boxed on a grid of its own.
    turned = own_grid(pose, coarse)
    points = _corners(backend, moved_share(backend, shared, pose, coarse, turned) > 0.1, turned)
    ends = pose.apply(corners_mm(common))
    points = np.clip(points, ends.min(axis=0), ends.max(axis=0))
    alone = hull.unexplained(held) is not None
    if alone:
        extra = grown(hull.filled)
        points = np.vstack([points, _corners(backend, extra, hull.grid)])
    grid = own_grid(pose, common, points)
    share = moved_share(backend, support, pose, common, grid)
    if not alone:
        return Frame(pose, common, grid, share > 0.01)
    own = (share > 0.01) | (moved_share(backend, extra, Pose(), hull.grid, grid) > 0.3)
    return Frame(pose, common, grid, own, own & (share < 0.99))


def _overlap(a_mm: Floats, b_mm: Floats) -> bool:
    return bool(
        ((a_mm.min(axis=0) < b_mm.max(axis=0)) & (b_mm.min(axis=0) < a_mm.max(axis=0))).all()
    )


def _corners(backend: Backend, mask: Array, grid: Grid) -> Floats:
    box = bounds(backend, mask)
    if box is None:
        raise InputError(
            "The scans show no part, or none in the same place. Check that they hold line "
            "integrals, that the flat is right, and any poses that are given."
        )
    return corners_mm(cropped(grid, box))
