"""The grids: the default one for the result, and the smaller ones on which the work is done."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpf_gpu.backends import Backend
from mpf_gpu.core import Array, Floats, Grid, InputError, Pose, Scan, note, warn
from mpf_gpu.core.geometry import pixel_at_axis_mm
from mpf_gpu.core.grid import corners_mm, crop_grid, enclosing
from mpf_gpu.fusion.scan_grid import ScanGrid, grid_around, on_lattice
from mpf_gpu.operators.filters import bounding_box, dilate, transform_mask
from mpf_gpu.segmentation.exterior import Exterior, find_exterior
from mpf_gpu.segmentation.hull import find_hull
from mpf_gpu.segmentation.part import Part, box_corners, find_part

_FEWEST_CUT_VOXELS = 8
# In fine voxels, around coarse ones that the part fills only partly.
_MARGIN = 2.4


@dataclass(frozen=True, eq=False)
class Layout:
    """Where the work is done.

    Attributes:
        grid: The result's.
        common: A box of the same voxels around the whole part, since rays cross all of it.
        support: The voxels of `common` that may hold the part, with its cavities and a margin.
        scan_grids: For each scan, the box around the support in that scan's frame.
        exteriors: For each scan, what else its rays cross; `None` if nothing.
    """

    grid: Grid
    common: Grid
    support: Array
    scan_grids: Sequence[ScanGrid]
    exteriors: Sequence[Exterior | None]


def lay_out(
    backend: Backend, scans: Sequence[Scan], poses: Sequence[Pose], grid: Grid | None
) -> Layout:
    """Find the part. With no `grid`, take the finest voxel, and crop to the part with a margin."""
    hulls = [find_hull(backend, scan) for scan in scans]
    part = find_part(backend, hulls, poses)
    part_mm = box_corners(backend, part.clear, part.grid)
    _report(backend, part)
    if grid is None:
        voxel = min(pixel_at_axis_mm(scan.geometry) for scan in scans)
        box = enclosing(part_mm, voxel)
        grid = Grid(np.array(box.shape) + 2 * (2 + max(box.shape) // 50), voxel, box.centre_mm)
    elif not _overlap(corners_mm(grid), part_mm):
        raise InputError(
            f"The grid misses the part, which lies {_box_text(part_mm)}. Move "
            "the grid's centre_mm, or leave the grid out."
        )
    # What was seen only in part is solved finely only as far as the result shows it.
    wanted = np.vstack([corners_mm(grid), part_mm])
    solved = part.mask & _within(backend, part.grid, wanted)
    margin = max(round(_MARGIN * grid.voxel_mm / part.grid.voxel_mm), 1)
    padded = dilate(dilate(solved, corners=True), margin - 1)
    common = on_lattice(box_corners(backend, padded, part.grid), grid)
    support = transform_mask(backend, padded, Pose(), part.grid, common) > 0.4
    exteriors = [
        find_exterior(backend, hull, pose, part, solved, k)
        for k, (hull, pose) in enumerate(zip(hulls, poses, strict=True))
    ]
    scan_grids = [_scan_grid(backend, pose, common, support, padded, part.grid) for pose in poses]
    return Layout(grid, common, support, scan_grids, exteriors)


def _report(backend: Backend, part: Part) -> None:
    if int(part.cut.sum()) >= _FEWEST_CUT_VOXELS:
        box = _box_text(box_corners(backend, part.cut, part.grid))
        warn(
            f"The part is truncated: it leaves the field of view of every scan, in the box {box}. "
            "Material there is smeared, and beyond it comes out as air, so do not judge it. Grey "
            "values elsewhere may be a few percent off. Lower the magnification, or add a pose."
        )
    if part.held:
        note(
            "Light material that runs from one end of the part out of the field of view was taken "
            "for a holder, and is not solved for."
        )


def _box_text(points_mm: Floats) -> str:
    low, high = (np.round(end, 1).tolist() for end in (points_mm.min(0), points_mm.max(0)))
    return f"between (x, y, z) = {low} and {high} mm"


def _within(backend: Backend, grid: Grid, points_mm: Floats) -> Array:
    """Return the voxels of `grid` in the box around the points."""
    at = ((points_mm - grid.origin_mm) / grid.voxel_mm)[:, ::-1]
    low, high = np.ceil(at.min(axis=0)).clip(0), (np.floor(at.max(axis=0)) + 1).clip(0)
    mask = backend.xp.zeros(grid.shape, np.bool_)
    mask[tuple(slice(int(a), int(b)) for a, b in zip(low, high, strict=True))] = True
    return mask


def _scan_grid(
    backend: Backend, pose: Pose, common: Grid, support: Array, padded: Array, coarse: Grid
) -> ScanGrid:
    """Return the box around `support` in a scan's frame. `padded` is the same on `coarse`."""
    turned = grid_around(pose, coarse)
    points = box_corners(
        backend, transform_mask(backend, padded, pose, coarse, turned) > 0.1, turned
    )
    ends = pose.apply(corners_mm(common))
    grid = grid_around(pose, common, np.clip(points, ends.min(axis=0), ends.max(axis=0)))
    local = transform_mask(backend, support, pose, common, grid) > 0.01
    if (box := bounding_box(backend, local)) is not None:
        grid, local = crop_grid(grid, box), local[box].copy()
    return ScanGrid(pose, common, grid, local)


def _overlap(a_mm: Floats, b_mm: Floats) -> bool:
    return bool(
        ((a_mm.min(axis=0) < b_mm.max(axis=0)) & (b_mm.min(axis=0) < a_mm.max(axis=0))).all()
    )
