"""How large a run's arrays will be, before the scans are read.

The work is done on boxes around the part. A glance at a few views tells how large those are.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpf_gpu.backends.cpu import CpuBackend
from mpf_gpu.errors import DataWarning, InputError, noting_doubts
from mpf_gpu.estimate.hull import Hull
from mpf_gpu.geometry import ConeBeam, Grid, Scan
from mpf_gpu.geometry.cone_beam import centre_px, pixel_at_axis_mm
from mpf_gpu.geometry.grid import cropped
from mpf_gpu.io import ScanInfo
from mpf_gpu.io.reading import read_scan
from mpf_gpu.operators.binning import bin_projections
from mpf_gpu.operators.field_of_view import seen_share
from mpf_gpu.operators.masks import bounds
from mpf_gpu.operators.shadow import cropped_to_shadow
from mpf_gpu.progress import silent

# An odd number, so that no two views of a circle face each other.
_GLANCE_VIEWS = 11
_GLANCE_PIXELS = 56


@dataclass(frozen=True)
class Extent:
    """The part in one scan: the volume of its box, and the share of the panel that it may shade."""

    box_mm3: float
    shaded: float


@dataclass(frozen=True)
class Sizes:
    """In bytes. Each tuple has an entry a scan.

    Attributes:
        levelled: The copies that turn rolled panels upright.
        shadows: The projections, cropped to the part's shadow.
        own: A volume on the scan's own grid.
        common: One on the grid that the agents share.
        result: One on the result's grid.
    """

    views: tuple[int, ...]
    projections: tuple[float, ...]
    levelled: float
    shadows: tuple[float, ...]
    own: tuple[float, ...]
    common: float
    result: float

    def coarser(self, factor: int) -> "Sizes":
        """With pixels and voxels `factor` times as wide."""
        return Sizes(
            self.views,
            tuple(size / factor**2 for size in self.projections),
            self.levelled / factor**2,
            tuple(size / factor**2 for size in self.shadows),
            tuple(size / factor**3 for size in self.own),
            self.common / factor**3,
            self.result / factor**3,
        )


def sizes_of(
    geometries: Sequence[ConeBeam], grid: Grid | None, extents: Sequence[Extent | None] = ()
) -> Sizes:
    """Where a scan has no extent, the part is taken to fill its field of view."""
    voxel_mm = grid.voxel_mm if grid else min(map(pixel_at_axis_mm, geometries))
    pairs = zip(geometries, extents or [None] * len(geometries), strict=True)
    parts = [extent or _whole_field(geometry) for geometry, extent in pairs]
    projections = tuple(4.0 * math.prod(geometry.projections_shape) for geometry in geometries)
    own = tuple(4 * part.box_mm3 / voxel_mm**3 for part in parts)
    # A roll that is still to be found may or may not be one that matters.
    rolled = [0.5 if g.roll_deg is None else bool(g.roll_deg) for g in geometries]
    return Sizes(
        views=tuple(len(geometry.angles_deg) for geometry in geometries),
        projections=projections,
        levelled=sum(size * share for size, share in zip(projections, rolled, strict=True)),
        shadows=tuple(size * part.shaded for size, part in zip(projections, parts, strict=True)),
        own=own,
        common=own[0],
        result=4.0 * grid.size if grid else own[0],
    )


def extent_on_disk(info: ScanInfo) -> Extent | None:
    """From a few of a scan's images; `None` if they cannot be read or show nothing."""
    if info.missing:
        return None
    picks, geometry = _few_views(info.geometry)
    images = replace(info.images, views=tuple(info.images.views[k] for k in picks))
    few = replace(info, geometry=geometry, images=images, binning=_binning(geometry))
    return _extent(lambda: read_scan(few, info.name, silent), info.geometry)


def extent_in_memory(scan: Scan) -> Extent | None:
    """From a few of a scan's views; `None` if they show nothing."""
    backend, (picks, geometry) = CpuBackend(), _few_views(scan.geometry)
    views = np.nan_to_num([backend.asarray(scan.projections[k]) for k in picks], posinf=0, neginf=0)
    few = Scan(*bin_projections(backend, views, geometry, _binning(geometry)))
    return _extent(lambda: few, scan.geometry)


def _few_views(geometry: ConeBeam) -> tuple[list[int], ConeBeam]:
    count = len(geometry.angles_deg)
    picks = sorted({k * count // _GLANCE_VIEWS for k in range(_GLANCE_VIEWS)})
    return picks, replace(geometry, angles_deg=geometry.angles_deg[picks])


def _binning(geometry: ConeBeam) -> int:
    shape = geometry.detector_shape
    return max(min(math.ceil(max(shape) / _GLANCE_PIXELS), min(shape) // 2), 1)


def _extent(glance: Callable[[], Scan], geometry: ConeBeam) -> Extent | None:
    """What is wrong with a scan is told when it is read in full."""
    backend = CpuBackend()
    with warnings.catch_warnings(action="ignore", category=DataWarning), noting_doubts():
        try:
            scan = glance()
            scan = replace(scan, geometry=replace(scan.geometry, roll_deg=0.0))
            if min(scan.projections.shape) < 2:
                return None
            hull = Hull(backend, scan)
        except InputError:
            return None
    # Few views carve little at the rim of the field, which counts only if the part overflows there.
    seen = seen_share(backend, geometry, hull.grid)
    rim = (seen > 0.4) & (seen < 0.7)
    part = hull.filled & (seen > (0.3 if (hull.filled & rim).sum() > 0.2 * rim.sum() else 0.8))
    if (box := bounds(backend, part)) is None:
        return None
    grid = cropped(hull.grid, box)
    panel = Scan(np.broadcast_to(np.float32(0), geometry.projections_shape), geometry)
    shadow = cropped_to_shadow(backend, panel, grid, part[box])
    return Extent(grid.size * grid.voxel_mm**3, shadow.projections.size / panel.projections.size)


def _whole_field(geometry: ConeBeam) -> Extent:
    (rows, cols), col = geometry.detector_shape, centre_px(geometry)[1]
    width = 2 * max(col + 0.5, cols - 0.5 - col)
    return Extent(rows * width**2 * pixel_at_axis_mm(geometry) ** 3, 1.0)
