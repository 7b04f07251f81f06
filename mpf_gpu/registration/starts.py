"""Propose transforms for the search to start from, with mirrors to catch a mirrored scan."""

import itertools
from functools import cache

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from mpf_gpu.core import Floats
from mpf_gpu.registration.field import Singles
from mpf_gpu.registration.spots import SpotPair
from mpf_gpu.registration.transforms import apply_transform, from_rotations, is_proper, scale_of

_SPREAD = 160

Landmarks = tuple[Singles, Singles]
"""Points `[xyz, n]`, the clearest first, and a number for the kind of each."""


@cache
def spread_rotations() -> Floats:
    """Return rotations between two sets of principal axes, mirrors included.

    First those that lay axes on axes, then those that lay one on its like, which is all that a rod
    or a plate tolerates, then an even spread (Alexa's super-Fibonacci spiral, CVPR 2022).
    """
    angles = np.radians([a for a in range(0, 360, 30) if a % 90])
    spins = Rotation.from_rotvec((angles[:, None, None] * np.eye(3)).reshape(-1, 3)).as_matrix()
    flips = np.tile(
        [np.diag(d) for d in ((-1, 1, -1), (-1, -1, 1), (1, -1, -1))], (len(angles), 1, 1)
    )
    s = np.arange(_SPREAD) + 0.5
    inner, outer = np.sqrt(s / _SPREAD), np.sqrt(1 - s / _SPREAD)
    a, b = 2 * np.pi * s / np.sqrt(2), 2 * np.pi * s / 1.533751168755204
    spiral = np.column_stack(
        [inner * np.sin(a), inner * np.cos(a), outer * np.sin(b), outer * np.cos(b)]
    )
    rotations = np.concatenate(
        [
            Rotation.create_group("O").as_matrix(),
            spins,
            spins @ flips,
            Rotation.from_quat(spiral).as_matrix(),
        ]
    )
    return np.concatenate([rotations, -rotations])


def from_spots(spots: SpotPair, transform: Floats, centre: Floats, axes: Floats) -> Floats:
    """Return the rotations that lay spots on spots, given a `transform` that fits the shape.

    Every symmetry of a part keeps its `centre`, and most keep one of its principal `axes`. These
    are landmarks too, so that a single pore can set the angle of a body of revolution.
    """
    (here, signs), (there, their_signs) = spots.landmarks
    tips = 20 * spots.voxel_mm * np.hstack([np.zeros((3, 1)), axes, -axes])
    frame, kinds = (centre[:, None] + tips).astype(np.float32), np.array([3] + [5] * 6, np.float32)
    scale = scale_of(transform)
    fixed = np.float32(scale) * np.hstack([frame[:, :4], here]), np.append(kinds[:4], signs)
    moving = (
        np.hstack([apply_transform(transform, frame), there[:, :24]]),
        np.append(kinds, their_signs[:24]),
    )
    found = from_landmarks(fixed, moving, 1.5 * spots.voxel_mm, corners=16)
    return np.asarray(found[is_proper(found)] * (scale, scale, scale, 1))


def from_landmarks(
    fixed: Landmarks, moving: Landmarks, tolerance: float, corners: int = 12
) -> Floats:
    """Return the transforms that lay three of the first `corners` landmarks on three like them."""
    here, there = fixed[0].T.astype(np.float64), moving[0].T.astype(np.float64)
    if min(len(here), len(there)) < 3:
        return np.empty((0, 3, 4))
    ours = np.array(list(itertools.combinations(range(min(len(here), corners)), 3)))
    theirs = np.array(list(itertools.permutations(range(len(there)), 3)))

    def traits(points: Floats, kinds: Singles) -> Floats:
        sides = np.linalg.norm(points - np.roll(points, 1, axis=1), axis=2)
        return np.column_stack([sides, kinds * tolerance])

    tree = KDTree(traits(there[theirs], moving[1][theirs]), balanced_tree=False)
    gaps, found = tree.query(
        traits(here[ours], fixed[1][ours]), 12, p=np.inf, distance_upper_bound=tolerance
    )
    matched = np.isfinite(gaps)
    a, b = here[ours[np.nonzero(matched)[0]]], there[theirs[np.asarray(found)[matched]]]
    start, end, frames = a.mean(axis=1), b.mean(axis=1), _frames(a).swapaxes(1, 2)
    return np.concatenate(
        [
            from_rotations((_frames(b) * (1, 1, handedness)) @ frames, start, end)
            for handedness in (1, -1)
        ]
    )


def _frames(triangles: Floats) -> Floats:
    """Return axes along a median, across it and out of the plane; arbitrary for a flat triangle."""
    along = triangles[:, 0] - triangles.mean(axis=1) + (1e-9, 2e-9, 3e-9)
    normal = np.cross(along, triangles[:, 1] - triangles[:, 2] + (3e-7, -2e-7, 1e-7))
    frames = np.stack([along, np.cross(normal, along), normal], axis=2)
    return np.asarray(frames / np.linalg.norm(frames, axis=1, keepdims=True))
