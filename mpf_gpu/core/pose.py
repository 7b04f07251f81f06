"""A rigid transform from the common frame to a scan's frame."""

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from mpf_gpu.core.arrays import Floats
from mpf_gpu.core.checks import freeze, numbers
from mpf_gpu.core.errors import InputError
from mpf_gpu.core.grid import Grid

# A rotation typed with three decimals is this far from orthogonal.
_TYPED_TOLERANCE = 3e-3
_NO_TURN = numbers("rotation", np.eye(3), (3, 3))


@dataclass(frozen=True, init=False, eq=False)
class Pose:
    """A rigid transform, from a point p of the common frame to `rotation @ p + translation_mm`.

    Args:
        rotation: A 3 x 3 matrix on (x, y, z), or a SciPy `Rotation`. By default the identity.
        translation_mm: As (x, y, z).

    Raises:
        InputError: The matrix is not orthogonal to three decimals, or is a reflection.
    """

    rotation: Floats
    translation_mm: Floats

    def __init__(
        self, rotation: ArrayLike | Rotation | None = None, translation_mm: ArrayLike = (0, 0, 0)
    ) -> None:
        freeze(
            self,
            rotation=_NO_TURN if rotation is None else _proper_rotation(rotation),
            translation_mm=numbers("translation_mm", translation_mm, (3,)),
        )

    @classmethod
    def from_euler_deg(cls, angles: ArrayLike, translation_mm: ArrayLike = (0, 0, 0)) -> "Pose":
        """Return the pose that rotates about the fixed x, y and z axes, in that order.

        Args:
            angles: Three angles in degrees, as for SciPy's `Rotation.from_euler("xyz")`.
            translation_mm: As (x, y, z), added after the rotation.
        """
        angles = np.array(numbers("euler_deg", angles, (3,)))
        return cls(Rotation.from_euler("xyz", angles, degrees=True), translation_mm)

    @property
    def euler_deg(self) -> Floats:
        """The three angles in degrees from which `from_euler_deg` makes this rotation."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # In gimbal lock, any of the equal answers will do.
            return Rotation.from_matrix(self.rotation.copy()).as_euler("xyz", degrees=True)

    def inverse(self) -> "Pose":
        """Return the inverse transform."""
        return self._inverse

    @cached_property
    def _inverse(self) -> "Pose":
        return Pose(self.rotation.T, -self.rotation.T @ self.translation_mm)

    def apply(self, points_mm: ArrayLike) -> Floats:
        """Return the points moved. Their last axis is (x, y, z), in mm."""
        return np.asarray(points_mm, dtype=np.float64) @ self.rotation.T + self.translation_mm

    def __matmul__(self, first: "Pose") -> "Pose":
        """Compose two poses: `a @ b` applies `b`, then `a`."""
        return Pose(self.rotation @ first.rotation, self.apply(first.translation_mm))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pose) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def _key(self) -> tuple[float, ...]:
        return (*self.rotation.ravel(), *self.translation_mm)


def index_map(pose: Pose, grid: Grid, out_grid: Grid) -> Floats:
    """Return the 3 x 4 matrix from an index [z, y, x, 1] of `out_grid` to one of `grid`, moved."""
    back = pose.inverse()
    matrix = back.rotation * (out_grid.voxel_mm / grid.voxel_mm)
    offset = (back.apply(out_grid.origin_mm) - grid.origin_mm) / grid.voxel_mm
    return np.column_stack([matrix[::-1, ::-1], offset[::-1]])


def _proper_rotation(rotation: ArrayLike | Rotation) -> Floats:
    given = rotation.as_matrix() if isinstance(rotation, Rotation) else rotation
    matrix = numbers("rotation", given, (3, 3))
    skew = np.abs(matrix @ matrix.T - np.eye(3)).max()
    if skew > _TYPED_TOLERANCE:
        raise InputError("rotation is not a rotation: its rows must be orthogonal unit vectors.")
    if np.linalg.det(matrix) < 0:
        raise InputError("rotation is a mirror (its determinant is -1), which no pose can be.")
    if skew < 1e-12:
        return matrix
    u, _, vt = np.linalg.svd(matrix)
    return numbers("rotation", u @ vt, (3, 3))
