"""Feldkamp, Davis and Kress's filtered back projection."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.fft import next_fast_len

from mpf_gpu.backends import Backend
from mpf_gpu.backends.chunks import even_slices, map_slices
from mpf_gpu.core import Array, ConeBeam, Floats, Grid
from mpf_gpu.core.cone_beam import centre_px, pixel_at_axis_mm
from mpf_gpu.core.grid import axes_mm
from mpf_gpu.operators.derotation import derotate, derotated_geometry
from mpf_gpu.operators.fdk.redundancy import offset_detector_weights, reaches_px, short_scan_weights
from mpf_gpu.operators.fdk.truncation import truncated_sides, truncation_padding
from mpf_gpu.operators.orbit import orbit_of

# Each batch of views costs a pass over the volume, so a batch may grow with the volume.
_BATCH_RAYS = 1 << 22
# An offset detector has no opposite rays to fill a gap with, so views stand in across a wider one.
_OFFSET_OPENING_DEG = 60.0


@dataclass(frozen=True)
class _Plan:
    """How the views are laid out and weighed for the ramp.

    Attributes:
        geometry: Of the upright detector, widened by `margins` columns.
        rows: Those that the grid can reach. Only they are filtered.
        continued: How many columns of each margin carry on a truncated shadow.
        weights: Of each `[view, col]`.
        ramp_px: The longest distance over which the ramp must be exact.
    """

    geometry: ConeBeam
    rows: slice
    margins: tuple[int, int]
    continued: tuple[int, int]
    weights: Floats
    ramp_px: int


def filtered_back_projection(
    backend: Backend,
    projections: Array,
    geometry: ConeBeam,
    grid: Grid,
    *,
    support: Array | None = None,
) -> Array:
    """Return the FDK of finite projections on the device, zero outside the mask `support`."""
    plan = _plan(backend, projections, geometry, grid, _radius_mm(backend, grid, support))
    views = len(projections)
    rays_in_view = max(math.prod(g.detector_shape) for g in (geometry, plan.geometry))
    cosines = _cosines(backend, plan.geometry)[plan.rows]
    unreached = (plan.rows.start, plan.geometry.detector_shape[0] - plan.rows.stop)
    # `back` sums voxel³ (source_detector / depth)² / (pixel² cosine); FDK (source_object / depth)².
    response = ramp_response(plan.ramp_px) * pixel_at_axis_mm(geometry) / grid.voxel_mm**3
    volume: Any = None
    for batch in even_slices(views, max(_BATCH_RAYS, grid.size // 2) // rays_in_view):
        derotated, _ = derotate(backend, projections[batch], geometry)
        rays = _weighted(
            backend, derotated[:, plan.rows], plan, backend.asarray(plan.weights[batch]), cosines
        )
        del derotated
        rays = backend.filter_rows(rays, response)
        rays *= cosines
        if any(unreached):
            # On the whole detector the projector gives a slab just what it gives the whole volume.
            rays = backend.xp.pad(rays, ((0, 0), unreached, (0, 0)))
        angles = geometry.angles_deg[batch]
        pair = backend.projector(replace(plan.geometry, angles_deg=angles), grid, support)
        rays = pair.pack(rays, copy=False)
        volume = pair.back(rays, volume)
    return volume


def _radius_mm(backend: Backend, grid: Grid, support: Array | None) -> float:
    """Return how far from the axis the wanted voxels reach."""
    _, y, x = axes_mm(grid)
    wanted = True if support is None else backend.to_host(support.any(axis=0))
    return float(np.hypot(y[:, None], x).max(where=wanted, initial=0)) + grid.voxel_mm


def _plan(
    backend: Backend, projections: Array, geometry: ConeBeam, grid: Grid, radius_mm: float
) -> _Plan:
    derotated = derotated_geometry(geometry)
    sample = projections
    if geometry.roll_deg and math.cos(math.radians(geometry.roll_deg)) < 0.9:
        sample, _ = derotate(backend, projections[:: max(len(projections) // 16, 1)], geometry, 1)
    cut = truncated_sides(backend, sample)
    reaches = reaches_px(derotated)
    near = int(np.argmin(reaches))
    lead = abs(reaches[0] - reaches[1])
    # Where the nearer edge sees only air, both sides are whole and their mean has the least noise.
    offset = lead > sum(reaches) / 4 or (cut[near] and lead > 2)
    orbit = orbit_of(derotated.angles_deg, _OFFSET_OPENING_DEG)
    if offset and orbit.closed:
        cut = (cut[0] and near != 0, cut[1] and near != 1)
    else:
        offset, orbit = False, orbit_of(derotated.angles_deg)

    left, right = (math.ceil(max(r, 1)) * side for r, side in zip(reaches, cut, strict=True))
    margins, rows = _margins(derotated, radius_mm, (left, right)), _rows(derotated, grid, radius_mm)
    cols, (row, col) = derotated.detector_shape[1], centre_px(derotated)
    wide = replace(
        derotated,
        detector_shape=(derotated.detector_shape[0], cols + sum(margins)),
        centre_px=(row, col + margins[0]),
    )
    columns = np.arange(-margins[0], cols + margins[1], dtype=np.float64)
    if offset:
        weights = offset_detector_weights(derotated, columns)
    elif orbit.closed:
        weights = np.full_like(columns, 0.5)
    else:
        weights = short_scan_weights(derotated, orbit, columns)
    weights = weights * np.radians(orbit.shares_deg)[:, None]
    # Only voxels outside the field land where the ramp's far tail has wrapped round.
    ramp_px = max(cols + math.ceil(lead), cols + max(left, right), (len(columns) + 1) // 2)
    return _Plan(wide, rows, margins, (left, right), weights, ramp_px)


def _rows(geometry: ConeBeam, grid: Grid, radius_mm: float) -> slice:
    """Return the rows on which the grid can land, and never none."""
    heights = grid.centre_mm[2] + np.array([-0.5, 0.5]) * grid.shape[0] * grid.voxel_mm
    depths = np.maximum(geometry.source_object_mm + np.array([-radius_mm, radius_mm]), 1e-6)
    rises = np.divide.outer(heights, depths) * geometry.source_detector_mm / geometry.pixel_mm
    ends = centre_px(geometry)[0] + np.array([rises.min() - 2, rises.max() + 2])
    first, last = ends.clip(0, geometry.detector_shape[0] - 1).astype(int).tolist()
    return slice(first, last + 1)


def _margins(geometry: ConeBeam, radius_mm: float, continued: tuple[int, int]) -> tuple[int, int]:
    """Return the columns to add on each side.

    The ramp's negative tails run on past the detector. Voxels that land there need them, or the
    corners of the grid and the far half of an offset detector's field come out too bright.
    """
    reaches = reaches_px(geometry)
    fan = math.asin(min(radius_mm / geometry.source_object_mm, 0.99))
    shadow = min(math.tan(fan) * geometry.source_detector_mm / geometry.pixel_mm, 2 * max(reaches))
    left, right = (
        math.ceil(max(shadow - reach, least))
        for reach, least in zip(reaches, continued, strict=True)
    )
    return left, right


def _weighted(
    backend: Backend, projections: Array, plan: _Plan, weights: Array, cosines: Array
) -> Array:
    """Return the views on the widened detector, ready for the ramp."""
    rows, cols = cosines.shape
    first, last = plan.margins[0], cols - plan.margins[1]
    left, right = plan.continued
    result = backend.xp.empty((len(projections), rows, cols), np.float32)

    def weigh(views: slice) -> None:
        block, real = result[views], projections[views]
        block[..., : first - left] = block[..., last + right :] = 0
        block[..., first:last] = real
        if left:
            block[..., first - left : first] = truncation_padding(backend, real, left)[..., ::-1]
        if right:
            block[..., last : last + right] = truncation_padding(backend, real[..., ::-1], right)
        block *= cosines
        block *= weights[views, None]

    map_slices(backend, weigh, result.shape)
    return result


def _cosines(backend: Backend, geometry: ConeBeam) -> Array:
    """Return the cosine of the angle between each ray and the central one, `[row, col]`."""
    v, u = (
        (np.arange(n) - centre) * geometry.pixel_mm / geometry.source_detector_mm
        for n, centre in zip(geometry.detector_shape, centre_px(geometry), strict=True)
    )
    return backend.asarray(1 / np.sqrt(1 + v[:, None] ** 2 + u**2))


def ramp_response(reach_px: int) -> Floats:
    """Return the band-limited ramp's response for unit pixels. Made in space, it has no bias."""
    size = 2 * next_fast_len(reach_px, real=True)
    lag = np.minimum(np.arange(size), size - np.arange(size))
    kernel = np.where(lag % 2, -1 / (np.pi * np.maximum(lag, 1)) ** 2, 0.0)
    kernel[0] = 0.25
    return np.fft.rfft(kernel).real
