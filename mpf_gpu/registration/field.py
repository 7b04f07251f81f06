"""Small volumes on the host, read at any points.

Points are `[..., xyz, n]` in mm, and a batch of *moves* is `[..., 3, 4]`: a turn, which may mirror,
beside a shift.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from mpf_gpu.core import Array, Floats, Grid

Singles = NDArray[np.float32]
Indices = NDArray[np.intp]

_NEIGHBOURS = np.mgrid[-1:2, -1:2, -1:2].reshape(3, -1)
# A cubic B-spline's. Plain differences lean towards the axes, and feign a grip on a round skin.
_SLOPES = (_NEIGHBOURS * 3 * np.where(_NEIGHBOURS, 1 / 6, 2 / 3).prod(axis=0)).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Field:
    """A volume and its place. Beyond the grid it carries on as at the border."""

    values: Singles
    grid: Grid

    def at(self, points: Singles) -> Singles:
        """Linear interpolation, at a third of the cost of SciPy's."""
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

    def near(self, points: Singles) -> Singles:
        """The nearest voxel's value."""
        return self.values.take(self.offsets(points))

    def offsets(self, points: Singles) -> Indices:
        """Of the nearest voxels, into the flat volume."""
        return self._flat(np.rint(self._index(points)))

    def holds(self, points: Singles) -> NDArray[np.bool_]:
        """Whether each point lies in the grid."""
        half = np.array(self.grid.shape[::-1])[:, None] * self.grid.voxel_mm / 2
        return np.asarray(
            (np.abs(points - np.array(self.grid.centre_mm)[:, None]) < half).all(axis=-2)
        )

    def smoothly_at(self, points: Singles) -> Singles:
        """A quadratic B-spline, whose blur is the same everywhere: no pull towards the voxels."""
        return ndimage.map_coordinates(
            self.values, self._index(points)[::-1], order=2, mode="nearest", prefilter=False
        )

    def points(self, offsets: Indices) -> Singles:
        """The middles of the voxels at these offsets into the flat volume."""
        index = np.array(np.unravel_index(offsets, self.grid.shape)[::-1])
        return (index * self.grid.voxel_mm + self.grid.origin_mm[:, None]).astype(np.float32)

    def slopes(self, offsets: Indices) -> Singles:
        """`[xyz, n]`, per mm, at voxels that are not on the border."""
        around = self._around(offsets)
        return np.asarray(np.einsum("ak,kn->an", _SLOPES / np.float32(self.grid.voxel_mm), around))

    def _around(self, offsets: Indices) -> Singles:
        """`[27, n]`: the values at `_NEIGHBOURS`."""
        _, rows, cols = self.grid.shape
        steps: Indices = (_NEIGHBOURS.T @ (1, cols, rows * cols)).astype(np.intp)
        return self.values.take(offsets + steps[:, None])

    def steepness(self) -> Singles:
        """The length of the gradient, per voxel; zero on the border."""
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


def apply_transform(transforms: Floats, points: Singles) -> Singles:
    """The points under each move."""
    single = transforms.astype(np.float32)
    return single[..., :3] @ points + single[..., 3:]


def invert(transforms: Floats) -> Floats:
    """The opposite of each move."""
    back = transforms[..., :3].swapaxes(-1, -2)
    return np.concatenate([back, -back @ transforms[..., 3:]], axis=-1)


def is_proper(transforms: Floats) -> NDArray[np.bool_]:
    """Whether each move keeps the part's hand."""
    return np.asarray(np.linalg.det(transforms[..., :3]) > 0)


def from_rotations(rotations: Floats, start: Floats, end: Floats) -> Floats:
    """The moves with these turns that take the point `start` to `end`."""
    return np.concatenate([rotations, end[..., None] - rotations @ start[..., None]], axis=-1)


def compose(second: Floats, first: Floats) -> Floats:
    """Move by `first`, then by `second`."""
    result = second[..., :3] @ first
    result[..., 3] += second[..., 3]
    return result


def coarser(grid: Grid, factor: int = 2) -> Grid:
    """The same box, whose shape `factor` divides, in larger voxels."""
    return Grid(np.array(grid.shape) // factor, grid.voxel_mm * factor, grid.centre_mm)


def upsample(volume: Array) -> Array:
    """Each voxel as 2 x 2 x 2."""
    return volume.repeat(2, 2).repeat(2, 1).repeat(2, 0)


def draw(worth: Singles | NDArray[np.bool_], count: int) -> Indices:
    """At most `count` flat offsets, drawn in proportion to `worth` and alike on every run."""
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
