"""Take the metal and the hardening out of one scan's rays, a batch of views at a time."""

import math
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from mpf_gpu.backends import Backend
from mpf_gpu.backends.chunks import even_slices
from mpf_gpu.core import Array, Floats, Grid, Scan
from mpf_gpu.core.geometry import select_views
from mpf_gpu.fusion.data_term import noise_weights
from mpf_gpu.fusion.scan_grid import ScanGrid
from mpf_gpu.methods.ray_mpf.ray_weights import ray_weight
from mpf_gpu.operators.filters import blur
from mpf_gpu.operators.sampling import sample
from mpf_gpu.physics.hardening import (
    MatrixHardening,
    MetalRays,
    fit_cavities,
    fit_matrix,
    fit_metal,
    metal_excess,
)

_FITTED_VIEWS, _FITTED_RAYS = 24, 12_000
_BATCH_RAYS = 1 << 21
# Once blurred, corrected rays are as good as clean ones that were this much noisier.
_BLURRED_NOISE = 12.0
_PRIOR_WEIGHT = 0.3


@dataclass(frozen=True, eq=False)
class _Views:
    """Some views: the matrix image's line integrals, and the flat indices of the rays `through`."""

    measured: Array
    matrix: Array
    at: Array
    through: MetalRays


class RayModel:
    """Models a scan as the projections of a matrix image plus a curve of each metal's path.

    Args:
        matrix: The prior image, in the scan's frame.
        metals: For each kind, what it adds to the matrix, and the box of the scan grid it lies on.
        unit: The least change of a line integral that matters.
        linearise: Whether `matrix` is sharp enough to fit the matrix's hardening to.
    """

    def __init__(
        self,
        backend: Backend,
        scan: Scan,
        scan_grid: ScanGrid,
        matrix: Array,
        metals: Sequence[tuple[Array, Grid]],
        unit: float,
        linearise: bool,
    ) -> None:
        self._backend, self._scan, self._unit = backend, scan, unit
        self._images = [(matrix, scan_grid.grid), *metals]
        self._fitted = slice(None, None, math.ceil(len(scan.projections) / _FITTED_VIEWS))
        views = self._project(self._fitted)
        clean = backend.xp.ones_like(views.matrix)
        clean.ravel()[views.at] = 0
        y, prior, kept = (sample(backend, a, 30_000) for a in (views.measured, views.matrix, clean))
        y, prior = y[kept > 0], prior[kept > 0]
        self.hardening = fit_matrix(y, prior) if linearise else MatrixHardening()
        self.sums = float(y.sum()), float(self.hardening(y).sum())
        """Of some clean rays, as measured and as linearised."""
        self._coefficients = fit_metal(*self._sampled(views))

    def missing_attenuation(self, cavities: Sequence[tuple[Array, Grid]]) -> Floats:
        """Return the attenuation that the matrix image lacks in each mask on the scan grid."""
        views = self._project(self._fitted)
        paths = [self._some(path.ravel()[views.at]) for path in self._paths(cavities, self._fitted)]
        return fit_cavities(*self._sampled(views), paths)

    def residual(self) -> Array:
        """Return what the model leaves unexplained, smoothed where metal spoils it."""
        xp = self._backend.xp
        result = xp.empty(self._scan.projections.shape, np.float32)
        for batch, views in self._batches():
            left = views.measured - views.matrix
            path, slope = reduce(operator.add, views.through.paths), views.through.slope
            inside = left.ravel()[views.at] - metal_excess(views.through, self._coefficients)
            weights = xp.ones_like(left)
            weights.ravel()[views.at] = soft = ray_weight(path, slope, _BLURRED_NOISE * self._unit)
            left.ravel()[views.at] = inside * soft
            broad, weights = (blur(a, 3, (1, 2)).ravel()[views.at] for a in (left, weights))
            # Where no ray nearby can be trusted, the matrix image stands.
            broad *= (1 + _PRIOR_WEIGHT) / (weights + _PRIOR_WEIGHT)
            weight = ray_weight(path, slope, 0.7 * self._unit)
            left.ravel()[views.at] = broad + weight * (inside - broad)
            result[batch] = left
        return result

    def matrix_rays(self) -> tuple[Array, Array]:
        """Return the line integrals of the matrix alone, and their weights."""
        xp, scan = self._backend.xp, self._scan
        rays = xp.empty(scan.projections.shape, np.float32)
        weights = xp.ones_like(rays)
        for batch, views in self._batches():
            y, path = self.hardening(views.measured), reduce(operator.add, views.through.paths)
            excess = y.ravel()[views.at] - views.through.matrix
            # The outline is a little fat, and a ray that shows no excess did miss the metal. A void
            # lowers the excess, so the rays that show it are the ones that are kept.
            met = xp.minimum(2 * xp.maximum(excess, 0) / path + 0.1, 1)
            y.ravel()[views.at] -= met * metal_excess(views.through, self._coefficients)
            path = path * met
            slope = xp.minimum(views.through.slope, 2 * path)
            weights[batch].ravel()[views.at] = ray_weight(path, slope, self._unit)
            rays[batch] = y
        weights *= noise_weights(self._backend, rays, scan.weights)
        return rays, weights

    def _some(self, values: Array) -> Floats:
        return sample(self._backend, values, _FITTED_RAYS)

    def _sampled(self, views: _Views) -> tuple[MetalRays, Floats, Floats]:
        """Return, in NumPy, some rays through metal, their excess over the matrix, and weights."""
        rays, some = views.through, self._some
        rays = MetalRays([some(path) for path in rays.paths], some(rays.matrix), some(rays.slope))
        excess = self.hardening(some(views.measured.ravel()[views.at])) - rays.matrix
        return (
            rays,
            excess,
            ray_weight(reduce(operator.add, rays.paths), rays.slope, 7 * self._unit),
        )

    def _batches(self) -> Iterator[tuple[slice, _Views]]:
        count, rows, cols = self._scan.projections.shape
        # Each batch costs a pass over the volume, so a batch may grow with the volume.
        rays = max(_BATCH_RAYS, self._images[0][0].size // 16)
        return ((batch, self._project(batch)) for batch in even_slices(count, rays // rows // cols))

    def _paths(self, images: Sequence[tuple[Array, Grid]], batch: slice) -> Iterator[Array]:
        geometry = select_views(self._scan.geometry, batch)
        for image, grid in images:
            pair = self._backend.projector(geometry, grid)
            yield pair.unpack(pair.forward(image))

    def _project(self, batch: slice) -> _Views:
        backend, xp = self._backend, self._backend.xp
        matrix, *paths = self._paths(self._images, batch)
        total = reduce(operator.add, paths).ravel()
        at = xp.flatnonzero(total > 0.01 * self._unit)
        down, across = (
            total[xp.minimum(at + step, total.size - 1)] - total[xp.maximum(at - step, 0)]
            for step in (matrix.shape[2], 1)
        )
        slope = xp.sqrt(down * down + across * across) / 2
        through = MetalRays([path.ravel()[at] for path in paths], matrix.ravel()[at], slope)
        return _Views(backend.asarray(self._scan.projections[batch]), matrix, at, through)
