"""What can be asked of any scan's geometry, whether it is a circle or a list of vectors."""

import math
from dataclasses import replace
from typing import TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from mpf_gpu.core import cone_beam
from mpf_gpu.core.arrays import Array, Floats
from mpf_gpu.core.cone_beam import ConeBeam, centre_px
from mpf_gpu.core.errors import InputError
from mpf_gpu.core.grid import Grid, corners_mm
from mpf_gpu.core.vector_beam import VectorBeam, unit

Geometry: TypeAlias = ConeBeam | VectorBeam
G = TypeVar("G", bound=Geometry)
Views: TypeAlias = slice | list[int] | NDArray[np.intp]

# A voxel's footprint and the interpolation reach this far beyond its middle's projection.
_MARGIN_PX = 2
# Central rays whose directions spread by less than about 6 degrees meet in no clear point.
_LEAST_SPREAD = 1e-2


def checked_geometry(geometry: object) -> Geometry:
    """Return `geometry`, or raise an `InputError` if it is not one."""
    if not isinstance(geometry, ConeBeam | VectorBeam):
        raise InputError(
            f"geometry must be a ConeBeam or a VectorBeam, not {type(geometry).__name__}."
        )
    return geometry


def view_vectors(geometry: Geometry) -> tuple[Floats, Floats, Floats, Floats]:
    """Return the source, pixel (0, 0), a column's step and a row's, each `[view, xyz]` in mm."""
    if isinstance(geometry, ConeBeam):
        return cone_beam.view_vectors(geometry)
    source, middle, col_step, row_step = np.hsplit(geometry.vectors, 4)
    rows, cols = geometry.detector_shape
    first = middle - (cols - 1) / 2 * col_step - (rows - 1) / 2 * row_step
    return source, first, col_step, row_step


def from_view_vectors(
    source: Floats, first: Floats, col_step: Floats, row_step: Floats, shape: tuple[int, int]
) -> VectorBeam:
    """Return the geometry that has these `view_vectors`, and a detector of `shape`."""
    middle = first + (shape[1] - 1) / 2 * col_step + (shape[0] - 1) / 2 * row_step
    return VectorBeam(np.hstack([source, middle, col_step, row_step]), shape)


def as_vectors(geometry: Geometry) -> VectorBeam:
    """Return the same rays as a `VectorBeam`."""
    if isinstance(geometry, VectorBeam):
        return geometry
    return from_view_vectors(*view_vectors(geometry), geometry.detector_shape)


def select_views(geometry: G, views: Views) -> G:
    """Return the geometry of `projections[views]`."""
    if isinstance(geometry, ConeBeam):
        return replace(geometry, angles_deg=geometry.angles_deg[views])
    return replace(geometry, vectors=as_vectors(geometry).vectors[views])


def crop_detector(geometry: G, rows: slice, cols: slice) -> G:
    """Return the geometry of `projections[:, rows, cols]`. Ends beyond the detector widen it."""
    shape = (rows.stop - rows.start, cols.stop - cols.start)
    if isinstance(geometry, ConeBeam):
        row, col = centre_px(geometry)
        centre = (row - rows.start, col - cols.start)
        return replace(geometry, detector_shape=shape, centre_px=centre)
    source, first, col_step, row_step = view_vectors(geometry)
    first = first + cols.start * col_step + rows.start * row_step
    return replace(geometry, **vars(from_view_vectors(source, first, col_step, row_step, shape)))


def bin_geometry(geometry: G, factor: int) -> G:
    """Return the geometry after `factor` x `factor` binning, less the last odd rows and columns."""
    if isinstance(geometry, ConeBeam):
        return replace(geometry, **vars(cone_beam.bin_geometry(geometry, factor)))
    if factor == 1:
        return geometry
    source, first, col_step, row_step = view_vectors(geometry)
    first = first + (factor - 1) / 2 * (col_step + row_step)
    rows, cols = (n // factor for n in geometry.detector_shape)
    binned = from_view_vectors(source, first, factor * col_step, factor * row_step, (rows, cols))
    return replace(geometry, **vars(binned))


def scale_geometry(geometry: G, factor: float) -> G:
    """Return the geometry in which the same projections show a part `factor` times as large."""
    if not isinstance(geometry, ConeBeam):
        return replace(geometry, vectors=as_vectors(geometry).vectors * factor)
    source = geometry.source_object_mm * factor
    # The detector stays where it is, unless it is a virtual one at the axis.
    distance = max(geometry.source_detector_mm, source)
    pixel = geometry.pixel_mm * (distance / geometry.source_detector_mm)
    return replace(geometry, source_object_mm=source, source_detector_mm=distance, pixel_mm=pixel)


def central_rays(geometry: Geometry) -> Floats:
    """Return the unit vector from the source to the detector's middle, `[view, xyz]`."""
    vectors = as_vectors(geometry).vectors
    return unit(vectors[:, 3:6] - vectors[:, :3])


def isocentre_mm(geometry: Geometry) -> Floats:
    """Return the (x, y, z) that is nearest to all central rays. A circle's is the origin."""
    if isinstance(geometry, ConeBeam):
        return np.zeros(3)
    rays = central_rays(geometry)
    across = np.eye(3) - rays[:, :, None] * rays[:, None, :]
    sources = (across @ geometry.vectors[:, :3, None]).sum(axis=0)[:, 0]
    return np.asarray(np.linalg.lstsq(across.sum(axis=0), sources, _LEAST_SPREAD)[0], np.float64)


def projection_matrices(geometry: Geometry) -> Floats:
    """Return `[view, 3, 4]`, from (x, y, z, 1) in mm to (col w, row w, w).

    w is 0 at the source and 1 on the detector, so 1 / w is the point's magnification.
    """
    source, first, col_step, row_step = view_vectors(geometry)
    inverse = np.linalg.inv(np.stack([col_step, row_step, first - source], axis=2))
    return np.concatenate([inverse, -inverse @ source[..., None]], axis=2)


def project_points(geometry: Geometry, points_mm: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the row, the column and the w of `projection_matrices`, each `[view, point]`."""
    matrices = projection_matrices(geometry)
    col, row, w = (matrices[..., :3] @ points_mm.T + matrices[..., 3:]).transpose(1, 0, 2)
    with np.errstate(all="ignore"):
        return row / w, col / w, w


def pixel_at_axis_mm(geometry: Geometry) -> float:
    """Return a pixel's width at the isocentre: the finest voxel that the scan supports."""
    if isinstance(geometry, ConeBeam):
        return cone_beam.pixel_at_axis_mm(geometry)
    areas = np.linalg.norm(np.cross(*view_vectors(geometry)[2:]), axis=1)
    return isocentre_w(geometry) * math.sqrt(np.median(areas))


def binning_for(geometry: Geometry, voxel_mm: float) -> int:
    """Return the binning that makes the pixels about as wide as these voxels."""
    return min(max(round(voxel_mm / pixel_at_axis_mm(geometry)), 1), *geometry.detector_shape)


def shaded_pixels(geometry: Geometry, points_mm: Floats) -> tuple[slice, slice]:
    """Return the rows and columns that the convex hull of (x, y, z) points shades in any view."""
    (rows, cols), (row, col, w) = geometry.detector_shape, project_points(geometry, points_mm)
    if w.min() <= 0:
        return slice(0, rows), slice(0, cols)
    return pixel_span(row.min(), row.max(), rows), pixel_span(col.min(), col.max(), cols)


def pixel_span(low: float, high: float, size: int) -> slice:
    """Return the pixels from `low` to `high` with a margin: two or more, out of `size`."""
    start = max(min(math.floor(low) - _MARGIN_PX, size - 2), 0)
    return slice(start, min(max(math.ceil(high) + 1 + _MARGIN_PX, start + 2), size))


def check_source_is_outside(geometry: Geometry, grid: Grid) -> None:
    """Refuse a grid that reaches the source in some view."""
    if isinstance(geometry, ConeBeam):
        cone_beam.check_source_is_outside(geometry, grid)
    elif (behind := project_points(geometry, corners_mm(grid))[2].min(axis=1) <= 0).any():
        raise InputError(
            f"The grid reaches past the source in view {behind.argmax() + 1}. Use a smaller grid, "
            "and give every length in mm."
        )


def views_per_voxel(geometry: Geometry) -> int:
    """Return how many views see a typical voxel. On a helix that is far fewer than all."""
    if isinstance(geometry, ConeBeam):
        return len(geometry.angles_deg)
    some = geometry.vectors[np.linspace(0, len(geometry.vectors) - 1, 9).astype(int)]
    source, middle = some[:, :3], some[:, 3:6]
    row, col, w = project_points(geometry, source + isocentre_w(geometry) * (middle - source))
    return max(int(np.median(on_detector(geometry, row, col, w).sum(axis=0))), 1)


def isocentre_w(geometry: Geometry) -> float:
    """Return the typical w of `projection_matrices` at the isocentre: 1 over the magnification."""
    w = float(np.median(project_points(geometry, isocentre_mm(geometry)[None])[2]))
    if not w > 0:
        raise InputError(
            "vectors: the views do not look at a common place. Give the source first and the "
            "detector second, both in a frame that moves with the part."
        )
    return w


def on_detector(geometry: Geometry, row: Array, col: Array, w: Array) -> Array:
    """Return which of the results of `project_points` lie on the detector."""
    rows, cols = geometry.detector_shape
    return (w > 0) & (abs(2 * row - rows + 1) <= rows) & (abs(2 * col - cols + 1) <= cols)
