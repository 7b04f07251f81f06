"""Small volumes on the host, read at any points. Points are `[..., xyz, n]`, in mm."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from mpf_gpu.core import Array, Grid

Singles = NDArray[np.float32]
Indices = NDArray[np.intp]

NEIGHBOURS = np.mgrid[-1:2, -1:2, -1:2].reshape(3, -1)
# A cubic B-spline's derivatives. Plain differences lean towards the axes, so that a round surface
# would seem to fix a spin.
_SPLINE = np.array([[1 / 6, 2 / 3, 1 / 6], [-1 / 2, 0, 1 / 2], [1, -2, 1]], np.float32)
_SLOPES, _CURVATURES = (
    _SPLINE[np.array(orders)[..., None], NEIGHBOURS + 1].prod(axis=1)
    for orders in (
        np.eye(3, dtype=int),
        [*2 * np.eye(3, dtype=int), (1, 1, 0), (1, 0, 1), (0, 1, 1)],
    )
)


@dataclass(frozen=True, eq=False)
class Field:
    """A volume and its place. Beyond the grid, the border repeats."""

    values: Singles
    grid: Grid

    def at(self, points: Singles) -> Singles:
        """Interpolate linearly, at a third of the cost of SciPy's."""
        index = self._index(points)
        whole = np.floor(index)
        index -= whole
        x, y, z = np.moveaxis(index, -2, 0)
        _, rows, cols = self.grid.shape
        first, flat = self._flat(whole), self.values.ravel()

        def along_x(offset: int) -> Singles:
            return _mix(flat[offset:].take(first), flat[offset + 1 :].take(first), x)

        low, high = (_mix(along_x(k), along_x(k + cols), y) for k in (0, rows * cols))
        return _mix(low, high, z)

    def nearest(self, points: Singles) -> Singles:
        """Return the nearest voxel's value."""
        return self.values.take(self.offsets(points))

    def offsets(self, points: Singles) -> Indices:
        """Return the offsets of the nearest voxels into the flat volume."""
        return self._flat(np.rint(self._index(points)))

    def holds(self, points: Singles) -> NDArray[np.bool_]:
        """Return whether each point lies in the grid."""
        half = np.array(self.grid.shape[::-1])[:, None] * self.grid.voxel_mm / 2
        return np.asarray(
            (np.abs(points - np.array(self.grid.centre_mm)[:, None]) < half).all(axis=-2)
        )

    def smoothly_at(self, points: Singles) -> Singles:
        """Read as a quadratic B-spline, whose blur does not depend on the place in a voxel."""
        index = np.moveaxis(self._index(points), -2, 0)[::-1]
        return ndimage.map_coordinates(self.values, index, order=2, mode="nearest", prefilter=False)

    def points(self, offsets: Indices) -> Singles:
        """Return the middles of the voxels at these offsets into the flat volume."""
        index = np.array(np.unravel_index(offsets, self.grid.shape)[::-1])
        return (index * self.grid.voxel_mm + self.grid.origin_mm[:, None]).astype(np.float32)

    def slopes(self, offsets: Indices) -> Singles:
        """Return the gradient `[xyz, n]`, per mm, at voxels that are not on the border."""
        around = self.values.take(self.step(offsets, NEIGHBOURS))
        return np.asarray(np.einsum("ak,kn->an", _SLOPES / np.float32(self.grid.voxel_mm), around))

    def normals(self, offsets: Indices) -> Singles:
        """Return the direction of the gradient, `[xyz, n]`."""
        slopes = self.slopes(offsets)
        return np.asarray(slopes / np.maximum(np.linalg.norm(slopes, axis=0), 1e-20))

    def hessians(self, offsets: Indices) -> Singles:
        """Return the second derivatives xx, yy, zz, xy, xz and yz, per voxel, on a first axis."""
        around = self.values.take(self.step(offsets.ravel(), NEIGHBOURS))
        return np.asarray(np.einsum("ak,kn->an", _CURVATURES, around).reshape(6, *offsets.shape))

    def step(self, offsets: Indices, steps: Array) -> Indices:
        """Return `[step, n]`: the offsets at `steps`, `[xyz, step]` in voxels, from each voxel."""
        _, rows, cols = self.grid.shape
        jumps = (steps.T @ (1, cols, rows * cols)).astype(np.intp)
        return np.asarray(np.clip(offsets + jumps[:, None], 0, self.values.size - 1))

    def steepness(self) -> Singles:
        """Return the length of the gradient, per voxel; zero on the border."""
        v, result = self.values, np.zeros_like(self.values)
        inner = result[1:-1, 1:-1, 1:-1]
        inner += np.square(v[2:, 1:-1, 1:-1] - v[:-2, 1:-1, 1:-1])
        inner += np.square(v[1:-1, 2:, 1:-1] - v[1:-1, :-2, 1:-1])
        inner += np.square(v[1:-1, 1:-1, 2:] - v[1:-1, 1:-1, :-2])
        np.sqrt(result, out=result)
        result /= 2
        return result

    def _index(self, points: Singles) -> Singles:
        index = points - self.grid.origin_mm.astype(np.float32)[:, None]
        index *= np.float32(1 / self.grid.voxel_mm)
        last = np.array(self.grid.shape[::-1], np.float32)[:, None] - np.float32(1.001)
        return np.asarray(np.minimum(np.maximum(index, 0, out=index), last, out=index))

    def _flat(self, whole: Singles) -> Indices:
        x, y, z = np.moveaxis(whole.astype(np.int32), -2, 0)
        return np.asarray((z * self.grid.shape[1] + y) * self.grid.shape[2] + x, np.intp)


def coarser(grid: Grid, factor: int = 2) -> Grid:
    """Return the same box, whose shape `factor` divides, in larger voxels."""
    return Grid(np.array(grid.shape) // factor, grid.voxel_mm * factor, grid.centre_mm)


def upsample(volume: Array) -> Array:
    """Repeat each voxel as 2 x 2 x 2."""
    return volume.repeat(2, 2).repeat(2, 1).repeat(2, 0)


def sample_offsets(worth: Singles | NDArray[np.bool_], count: int) -> Indices:
    """Draw at most `count` flat offsets in proportion to `worth`, the same on every run."""
    offsets = np.flatnonzero(worth > 0)
    if offsets.size <= count:
        return offsets
    running = np.cumsum(worth.ravel()[offsets], dtype=np.float64)
    marks = (np.arange(count) + np.random.default_rng(0).random(count)) * running[-1] / count
    chosen = np.searchsorted(running[:-1], marks)
    return np.asarray(offsets[chosen[np.diff(chosen, prepend=-1) > 0]])


def _mix(low: Singles, high: Singles, share: Singles) -> Singles:
    high -= low
    high *= share
    high += low
    return high
