"""Ask each pose's rays how much of each indication they want.

Let p be the volume's line integrals, f those of one indication, and e = y - φ(p) the miss of the
measured y, where the fitted curve φ stands for beam hardening. The least-squares amplitude is

    a = 1 + ⟨φ'f, W e⟩ / ⟨φ'f, W φ'f⟩,    with an error of √(κ / ⟨φ'f, W φ'f⟩)

It is 1 if the rays want the indication as it is, and 0 if they want it gone. W weighs each ray by
how well its neighbours fit, and takes off their mean, so that scatter and fixtures don't count. κ
is measured on the sound material. Back projection gives both products for all indications at once.
Nothing here depends on the method that made the volume.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from mpf_gpu.backends import Backend
from mpf_gpu.backends.chunks import even_slices, small_slices
from mpf_gpu.core import Array, Floats, Pose, Scan
from mpf_gpu.core.geometry import (
    Geometry,
    bin_geometry,
    binning_for,
    crop_detector,
    pixel_at_axis_mm,
    select_views,
    shaded_pixels,
)
from mpf_gpu.core.grid import coarsen, corners_mm, crop_grid
from mpf_gpu.fusion.scan_grid import ScanGrid, grid_around
from mpf_gpu.inspection.noise import CELL, cell_grid
from mpf_gpu.inspection.part import METAL, Part
from mpf_gpu.inspection.regions import Regions
from mpf_gpu.inspection.response import BACKGROUND_PX, Response, fit_response
from mpf_gpu.operators.filters import binomial_blur, bounding_box, dilate, transform_mask

_FITTED_VIEWS = 6
# However large an indication is, the misses within it count as no more than this many.
_INDEPENDENT_MISSES = 16
_LEAST_BLOCK_RAYS = 1 << 21
# The variance, in voxels², of the blob with which κ is measured.
_PROBE_PASSES, _PROBE_VARIANCE = 2, 1.25


@dataclass(frozen=True, eq=False)
class Evidence:
    """What one pose's rays say.

    Attributes:
        amplitude, error: a and its standard error, for each indication. The error is infinite
            for one that no ray crossed.
        information: In each cell, 1 / error² for a point whose attenuation times volume is 1 mm².
    """

    amplitude: Floats
    error: Floats
    information: Array


def weigh_evidence(
    backend: Backend, part: Part, regions: Regions, sound: Array, scan: Scan, pose: Pose
) -> Evidence:
    """Test the regions against a corrected, calibrated and derotated scan."""
    whole, grid, cells = regions.whole, part.grid, cell_grid(part.grid)
    # With equal norms and random signs, indications add no bias to each other's curvature.
    signs = np.random.default_rng(0).choice((-1.0, 1.0), whole.count)
    scales = signs / np.sqrt(whole.sum(regions.excess**2) + 1e-30) * part.matrix_mu
    together = np.zeros(grid.shape, np.float32)
    np.add.at(together.ravel(), whole.at, (regions.excess * scales[whole.of]).astype(np.float32))
    there = _scan_grid(backend, part, pose)
    rays = _Rays(backend, scan, there)
    light, together, metal = rays.to_scan(part.values), rays.to_scan(together), None
    if part.inserts.any():
        metal = backend.xp.maximum(light - METAL * part.matrix_mu, 0)
        light -= metal
    pull, curvature, weight = rays.back_project(light, metal, together)
    del light, metal, together
    pull, curvature = (backend.to_host(there.to_common(backend, v, 1)) for v in (pull, curvature))
    weight = backend.to_host(ScanGrid(pose, cells, rays.coarse).to_common(backend, weight, 1))
    density = np.maximum(weight, 0) / cells.voxel_mm**3

    def point_information(variance: float) -> Array:
        peak = 1 / (4 * math.pi * variance * grid.voxel_mm**2)
        return density * max(peak - (BACKGROUND_PX * rays.pixel_mm) ** -2, peak / 10)

    kappa = _excess_variance(pull, sound, point_information(_PROBE_VARIANCE) * grid.voxel_mm**6)
    information = point_information(part.blur**2 + 0.25) / kappa
    responses = whole.read(curvature) / scales[whole.of]
    return Evidence(
        *_amplitudes(regions, whole.read(pull), responses, kappa), information.astype(np.float32)
    )


def _amplitudes(
    regions: Regions, pull: Array, response: Array, kappa: float
) -> tuple[Floats, Floats]:
    """Return a and its error, from the two back projections at the regions' voxels."""
    whole = regions.whole
    # What the rays want of an indication and of its rim alike is an error of the background.
    shape, pull, response = (
        values - (whole.sum(values) / np.maximum(whole.sum(), 1))[whole.of]
        for values in (regions.excess, pull, response)
    )
    stiffness = whole.sum(shape * response)
    seen = stiffness > 0
    stiffness[~seen] = 1
    change = whole.sum(shape * pull) / stiffness
    # A streak may offset other errors beside it. Then the rays want another shape altogether.
    rest = whole.sum((pull - change[whole.of] * response) ** 2) / (whole.sum(response**2) + 1e-300)
    variance = np.maximum(kappa / stiffness, rest / _INDEPENDENT_MISSES)
    return np.where(seen, 1 + change, np.nan), np.where(seen, np.sqrt(variance), np.inf)


def _scan_grid(backend: Backend, part: Part, pose: Pose) -> ScanGrid:
    around = grid_around(pose, part.grid)
    filled = backend.asarray(dilate(~part.outside, part.skin + 1))
    support = transform_mask(backend, filled, pose, part.grid, around) > 0.5
    if (box := bounding_box(backend, support)) is None:
        return ScanGrid(pose, part.grid, around, support)
    return ScanGrid(pose, part.grid, crop_grid(around, box), support[box].copy())


def _excess_variance(pull: Array, sound: Array, expected: Array) -> float:
    """Return κ: how much more the rays want of a blob in sound material than noise would."""
    middles = (slice(CELL // 2, None, CELL),) * 3
    blobs = binomial_blur(pull, _PROBE_PASSES)
    probes = blobs[middles] - ndimage.uniform_filter(blobs, BACKGROUND_PX)[middles]
    expected = expected[tuple(map(slice, probes.shape))]
    usable = sound[middles] & (expected > 0)
    if not usable.any():
        return 1.0
    return max(float(np.median(probes[usable] ** 2 / expected[usable])) / 0.6745**2, 1.0)


class _Rays:
    """A scan's rays through the part, with pixels about as wide as the voxels."""

    def __init__(self, backend: Backend, scan: Scan, there: ScanGrid) -> None:
        self._backend, self._scan, self._there = backend, scan, there
        self._factor = binning_for(scan.geometry, there.grid.voxel_mm)
        binned = bin_geometry(scan.geometry, self._factor)
        self._window = shaded_pixels(binned, corners_mm(there.grid))
        self._geometry = crop_detector(binned, *self._window)
        self.pixel_mm, self.coarse = pixel_at_axis_mm(binned), coarsen(there.grid, CELL)

    def to_scan(self, volume: Array) -> Array:
        """Return a NumPy volume of the common frame in the scan's, on the device."""
        moved = self._there.to_scan(self._backend, self._backend.asarray(volume))
        moved *= self._there.support
        return moved

    def back_project(
        self, light: Array, metal: Array | None, indications: Array
    ) -> tuple[Array, Array, Array]:
        """Return Aᵀφ'We and Aᵀφ'Wφ'f, and on the `coarse` grid Aᵀφ'² times the weights."""
        backend, there, xp = self._backend, self._there, self._backend.xp
        pull, curvature = xp.zeros_like(light), xp.zeros_like(light)
        weight, response = xp.zeros(self.coarse.shape, np.float32), self._fit_response(light, metal)
        views, rows, cols = self._geometry.projections_shape
        for block in even_slices(views, max(_LEAST_BLOCK_RAYS, light.size // 4) // (rows * cols)):
            geometry = select_views(self._geometry, block)
            pair = backend.projector(geometry, there.grid, there.support)
            p, b = self._forward(geometry, light, metal)
            f = pair.unpack(pair.forward(indications), copy=False)
            y = xp.array(self._binned(self._scan.projections, block))
            given = None if self._scan.weights is None else self._binned(self._scan.weights, block)
            for some in small_slices(backend, p.shape):
                own = None if given is None else given[some]
                p[some], f[some], y[some] = response.weigh(y[some], p[some], b[some], f[some], own)
            pull = pair.back(pair.pack(p, copy=False), pull)
            curvature = pair.back(pair.pack(f, copy=False), curvature)
            factor = min(CELL, rows, cols)
            pair = backend.projector(bin_geometry(geometry, factor), self.coarse)
            weight = pair.back(pair.pack(_bin(y, factor) * factor**2, copy=False), weight)
        return pull, curvature, weight

    def _binned(self, views: Array, some: slice) -> Array:
        rows, cols = (slice(s.start * self._factor, s.stop * self._factor) for s in self._window)
        return _bin(self._backend.asarray(views[some, rows, cols]), self._factor)

    def _fit_response(self, light: Array, metal: Array | None) -> Response:
        backend = self._backend
        some = slice(None, None, max(self._geometry.projections_shape[0] // _FITTED_VIEWS, 1))
        lines = self._forward(select_views(self._geometry, some), light, metal)
        return fit_response(backend, self._binned(self._scan.projections, some), *lines)

    def _forward(self, geometry: Geometry, light: Array, metal: Array | None) -> list[Array]:
        backend, there = self._backend, self._there
        pair = backend.projector(geometry, there.grid, there.support)
        a = pair.unpack(pair.forward(light), copy=False)
        if metal is None:
            return [a, backend.xp.zeros_like(a)]
        pair = backend.projector(geometry, there.grid, metal != 0)
        return [a, pair.unpack(pair.forward(metal), copy=False)]


def _bin(views: Array, factor: int) -> Array:
    if factor == 1:
        return views
    rows, cols = (n // factor * factor for n in views.shape[1:])
    strips = views[:, :rows].reshape(len(views), -1, factor, views.shape[2]).sum(axis=2)
    total = strips[:, :, 0:cols:factor].copy()
    for k in range(1, factor):
        total += strips[:, :, k:cols:factor]
    return total / factor**2
