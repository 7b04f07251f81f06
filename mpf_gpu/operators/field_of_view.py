"""Which voxels a scan saw."""

from collections.abc import Iterator, Sequence

import numpy as np

from mpf_gpu.backends import Backend
from mpf_gpu.backends.chunks import small_slices
from mpf_gpu.core import Array, ConeBeam, Geometry, Grid, Pose, VectorBeam
from mpf_gpu.core.cone_beam import centre_px
from mpf_gpu.core.grid import axes_mm
from mpf_gpu.operators.derotation import derotated_geometry
from mpf_gpu.operators.orbit import fan_deg, orbit_of
from mpf_gpu.operators.seen_directions import seen_directions


def seen_fraction(
    backend: Backend, geometry: Geometry, grid: Grid, pose: Pose | None = None
) -> Array:
    """Return the fraction of directions that saw each voxel of a grid in the common frame.

    On a full circle a line counts if either of its ends was measured, so an offset detector sees
    all that its longer side does. The share is averaged around the axis, and exactly 1 inside.
    """
    if isinstance(geometry, VectorBeam):
        return seen_directions(backend, geometry, grid, pose or Pose())
    geometry = derotated_geometry(geometry)
    sides, (bottom, top) = _sides_mm(geometry), _ends_px(geometry)
    share = backend.xp.ones(grid.shape, np.float32)
    for slab, radius, height, inside in _places(backend, geometry, grid, pose or Pose()):
        rest = ~inside
        radius, height = radius[rest], height[rest]
        across = sum(_share_under(backend, side / radius) for side in sides) - 1
        under_top, under_bottom = (
            _share_below_row(backend, geometry, edge, radius, height) for edge in (top, bottom)
        )
        share[slab][rest] = backend.xp.clip(across * (under_top - under_bottom), 0, 1)
    return share


def seen_in_full(
    backend: Backend, geometries: Sequence[Geometry], poses: Sequence[Pose], grid: Grid
) -> Array:
    """Return the voxels of a common grid that some scan saw from all its directions."""
    seen = backend.xp.zeros(grid.shape, np.bool_)
    for geometry, pose in zip(geometries, poses, strict=True):
        if isinstance(geometry, VectorBeam):
            seen |= seen_directions(backend, geometry, grid, pose) > 0.99
            continue
        for slab, _, _, inside in _places(backend, derotated_geometry(geometry), grid, pose):
            seen[slab] |= inside
    return seen


def _places(
    backend: Backend, geometry: ConeBeam, grid: Grid, pose: Pose
) -> Iterator[tuple[slice, Array, Array, Array]]:
    """Yield, by slabs, each voxel's radius and height, and whether all views see it."""
    z, y, x = (backend.asarray(axis) for axis in axes_mm(grid))
    rows = list(zip(pose.rotation.tolist(), pose.translation_mm.tolist(), strict=True))
    planes = [a * x + b * y[:, None] + shift for (a, b, _), shift in rows]
    reach, source = min(_sides_mm(geometry)), geometry.source_object_mm
    low, high = (px * geometry.pixel_mm / geometry.source_detector_mm for px in _ends_px(geometry))
    for slab in small_slices(backend, grid.shape):
        px, py, pz = (
            plane + row[2] * z[slab, None, None]
            for plane, (row, _) in zip(planes, rows, strict=True)
        )
        radius = backend.xp.sqrt(px * px + py * py) + 1e-6 * grid.voxel_mm
        inside = (radius <= reach) & (pz + abs(high) * radius <= high * source)
        yield slab, radius, pz, inside & (pz - abs(low) * radius >= low * source)


def _ends_px(geometry: ConeBeam) -> tuple[float, float]:
    """Return the detector's bottom and top edges, from the central ray."""
    row = centre_px(geometry)[0]
    return -0.5 - row, geometry.detector_shape[0] - 0.5 - row


def _sides_mm(geometry: ConeBeam) -> tuple[float, float]:
    """Return how far from the axis the measured lines reach, on each side of it."""
    edges = fan_deg(geometry, np.array([-0.5, geometry.detector_shape[1] - 0.5])) * (-1, 1)
    near, far = sorted((geometry.source_object_mm * np.sin(np.radians(edges))).tolist())
    return (far if near > 0 and orbit_of(geometry.angles_deg).closed else near), far


def _share_below_row(
    backend: Backend, geometry: ConeBeam, row_px: float, radius: Array, height: Array
) -> Array:
    """Return the fraction of the circle from which a point lands below `row_px`."""
    slope = row_px * geometry.pixel_mm / geometry.source_detector_mm
    margin = slope * geometry.source_object_mm - height
    return _share_under(backend, margin / (max(abs(slope), 1e-9) * radius))


def _share_under(backend: Backend, level: Array) -> Array:
    """Return the share of a turn during which its cosine is under `level`."""
    return backend.xp.arccos(backend.xp.clip(-level, -1, 1)) / np.float32(np.pi)
