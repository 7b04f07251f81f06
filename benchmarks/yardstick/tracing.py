"""Exact path lengths of a view's rays in each material, and the transmission that follows.

A fan is a 3 x 3 matrix: the ray to sample (r, c) of a view runs along `(1, r, c) @ fan`. Numba
compiles the loop over the rays if it is installed. Without it, NumPy runs the same formulas.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from benchmarks.yardstick.pieces import Assembly
from benchmarks.yardstick.setups import Setup
from mpf_gpu.simulate.arrays import Floats, Indices, Singles

try:
    import numba
except ImportError:
    numba = None

# The energy bins of this many rays fit in a core's cache.
_RAYS_AT_ONCE = 8192
# Keeps a ray that is parallel to a face from dividing by zero.
_TINY = 1e-30


class Scene:
    """A part in the pose of `setup`, on a holder that is given in scan coordinates."""

    def __init__(self, part: Assembly, holder: Assembly, setup: Setup) -> None:
        pieces, self._shape = part + holder, setup.ray_shape
        self.materials = sorted({m for p in pieces for m in (p.material, p.within)} - {"air"})
        self._round_axes = np.array([p.round_axes for p in pieces])
        self._to_unit = np.array([p.to_unit for p in pieces])
        self._corners = np.array([p.corners_mm for p in pieces])
        posed = slice(len(part))
        self._to_unit[posed] = setup.rotation @ self._to_unit[posed]
        self._corners[posed] = self._corners[posed] @ setup.rotation.T + setup.translation_mm
        self._centres = self._corners.mean(axis=1)
        # What a mm of each piece adds to the path length in each material.
        self._gains = np.array(
            [
                [p.density * (m == p.material) - (m == p.within) for m in self.materials]
                for p in pieces
            ],
            np.float32,
        )

    def path_lengths(self, source: Floats, fan: Floats) -> Singles:
        """Return mm `[material, row, col]` in each of `materials`, at its usual density."""
        origins = np.einsum("pi,pij->pj", source - self._centres, self._to_unit)
        lengths = np.zeros((len(self.materials), *self._shape), np.float32)
        add_chords = _add_chords_compiled if numba else _add_chords
        windows = self._windows(source, fan)
        add_chords(lengths, self._round_axes, origins, fan @ self._to_unit, windows, self._gains)
        # The detector's rows and columns are at right angles, so the squared length is a sum.
        (first, down, across), (row, col) = fan, map(np.arange, self._shape)
        by_row = np.square(first + row[:, None] * down).sum(axis=1)
        by_col = np.square(first + col[:, None] * across).sum(axis=1) - first @ first
        lengths *= np.sqrt(np.add.outer(by_row.astype(np.float32), by_col.astype(np.float32)))
        return lengths

    def transmission(
        self, source: Floats, fan: Floats, mu: Mapping[str, Floats], spectrum: Floats
    ) -> Singles:
        """Return the sum over energy bins of `spectrum * exp(-mu * length)`, for each ray."""
        lengths = self.path_lengths(source, fan).reshape(len(self.materials), -1)
        used = spectrum > 0
        minus_mu = -np.array([mu[m][used] for m in self.materials], np.float32).T
        weights, shaded = spectrum[used].astype(np.float32), np.flatnonzero((lengths > 0).any(0))
        seen = np.full(lengths.shape[1], weights.sum())
        for start in range(0, len(shaded), _RAYS_AT_ONCE):
            some = shaded[start : start + _RAYS_AT_ONCE]
            exponent = minus_mu @ lengths.take(some, axis=1)
            # Denormal numbers are slow, and no detector counts them.
            np.exp(exponent.clip(-60, 60, out=exponent), out=exponent)
            seen[some] = weights @ exponent
        return seen.reshape(self._shape)

    def _windows(self, source: Floats, fan: Floats) -> Indices:
        """Return the first row and column that may see each piece, and those past the last."""
        seen = np.linalg.inv(fan).T @ (self._corners.T - source[:, None, None]).reshape(3, -1)
        at = (seen[1:] / seen[0]).reshape(2, 8, -1)
        ends = np.ceil(np.concatenate([at.min(axis=1), at.max(axis=1)])).T
        return np.ascontiguousarray(ends.clip(0, self._shape * 2), np.int64)


def bin_rays(fine: Singles) -> Floats:
    """Return the mean of each pixel's 2 x 2 rays."""
    pairs = fine[::2] + fine[1::2]
    return ((pairs[:, ::2] + pairs[:, 1::2]) / 4).astype(np.float64)


def _formula(function: Callable[..., Any]) -> Callable[..., Any]:
    """Let compiled code call a function on numbers. Python still calls it on arrays."""
    if numba is None:
        return function
    return numba.extending.register_jitable(error_model="numpy", forceinline=True)(function)


@_formula
def _cross_slab(start: float, step: Any) -> tuple[Any, Any]:
    """Return the t at which `start + t * step` enters and leaves the range from -1 to 1."""
    per_unit = 1 / (step + _TINY)
    middle, half = -start * per_unit, np.abs(per_unit)
    return middle - half, middle + half


@_formula
def _cross_round(a: Any, b: Any, c: float) -> tuple[Any, Any]:
    """Return the roots of `a t² + 2 b t + c`, or the same t twice if it has none."""
    root, per_a = np.sqrt(np.maximum(b * b - a * c, 0.0)), 1 / (a + _TINY)
    return (-b - root) * per_a, (root - b) * per_a


@_formula
def _chord(round_axes: int, u: float, v: float, w: float, x: Any, y: Any, z: Any) -> Any:
    """Return the range of t for which `(u, v, w) + t (x, y, z)` is inside a unit shape."""
    a, b, c = x * x + y * y, u * x + v * y, u * u + v * v - 1
    if round_axes == 3:
        near, far = _cross_round(a + z * z, b + w * z, c + w * w)
        return far - near
    if round_axes == 2:
        near, far = _cross_round(a, b, c)
    else:
        (x0, x1), (y0, y1) = _cross_slab(u, x), _cross_slab(v, y)
        near, far = np.maximum(x0, y0), np.minimum(x1, y1)
    z0, z1 = _cross_slab(w, z)
    return np.maximum(np.minimum(far, z1) - np.maximum(near, z0), 0.0)


def _add_chords(
    lengths: Singles,
    round_axes: Indices,
    origins: Floats,
    fans: Floats,
    windows: Indices,
    gains: Singles,
) -> None:
    """Add each piece's chords to `lengths`. `origins` and `fans` are in its unit shape's frame."""
    for p, (top, left, bottom, right) in enumerate(windows):
        row, col = np.arange(top, bottom)[:, None], np.arange(left, right)
        rays = (first + row * down + col * across for first, down, across in fans[p].T)
        chords = _chord(round_axes[p], *origins[p], *rays).astype(np.float32)
        for m in np.flatnonzero(gains[p]):
            lengths[m, top:bottom, left:right] += gains[p, m] * chords


def _add_chords_by_row(
    lengths: Singles,
    round_axes: Indices,
    origins: Floats,
    fans: Floats,
    windows: Indices,
    gains: Singles,
) -> None:
    """Do the same in plain loops, which a compiler vectorises."""
    chords = np.empty(lengths.shape[2], np.float32)
    for p in range(len(windows)):
        top, left, bottom, right = windows[p]
        k, (u, v, w), fan = round_axes[p], origins[p], fans[p]
        dx, dy, dz = fan[2]
        for row in range(top, bottom):
            x = fan[0, 0] + row * fan[1, 0] + left * dx
            y = fan[0, 1] + row * fan[1, 1] + left * dy
            z = fan[0, 2] + row * fan[1, 2] + left * dz
            for i in range(right - left):
                t = np.float64(np.int32(i))  # AVX2 converts only 32-bit integers.
                chords[i] = _chord(k, u, v, w, x + t * dx, y + t * dy, z + t * dz)
            for m in range(len(lengths)):
                gain = gains[p, m]
                if gain != 0:
                    line = lengths[m, row, left:right]
                    for i in range(right - left):
                        line[i] += gain * chords[i]


if numba:
    _add_chords_compiled = numba.njit(cache=True, error_model="numpy")(_add_chords_by_row)
