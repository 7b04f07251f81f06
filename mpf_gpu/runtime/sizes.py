"""How large a run's arrays will be, before the scans are read.

The work is done on boxes around the part. A few views tell how large those are.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import fmean

import numpy as np
from scipy import ndimage

from mpf_gpu.backends.cpu import CpuBackend
from mpf_gpu.core import Array, ConeBeam, Geometry, Grid, Pose, Scan, VectorBeam
from mpf_gpu.core.cone_beam import centre_px
from mpf_gpu.core.geometry import pixel_at_axis_mm
from mpf_gpu.methods.cost import Sizes
from mpf_gpu.operators.binning import bin_projections
from mpf_gpu.operators.vector_orbit import field_grid
from mpf_gpu.segmentation.hull import coarsening
from mpf_gpu.segmentation.shadows import air_threshold

_SAMPLE_PIXELS = 128
# The work's boxes are this much wider than the part, in voxels of the hull.
_MARGIN = 3.8
# A separate shadow with under this share of the heaviest one's sum is a holder's, or noise.
_LIGHT = 0.05
# The cosine of the most that the sections of a stack lean against one another.
_UPRIGHT = 0.95


@dataclass(frozen=True)
class Extent:
    """The part in one scan: the sides of its box, and the shares of rows and columns in shadow."""

    sides_mm: tuple[float, float, float]
    shaded: tuple[float, float]


def sizes_of(
    geometries: Sequence[Geometry], grid: Grid | None, extents: Sequence[Extent | None] = ()
) -> Sizes:
    """Estimate the arrays' sizes. With no extent, the part is taken to fill the field of view."""
    voxel_mm = grid.voxel_mm if grid else min(map(pixel_at_axis_mm, geometries))
    pairs = zip(geometries, extents or [None] * len(geometries), strict=True)
    boxes_mm3, shares = zip(*(_with_margins(*pair) for pair in pairs), strict=True)
    projections = tuple(4.0 * math.prod(geometry.projections_shape) for geometry in geometries)
    volumes = tuple(4 * box / voxel_mm**3 for box in boxes_mm3)
    rolled = [_chance_of_a_copy(geometry) for geometry in geometries]
    return Sizes(
        views=tuple(geometry.projections_shape[0] for geometry in geometries),
        projections=projections,
        derotated=sum(size * share for size, share in zip(projections, rolled, strict=True)),
        cropped=tuple(size * share for size, share in zip(projections, shares, strict=True)),
        scan_grids=volumes,
        common=volumes[0],
        result=4.0 * grid.size if grid else volumes[0],
    )


def _chance_of_a_copy(geometry: Geometry) -> float:
    """Return how likely it is that the views must be copied, to make the detector upright."""
    if isinstance(geometry, VectorBeam):
        return 1.0
    # A roll that is still to be found may or may not be one that matters.
    return 0.5 if geometry.roll_deg is None else float(bool(geometry.roll_deg))


def stack_extents(
    geometries: Sequence[Geometry], poses: Sequence[Pose | None], extents: Sequence[Extent | None]
) -> list[Extent | None]:
    """Return the extents, each as long as the whole stack if the scans lie along one axis."""
    first = poses[0] or Pose()
    moves = [Pose(), *(pose and pose @ first.inverse() for pose in poses[1:])]
    stack = {
        k: (move.inverse().translation_mm[2], _field_extent(geometry))
        for k, (geometry, move) in enumerate(zip(geometries, moves, strict=True))
        if move and abs(move.rotation[2, 2]) > _UPRIGHT and isinstance(geometry, ConeBeam)
    }
    middles = np.array([middle for middle, _ in stack.values()])
    heights = np.array([field.sides_mm[2] for _, field in stack.values()])
    found = list(extents)
    if len(stack) > 1 and np.ptp(middles) > heights.min() / 4:
        length = float((middles + heights / 2).max() - (middles - heights / 2).min())
        for k, (_, field) in stack.items():
            extent = extents[k] or field
            found[k] = replace(extent, sides_mm=(*extent.sides_mm[:2], length))
    return found


def _field_extent(geometry: ConeBeam) -> Extent:
    (rows, cols), col, pixel = (
        geometry.detector_shape,
        centre_px(geometry)[1],
        pixel_at_axis_mm(geometry),
    )
    width = 2 * max(col + 0.5, cols - 0.5 - col) * pixel
    return Extent((width, width, rows * pixel), (1.0, 1.0))


def extent_in_memory(scan: Scan) -> Extent | None:
    """Estimate the part's extent from four views; `None` if they show nothing."""
    if isinstance(scan.geometry, VectorBeam):
        return None
    backend, (picks, geometry) = CpuBackend(), square_views(scan.geometry)
    views = np.nan_to_num([backend.asarray(scan.projections[k]) for k in picks], posinf=0, neginf=0)
    return extent_in_views(*bin_projections(backend, views, geometry, sample_binning(geometry)))


def square_views(geometry: ConeBeam) -> tuple[list[int], ConeBeam]:
    """Pick the views nearest to 0, 90, 180 and 270 degrees, which show the box's sides."""
    off = (geometry.angles_deg - 90 * np.arange(4)[:, None] + 180) % 360 - 180
    picks = np.abs(off).argmin(axis=1).tolist()
    return picks, replace(geometry, angles_deg=geometry.angles_deg[picks])


def sample_binning(geometry: ConeBeam) -> int:
    shape = geometry.detector_shape
    return max(min(math.ceil(max(shape) / _SAMPLE_PIXELS), min(shape) // 2), 1)


def extent_in_views(views: Array, geometry: ConeBeam) -> Extent | None:
    """Measure the part's projected width and height, which need no calibrated axis."""
    (rows, cols), col = geometry.detector_shape, centre_px(geometry)[1]
    shaded = np.array([_shadow_of_part(view) for view in views])
    # A lone pixel is noise.
    down, across = (shaded.sum(axis=axis) > 1 for axis in (2, 1))
    if not (down.any(axis=1) & across.any(axis=1)).all():
        return None
    widths, heights, reach = [], [], 0.0
    for in_rows, in_cols in zip(down, across, strict=True):
        first, last = np.flatnonzero(in_cols)[[0, -1]]
        side = max(col - first, last - col) + 0.5
        # A shadow that leaves the detector on one side is taken to be whole on the other.
        widths.append(2 * side if in_cols[0] != in_cols[-1] else last - first + 1)
        heights.append(np.ptp(np.flatnonzero(in_rows)) + 1)
        reach = max(reach, side)
    pixel, x, y = pixel_at_axis_mm(geometry), fmean(widths[::2]), fmean(widths[1::2])
    # The part's near side is magnified more than the axis, unless the detector cuts its shadow off.
    near = min(min(x, y) / 2 * pixel / geometry.source_object_mm, 0.5)
    z = min(heights) * (1 if min(heights) == rows else 1 - near)
    return Extent((x * pixel, y * pixel, float(z * pixel)), (max(heights) / rows, 2 * reach / cols))


def _shadow_of_part(view: Array) -> Array:
    """Return the pixels that the part shades, whatever the level of air and the holder."""
    view = view - min(np.percentile(view, 5), 0.1 * view.max())
    labels, _ = ndimage.label(view > air_threshold(CpuBackend(), view[None]))
    masses = np.bincount(labels.ravel(), (view * (labels > 0)).ravel())
    return (labels > 0) & (masses >= _LIGHT * masses.max())[labels]


def _with_margins(geometry: Geometry, extent: Extent | None) -> tuple[float, float]:
    """Return the work's box in mm³, and the fraction of the detector that it may shade."""
    if isinstance(geometry, VectorBeam):
        field = field_grid(geometry)
        return field.size * field.voxel_mm**3, 1.0
    if extent is None:
        return math.prod(_field_extent(geometry).sides_mm), 1.0
    shape, pixel = geometry.detector_shape, pixel_at_axis_mm(geometry)
    margin = _MARGIN * coarsening(geometry)
    shares = (min(share + 3 * margin / n, 1) for share, n in zip(extent.shaded, shape, strict=True))
    return math.prod(side + margin * pixel for side in extent.sides_mm), math.prod(shares)
