"""How a scan's measured line integrals follow those of a volume, and what each ray is worth.

With a and b the line integrals of the light materials and of the metal's excess, the scan should
show φ(a, b) and its halos, but for a smooth background. φ is a sum of fixed curves, which stands
for beam hardening and for whatever unit the method gave to the grey values. The halos stand for
blur and glare. The coefficients of both are fitted to the scan.
"""

from dataclasses import dataclass

import numpy as np

from mpf_gpu.backends import Backend
from mpf_gpu.core import Array
from mpf_gpu.operators.filters import blur

BACKGROUND_PX = 7
"""The side of the square over which the background is taken to be constant."""
# Voxels can't place an edge exactly, so a ray may miss by this much of its own fine detail.
_EDGE_MISS = 0.1
# Rays through metal miss by about the first of these, times b up to 1. They miss alike in every
# view, so as evidence they count as if they missed by the second.
_METAL_MISS, _METAL_BIAS = 0.15, 0.45
# Two of φ's curves level off at these line integrals.
_KNEES = (1.0, 3.0)
_LEAST_SLOPE, _LEAST_TRANSMISSION, _LEAST_NOISE = 0.05, 0.01, 1e-7
_REFITS = 3


@dataclass(frozen=True, eq=False)
class Response:
    """The coefficients of φ and of its halos, and the variance of the fine detail in air."""

    backend: Backend
    noise: float
    curves: tuple[float, ...] = (1.0, 0.0, 0.0, 0.0, 0.0)
    halos: tuple[float, ...] = (0.0, 0.0, 0.0)

    def weigh(
        self, y: Array, a: Array, b: Array, f: Array, given: Array | None
    ) -> tuple[Array, Array, Array]:
        """Return φ'We, φ'Wφ'f, and φ'² times the weights, for views `[view, row, col]`.

        `y` was measured, `f` is the indications' projection, and `given` the caller's weights.
        """
        backend, (_, miss, slope) = self.backend, self.compare(y, a, b)
        weights = self.weights(y, b, miss, _METAL_BIAS)
        if given is not None:
            weights *= given > 0
        total = backend.xp.maximum(_local_mean(backend, weights), 1e-6)
        sloped = slope * weights

        def weighed(image: Array) -> Array:
            # The second mean keeps W symmetric, so a sloping background pulls at nothing.
            background = _local_mean(backend, _local_mean(backend, weights * image) / total)
            return sloped * (image - background)

        # The halos act on an indication too. What the wider ones spread is background.
        gain, f = max(1 + sum(self.halos[1:]), _LEAST_SLOPE), slope * f
        seen = gain * f + self.halos[0] * _detail(f)
        return weighed(miss), weighed(seen), gain * slope * sloped

    def compare(self, y: Array, a: Array, b: Array) -> tuple[list[Array], Array, Array]:
        """Return the image that each coefficient multiplies, the miss e, and φ's slope along a."""
        backend, xp, total = self.backend, self.backend.xp, self.backend.xp.maximum(a + b, 0)
        falls = [xp.exp(total * (-1 / knee)) for knee in _KNEES]
        bent = [knee * (1 - fall) for knee, fall in zip(_KNEES, falls, strict=True)]
        curves = [total, *bent, b, b / (1 + xp.abs(b))]
        expected = _combine(self.curves, curves)
        passed = xp.exp(-xp.maximum(expected, 0)) + _LEAST_TRANSMISSION
        near, middle = blur(passed, 1, (1, 2)), _local_mean(backend, passed)
        halos = [xp.log(near / passed), middle / passed, _local_mean(backend, middle) / passed]
        slope = xp.maximum(self.curves[0] + _combine(self.curves[1:3], falls), _LEAST_SLOPE)
        return [*curves, *halos], y - expected - _combine(self.halos, halos), slope

    def weights(self, y: Array, b: Array, miss: Array, metal_miss: float) -> Array:
        """Return the inverse of each ray's variance, from its noise and its neighbours' misses."""
        xp = self.backend.xp
        variance = blur(_detail(miss) ** 2 + (_EDGE_MISS * _detail(y)) ** 2, 1, (1, 2))
        variance += (metal_miss * xp.minimum(b, 1)) ** 2
        variance += self.noise * xp.exp(xp.clip(y, 0, 10))
        return 1 / variance


def fit_response(backend: Backend, y: Array, a: Array, b: Array) -> Response:
    """Fit the coefficients to a few views, by reweighted least squares."""
    crossed = a > 0
    squares = backend.to_host((_detail(y) ** 2 * backend.xp.exp(-y))[crossed])
    noise = float(np.median(squares)) / 0.6745**2 if squares.size else 0.0
    fitted = Response(backend, max(noise, _LEAST_NOISE))
    usual, count = np.r_[fitted.curves, fitted.halos], len(fitted.curves)
    for _ in range(_REFITS if squares.size else 0):
        images, miss, _ = fitted.compare(y, a, b)
        weights = fitted.weights(y, b, miss, _METAL_MISS)
        total = backend.xp.maximum(_local_mean(backend, weights), 1e-6)
        columns = (image - _local_mean(backend, weights * image) / total for image in (*images, y))
        rows = np.array([backend.to_host(column[crossed]) for column in columns], np.float64)
        products = (rows[:-1] * backend.to_host(weights[crossed])) @ rows.T
        # The damping keeps what the rays don't decide at no hardening and no halo.
        damping = 1e-5 * products[0, 0] + 1e-12
        hessian = products[:, :-1] + damping * np.eye(len(usual))
        values = np.linalg.solve(hessian, products[:, -1] + damping * usual).tolist()
        fitted = Response(backend, fitted.noise, tuple(values[:count]), tuple(values[count:]))
    return fitted


def _combine(coefficients: tuple[float, ...], images: list[Array]) -> Array:
    total = coefficients[0] * images[0]
    for coefficient, image in zip(coefficients[1:], images[1:], strict=True):
        total += coefficient * image
    return total


def _detail(views: Array) -> Array:
    return views - blur(views, 1, (1, 2))


def _local_mean(backend: Backend, views: Array) -> Array:
    return backend.ndimage.uniform_filter(views, (1, BACKGROUND_PX, BACKGROUND_PX))
