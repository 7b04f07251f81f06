"""A quick, sharp reconstruction of one scan: its FDK, or where FDK does not apply, a short solve.

The solve is by least squares with a ramp filter as the rays' weight. That makes AᵀWA nearly
diagonal, as in FDK, so a few steps give a volume of about FDK's sharpness and noise.
"""

import math

import numpy as np
from scipy.fft import next_fast_len

from mpf_gpu.backends import Backend
from mpf_gpu.backends.chunks import small_slices
from mpf_gpu.core import Array, ConeBeam, Floats, Geometry, Grid, Pose, VectorBeam
from mpf_gpu.core.geometry import pixel_at_axis_mm, views_per_voxel
from mpf_gpu.core.grid import coarsen
from mpf_gpu.operators.binning import bin_projections
from mpf_gpu.operators.fdk.back_projection import filtered_back_projection, ramp_response
from mpf_gpu.operators.filters import blur, transform_mask
from mpf_gpu.operators.resample import transform_volume
from mpf_gpu.operators.vector_orbit import field_grid

_COARSE_PX, _COARSE_STEPS, _FINE_STEPS = 32, 10, 3
_SHARPNESS = 8
# The coarse solve leaves this much room around the field of view, for a part that overflows it.
_OVERFLOW = 1.5
# The weights fall off over this share of the detector at each edge, where the rays end abruptly.
_TAPER = 0.1
# A voxel that few rays cross is stepped as if this share of the most had.
_LEAST_COVER = 0.1


def initial_volume(
    backend: Backend,
    projections: Array,
    geometry: Geometry,
    grid: Grid,
    *,
    support: Array | None = None,
) -> Array:
    """Return the attenuation on a grid in the scan's frame, zero outside the mask `support`."""
    if isinstance(geometry, ConeBeam):
        return filtered_back_projection(backend, projections, geometry, grid, support=support)
    coarse, field = _solve_coarsely(backend, projections, geometry)
    wanted = backend.xp.ones(grid.shape, np.bool_) if support is None else support
    start = transform_volume(backend, coarse, Pose(), field, grid, 1) * wanted
    coarse *= 1 - transform_mask(backend, wanted, Pose(), grid, field)
    # The rays also crossed what lies around the grid, and that must not be put into it.
    around = backend.projector(geometry, field, coarse != 0)
    rays = around.unpack(around.forward(coarse), copy=False)
    backend.xp.subtract(projections, rays, out=rays)
    volume = _solve(backend, rays, geometry, grid, support, start, _FINE_STEPS)
    # Least squares undoes the blur of the projector, which FDK leaves in, and so has more noise.
    return blur(volume, middle=_SHARPNESS) * wanted


def _solve_coarsely(
    backend: Backend, projections: Array, geometry: VectorBeam
) -> tuple[Array, Grid]:
    """Return a coarse volume of all that the rays cross, and its grid."""
    rows, cols = geometry.detector_shape
    factor = max(min(round(cols / _COARSE_PX), rows // 4), 1)
    step = max(views_per_voxel(geometry) * factor // (2 * cols), 1)
    rays, binned = bin_projections(backend, projections, geometry, factor, step)
    field = field_grid(geometry, _OVERFLOW)
    field = coarsen(field, pixel_at_axis_mm(binned) / field.voxel_mm)
    start = backend.xp.zeros(field.shape, np.float32)
    return _solve(backend, rays.copy(), binned, field, None, start, _COARSE_STEPS), field


def _solve(
    backend: Backend,
    rays: Array,
    geometry: VectorBeam,
    grid: Grid,
    support: Array | None,
    x: Array,
    steps: int,
) -> Array:
    """Improve `x` by preconditioned conjugate gradients. Both it and `rays` are overwritten."""
    xp, pair = backend.xp, backend.projector(geometry, grid, support)
    rows, cols = geometry.detector_shape
    taper = backend.asarray(np.outer(_taper(rows), _taper(cols)))
    ramp = ramp_response(next_fast_len(cols, real=True))

    def project(volume: Array) -> Array:
        return pair.unpack(pair.forward(volume), copy=False)

    def weigh(values: Array) -> Array:
        for views in small_slices(backend, values.shape):
            values[views] = backend.filter_rows(values[views] * taper, ramp) * taper
        return values

    cover = pair.back(pair.pack(xp.broadcast_to(taper * taper, rays.shape)))
    cover += _LEAST_COVER * float(cover.max()) + 1e-30
    rays -= project(x)
    weighted, direction, previous = weigh(rays), xp.zeros_like(x), None
    for _ in range(steps):
        gradient = pair.back(pair.pack(weighted, copy=False))
        previous = backend.cg_direction(direction, gradient / cover, gradient, previous)
        del gradient
        # A GPU's back projector is not an exact transpose, so the step is a line search.
        change = project(direction)
        slope, curvature = 0.0, 0.0
        for views in small_slices(backend, change.shape):
            plain = change[views].copy()
            slope += float((plain * weighted[views]).sum(dtype=np.float64))
            curvature += float((plain * weigh(change[views])).sum(dtype=np.float64))
        if not curvature > 0:
            break
        change *= slope / curvature
        weighted -= change
        x += direction * (slope / curvature)
    return x


def _taper(size: int) -> Floats:
    to_edge = np.minimum(np.arange(size), np.arange(size)[::-1]) + 1
    return np.sin(math.pi / 2 * np.minimum(to_edge / (_TAPER * size + 1), 1))
