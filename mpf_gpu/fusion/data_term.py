"""One scan's share of the cost, ½ ‖y - A T x‖²_Λ."""

import math
from dataclasses import dataclass

import numpy as np

from mpf_gpu.backends import Backend
from mpf_gpu.core import Array, Geometry, Scan
from mpf_gpu.core.geometry import pixel_at_axis_mm, views_per_voxel
from mpf_gpu.fusion.scan_grid import ScanGrid
from mpf_gpu.operators.sampling import sample


@dataclass(frozen=True, eq=False)
class DataTerm:
    """y and Λ as `[view, row, col]`, A as `geometry`, and T as `scan_grid`.

    Attributes:
        hessian: About the diagonal of AᵀΛA in the part, and so the natural unit of 1/σ².
    """

    projections: Array
    weights: Array
    geometry: Geometry
    scan_grid: ScanGrid
    hessian: float


def measured_term(backend: Backend, scan: Scan, scan_grid: ScanGrid) -> DataTerm:
    """Return the data term of a scan as measured, weighted by the user or by its noise."""
    rays = scan.projections
    weights = noise_weights(backend, rays, scan.weights)
    hessian = hessian_diagonal(backend, rays, weights, scan.geometry, scan_grid.grid.voxel_mm)
    return DataTerm(rays, weights, scan.geometry, scan_grid, hessian)


def noise_weights(backend: Backend, projections: Array, given: Array | None) -> Array:
    """Return Λ: a scan's `given` weights, or those of the noise if it has none or only a mask."""
    if given is not None and given.dtype != np.bool_:
        return given
    weights = transmission_weights(backend, projections)
    if given is not None:
        weights *= given
    return weights


def transmission_weights(backend: Backend, projections: Array) -> Array:
    """Return Λ = exp(-y), the inverse variance, flattened where the part is very dense."""
    values = sample(backend, projections, 50_000)
    shaded = values[_shaded(values)]
    weights = backend.xp.maximum(projections, 0)
    weights *= -1 / max(float(np.median(shaded)) / 2, 1)
    return backend.xp.exp(weights, out=weights)


def hessian_diagonal(
    backend: Backend, projections: Array, weights: Array, geometry: Geometry, voxel_mm: float
) -> float:
    """Return the gain of AᵀΛA times the cycles a voxel, for a typical ray through the part."""
    values, shares = (sample(backend, array, 50_000) for array in (projections, weights))
    through = shares[_shaded(values) & (shares > 0)]
    weight = float(np.median(through)) if through.size else float(weights.max())
    views = views_per_voxel(geometry)
    return weight * views * voxel_mm**4 / (math.pi * pixel_at_axis_mm(geometry) ** 2)


def _shaded(values: Array) -> Array:
    darkest = max(np.percentile(values, 95), values.max() / 20)
    return values >= min(darkest / 10, values.max())
