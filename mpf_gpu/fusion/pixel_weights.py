"""The pixel weights: how much each scan counts in each voxel."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from mpf_gpu.backends import Backend
from mpf_gpu.core import Array, Geometry
from mpf_gpu.core.geometry import (
    bin_geometry,
    crop_detector,
    pixel_at_axis_mm,
    select_views,
    views_per_voxel,
)
from mpf_gpu.core.grid import coarsen
from mpf_gpu.core.pose import index_map
from mpf_gpu.fusion.scan_grid import ScanGrid
from mpf_gpu.operators.field_of_view import seen_fraction
from mpf_gpu.operators.resample import transform_volume
from mpf_gpu.operators.sampling import sample

_FEWEST_TO_HALVE = 32


@dataclass(frozen=True)
class WeightSettings:
    """The symbols of the pixel weights. `reconstruct` explains them."""

    tau_metal: float
    tau_object: float
    alpha: float = 20.0
    epsilon: float | None = None


WEIGHT_SETTINGS = frozenset(field.name for field in fields(WeightSettings))


def default_weight_settings(backend: Backend, volume: Array, matrix_mu: float) -> WeightSettings:
    """Return thresholds for the metal and the part in a first reconstruction."""
    bright = sample(backend, volume[volume > 3 * matrix_mu])
    # At half of the metal's attenuation, the mask leaves out the glare around it.
    half = float(np.percentile(bright, 60)) / 2 if bright.size else 0.0
    return WeightSettings(tau_metal=max(3 * matrix_mu, half), tau_object=matrix_mu / 2)


def metal_weights(
    backend: Backend,
    volume: Array,
    geometries: Sequence[Geometry],
    scan_grids: Sequence[ScanGrid],
    settings: WeightSettings,
) -> Array:
    """Threshold a first reconstruction, and return the `distortion_weights` of its metal."""
    masks = volume > settings.tau_metal, volume > settings.tau_object
    return distortion_weights(
        backend, *masks, geometries, scan_grids, settings.alpha, settings.epsilon
    )


def default_epsilon(geometry: Geometry, voxel_mm: float) -> float:
    """Return a hundredth of what AᵀA makes of one voxel."""
    return 0.01 * views_per_voxel(geometry) * voxel_mm**4 / pixel_at_axis_mm(geometry) ** 2


def distortion_weights(
    backend: Backend,
    metal: Array,
    solid: Array,
    geometries: Sequence[Geometry],
    scan_grids: Sequence[ScanGrid],
    alpha: float,
    epsilon: float | None = None,
    coarse: bool = False,
) -> Array:
    """Return softmax(-α T_k⁻¹ D_k), where D_k = AᵀA T_k `metal` / (AᵀA T_k `solid` + ε).

    D is smooth, so with `coarse` it is worked out at half the resolution, in a tenth of the time.
    """
    masks, distortions, maps = [backend.asarray(metal), backend.asarray(solid)], [], []
    for geometry, scan_grid in zip(geometries, scan_grids, strict=True):
        grid, scale = scan_grid.grid, 1.0
        if coarse and min(geometry.projections_shape) >= _FEWEST_TO_HALVE:
            grid, scale = coarsen(grid, 2), 2.0
            geometry = select_views(bin_geometry(geometry, 2), slice(0, None, 2))
        moved = (
            transform_volume(backend, mask, scan_grid.pose, scan_grid.common, grid, 1)
            for mask in masks
        )
        floor = default_epsilon(geometry, grid.voxel_mm) if epsilon is None else scale * epsilon
        distortions.append(backend.distortion(geometry, grid, next(moved), next(moved), floor))
        maps.append(index_map(scan_grid.pose.inverse(), grid, scan_grid.common))
    return backend.softmax_weights(distortions, maps, scan_grids[0].common.shape, alpha)


def pose_weights(
    backend: Backend,
    geometries: Sequence[Geometry],
    scan_grids: Sequence[ScanGrid],
    weights: Array | None = None,
) -> Array:
    """Return `weights`, or equal ones, with zero where a scan saw less than another did."""
    xp, common = backend.xp, scan_grids[0].common
    seen = xp.empty((len(scan_grids), *common.shape), np.float32)
    for k, (geometry, scan_grid) in enumerate(zip(geometries, scan_grids, strict=True)):
        seen[k] = seen_fraction(backend, _inner_rows(geometry), common, scan_grid.pose)
        if scan_grid.exclusion_mask is not None:
            seen[k] *= ~scan_grid.exclusion_mask
    # An FDK is already far off where a tenth of the views are missing.
    seen -= seen.max(axis=0) - 0.1
    xp.clip(seen, 0, None, out=seen)
    if weights is not None:
        # The floor keeps a pose that metal has silenced, where it is the only one with data.
        seen *= weights + np.float32(1e-12)
    seen /= seen.sum(axis=0)
    return seen


def _inner_rows(geometry: Geometry) -> Geometry:
    """Drop the first and the last row. A voxel there hangs over the edge, and FDK makes it dark."""
    rows, cols = geometry.detector_shape
    return crop_detector(geometry, slice(1, rows - 1), slice(0, cols)) if rows > 4 else geometry


def weighted_sum(volumes: Sequence[Array], weights: Array) -> Array:
    """Return Σ M_k x_k."""
    total = volumes[0] * weights[0]
    for k in range(1, len(volumes)):
        total += volumes[k] * weights[k]
    return total
