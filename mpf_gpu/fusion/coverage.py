"""How well rays that miss the metal cover each voxel.

An edge shows only to rays that graze it. So a voxel's coverage is the share of the planes through
it that hold a clean ray of some pose. A circular scan puts one line in each plane.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpf_gpu.backends import Backend
from mpf_gpu.core import Array, Floats, Grid, Pose, Scan
from mpf_gpu.core.grid import coarsen
from mpf_gpu.fusion.scan_grid import ScanGrid
from mpf_gpu.operators.resample import transform_volume

_SECTORS, _VIEWS_A_SECTOR, _PLANES = 12, 3, 48
_MOST_VOXELS = 400_000
# A ray whose weight is under this share of the scan's highest adds next to nothing to a solve.
_NEGLIGIBLE_WEIGHT = 1e-3


def half_sphere(count: int) -> Floats:
    """Return unit vectors (x, y, z) with z above 0, evenly spread."""
    z = (np.arange(count) + 0.5) / count
    turn = np.arange(count) * math.pi * (3 - math.sqrt(5))
    return np.column_stack([np.sqrt(1 - z * z) * f(turn) for f in (np.cos, np.sin)] + [z])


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
    blind = [
        _blind_sectors(backend, metal, scan, scan_grid, coarse, factor)
        for scan, scan_grid in zip(scans, scan_grids, strict=True)
    ]
    lost = backend.xp.zeros(coarse.shape, np.float32)
    for normal in half_sphere(_PLANES):
        in_all: Array | float = 1 / _PLANES
        for sectors, scan_grid in zip(blind, scan_grids, strict=True):
            x, y, _ = scan_grid.pose.rotation @ normal
            in_all = in_all * sectors[int(_sector(np.degrees(np.arctan2(y, x))))]
        lost += in_all
    # Without a border, the interpolation would fade to "nothing lost" at the grid's faces.
    bordered = Grid(np.add(coarse.shape, 2), coarse.voxel_mm, coarse.centre_mm)
    lost = transform_volume(
        backend, backend.xp.pad(lost, 1, mode="edge"), Pose(), bordered, common, 1
    )
    return backend.xp.clip(1 - lost, 0, 1)


def _blind_sectors(
    backend: Backend,
    metal: tuple[Array, Grid] | None,
    scan: Scan,
    scan_grid: ScanGrid,
    coarse: Grid,
    factor: int,
) -> list[Array]:
    """Return, for each sector of half a turn, the fraction of its rays that each voxel lacks."""
    xp, local, geometry = backend.xp, coarsen(scan_grid.grid, factor), scan.geometry
    full_weight = 1.0 if scan.weights is None else _NEGLIGIBLE_WEIGHT * float(scan.weights.max())
    moved = None if metal is None else scan_grid.inserts_to_scan(backend, *metal)
    sectors, blind = _sector(geometry.angles_deg), []
    for sector in range(_SECTORS):
        members = np.flatnonzero(sectors == sector)
        if not members.size:
            blind.append(xp.ones(coarse.shape, np.float32))
            continue
        members = members[np.argsort(geometry.angles_deg[members] % 180)]
        places = (np.arange(_VIEWS_A_SECTOR) + 0.5) / _VIEWS_A_SECTOR * len(members)
        picked = members[places.astype(int)]
        views = replace(geometry, angles_deg=geometry.angles_deg[picked])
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


def _sector(angles_deg: Array) -> Array:
    return (angles_deg % 180 * (_SECTORS / 180)).astype(int) % _SECTORS
