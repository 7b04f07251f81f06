"""Take each scan's exterior out of its rays, for the methods that solve for the part alone."""

from collections.abc import Sequence
from dataclasses import replace

from mpf_gpu.backends import Backend
from mpf_gpu.backends.chunks import even_slices
from mpf_gpu.core import Array, Grid, Pose, Scan
from mpf_gpu.core.geometry import select_views
from mpf_gpu.fusion.scan_grid import ScanGrid
from mpf_gpu.methods.layout import Layout
from mpf_gpu.operators.field_of_view import seen_fraction
from mpf_gpu.operators.filters import dilate, transform_mask
from mpf_gpu.operators.resample import transform_volume
from mpf_gpu.segmentation.exterior import Exterior
from mpf_gpu.segmentation.hull import IN_FULL

# Against the matrix. The coarse estimate of anything lighter is good enough as it is.
_SOLID = 0.2
_BATCH_RAYS = 1 << 21


def exterior_on(backend: Backend, exterior: Exterior, grid: Grid) -> Array:
    """Return the exterior's estimate on another grid in its scan's frame."""
    return transform_volume(backend, exterior.volume, Pose(), exterior.grid, grid, 1)


def subtract_exterior(backend: Backend, scan: Scan, exterior: Exterior | None) -> Scan:
    """Return the scan less the line integrals of its exterior."""
    if exterior is None:
        return scan
    projections = scan.projections.copy()
    for views in even_slices(len(projections), _BATCH_RAYS // projections[0].size):
        pair = backend.projector(select_views(scan.geometry, views), exterior.grid, exterior.mask)
        projections[views] -= pair.unpack(pair.forward(exterior.volume), copy=False)
    return replace(scan, projections=projections)


def find_fixtures(
    backend: Backend, layout: Layout, scans: Sequence[Scan], matrix_mu: float
) -> list[ScanGrid]:
    """Return the scan grids, with the voxels in which each scan alone corrects its exterior.

    A coarse estimate misses a solid fixture's sharp edges. Those would pile up in the part, so the
    scan gets voxels of its own for them. Where they overlap the part, the other scans decide.
    """
    solids = [_solid(exterior, matrix_mu) for exterior in layout.exteriors]
    if all(solid is None for solid in solids):
        return list(layout.scan_grids)
    in_common = [
        None
        if solid is None
        else transform_mask(backend, solid[0], g.pose.inverse(), solid[1], g.common) > 0.5
        for solid, g in zip(solids, layout.scan_grids, strict=True)
    ]
    decided = backend.xp.zeros_like(layout.support)
    for scan, scan_grid, taken in zip(scans, layout.scan_grids, in_common, strict=True):
        seen = seen_fraction(backend, scan.geometry, layout.common, scan_grid.pose) > IN_FULL
        decided |= seen if taken is None else seen & ~taken
    return [
        g if solid is None else _with_fixture(backend, g, solid, taken & decided & layout.support)
        for g, solid, taken in zip(layout.scan_grids, solids, in_common, strict=True)
    ]


def _solid(exterior: Exterior | None, matrix_mu: float) -> tuple[Array, Grid] | None:
    if exterior is None or not (solid := exterior.volume > _SOLID * matrix_mu).any():
        return None
    return dilate(solid), exterior.grid


def _with_fixture(
    backend: Backend, scan_grid: ScanGrid, solid: tuple[Array, Grid], excluded: Array
) -> ScanGrid:
    assert scan_grid.support is not None
    own = transform_mask(backend, solid[0], Pose(), solid[1], scan_grid.grid) > 0.5
    own &= ~scan_grid.support
    own |= (scan_grid.to_scan(backend, backend.asarray(excluded), 1) > 0.5) & scan_grid.support
    if not own.any():
        return scan_grid
    return replace(
        scan_grid, support=scan_grid.support | own, fixture_mask=own, exclusion_mask=excluded
    )
