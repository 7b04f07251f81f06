"""How well rays that miss the metal cover each voxel.

An edge shows only to rays that graze it. So a voxel's coverage is the share of the planes through
it that hold a clean ray of some pose.
"""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from mpf_gpu.backends import Backend
from mpf_gpu.core import Array, Grid, Pose, Scan
from mpf_gpu.core.geometry import select_views
from mpf_gpu.core.grid import coarsen
from mpf_gpu.fusion.scan_grid import ScanGrid
from mpf_gpu.fusion.view_groups import ViewGroups, group_views, half_sphere
from mpf_gpu.operators.resample import transform_volume

_PLANES = 48
_MOST_VOXELS = 400_000
# A ray whose weight is under this share of the scan's highest adds next to nothing to a solve.
_NEGLIGIBLE_WEIGHT = 1e-3


def cell_voxels(grid: Grid) -> int:
    """Return the width in voxels of the cells in which coverage is worked out."""
    return max(2, math.ceil((grid.size / _MOST_VOXELS) ** (1 / 3)))


def coverage(
    backend: Backend,
    metal: tuple[Array, Grid] | None,
    scans: Sequence[Scan],
    scan_grids: Sequence[ScanGrid],
) -> Array:
    """Return the coverage, 0 to 1, on the common grid. `metal` is its volume fraction in a box."""
    common = scan_grids[0].common
    factor = cell_voxels(common)
    coarse = coarsen(common, factor)
    xp, normals = backend.xp, half_sphere(_PLANES)
    groups = [
        group_views(scan.geometry, normals @ scan_grid.pose.rotation.T)
        for scan, scan_grid in zip(scans, scan_grids, strict=True)
    ]
    blind = [
        _blind_groups(backend, metal, scan, scan_grid, own, coarse, factor)
        for scan, scan_grid, own in zip(scans, scan_grids, groups, strict=True)
    ]
    lost = xp.zeros(coarse.shape, np.float32)
    for plane in range(_PLANES):
        in_all: Array | float = 1 / _PLANES
        for lacking, own in zip(blind, groups, strict=True):
            if serving := own.in_planes[plane]:
                in_all = in_all * reduce(xp.minimum, (lacking[k] for k in serving))
        lost += in_all
    # Without a border, the interpolation would fade to "nothing lost" at the grid's faces.
    bordered = Grid(np.add(coarse.shape, 2), coarse.voxel_mm, coarse.centre_mm)
    lost = transform_volume(
        backend, backend.xp.pad(lost, 1, mode="edge"), Pose(), bordered, common, 1
    )
    return backend.xp.clip(1 - lost, 0, 1)


def _blind_groups(
    backend: Backend,
    metal: tuple[Array, Grid] | None,
    scan: Scan,
    scan_grid: ScanGrid,
    groups: ViewGroups,
    coarse: Grid,
    factor: int,
) -> list[Array]:
    """Return, for each group of views, the fraction of its rays that each voxel lacks."""
    xp, local, geometry = backend.xp, coarsen(scan_grid.grid, factor), scan.geometry
    full_weight = 1.0 if scan.weights is None else _NEGLIGIBLE_WEIGHT * float(scan.weights.max())
    moved = None if metal is None else scan_grid.inserts_to_scan(backend, *metal)
    blind = []
    for picked in groups.views:
        if not picked.size:
            blind.append(xp.ones(coarse.shape, np.float32))
            continue
        views = select_views(geometry, picked)
        pair, clean = backend.projector(views, local), xp.ones(views.projections_shape, np.float32)
        rays = pair.back(pair.pack(clean))
        if moved is not None:
            there = backend.projector(views, moved[1])
            clean = xp.exp(there.unpack(there.forward(moved[0])) * (-2 / scan_grid.grid.voxel_mm))
        if scan.weights is not None:
            clean *= xp.minimum(scan.weights[xp.asarray(picked)] / max(full_weight, 1e-30), 1)
        share = pair.back(pair.pack(clean)) / (rays + 1e-6 * rays.max() + 1e-30)
        blind.append(
            1 - transform_volume(backend, share, scan_grid.pose.inverse(), local, coarse, 1)
        )
    return blind
