"""Transforms between two scans' frames, many at once.

A transform is `[..., 3, 4]`: a rotation, which may also mirror and scale, beside a shift in mm.
Points are `[..., xyz, n]`.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from mpf_gpu.core import Array, Floats
from mpf_gpu.registration.field import Singles


def apply_transform(transforms: Floats, points: Singles) -> Singles:
    """Return the points under each transform."""
    single = transforms.astype(np.float32)
    return single[..., :3] @ points + single[..., 3:]


def invert(transforms: Floats) -> Floats:
    """Return the inverse of each transform."""
    back = np.linalg.inv(transforms[..., :3])
    return np.concatenate([back, -back @ transforms[..., 3:]], axis=-1)


def compose(second: Floats, first: Floats) -> Floats:
    """Return the transforms that apply `first`, then `second`."""
    result = second[..., :3] @ first
    result[..., 3] += second[..., 3]
    return result


def is_proper(transforms: Floats) -> NDArray[np.bool_]:
    """Return whether each transform is free of a reflection."""
    return np.asarray(np.linalg.det(transforms[..., :3]) > 0)


def scale_of(transform: Floats) -> float:
    """Return the factor by which one transform enlarges."""
    return float(np.cbrt(abs(np.linalg.det(transform[:, :3]))))


def from_rotations(rotations: Floats, start: Floats, end: Floats) -> Floats:
    """Return the transforms with these rotations that take the point `start` to `end`."""
    return np.concatenate([rotations, end[..., None] - rotations @ start[..., None]], axis=-1)


def spread(points: Singles) -> tuple[Floats, float]:
    """Return the mean of the points, and their root mean square distance from it."""
    count = max(points.shape[1], 1)
    centre = points.sum(axis=1, dtype=np.float64) / count
    return centre, float(np.sqrt(np.square(points - centre[:, None]).sum() / count)) or 1.0


def jacobian(points: Singles, normals: Array, centre: Floats, radius_mm: float) -> Floats:
    """Return `[7, n]`: how each number of a step of `advance` moves a point along its normal."""
    arms = (points - centre[:, None]) / radius_mm
    return np.vstack([np.cross(arms, normals, axis=0), normals, (arms * normals).sum(axis=0)])


def advance(transforms: Floats, steps: Floats, centre: Floats, radius_mm: float) -> Floats:
    """Return the transforms after steps about `centre`, each in mm at `radius_mm` from it.

    A step is a rotation vector, a shift and, if it has a seventh number, a growth.
    """
    # Older versions of SciPy refuse an empty stack.
    turns = steps[..., :3] / radius_mm
    rotations = Rotation.from_rotvec(turns).as_matrix() if turns.size else np.empty((0, 3, 3))
    rotations *= 1 + steps[..., None, 6:].sum(axis=-1, keepdims=True) / radius_mm
    return compose(transforms, from_rotations(rotations, centre, centre + steps[..., 3:6]))
