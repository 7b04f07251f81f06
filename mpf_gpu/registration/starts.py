"""Where the search starts. Each start comes with its mirror image, to catch a mirrored scan."""

import itertools
from functools import cache

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from mpf_gpu.core import Floats
from mpf_gpu.registration.field import from_rotations
from mpf_gpu.registration.pyramid import Pyramid

_SPREAD = 160
_TRIANGLE_CORNERS = 12


@cache
def spread_rotations() -> Floats:
    """Turns between two sets of principal axes, mirrors included.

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


def from_landmarks(fixed: Pyramid, moving: Pyramid) -> Floats:
    """Moves that lay three landmarks on three like them. They need no centre and no outline."""
    here, there = fixed.landmarks.T.astype(np.float64), moving.landmarks.T.astype(np.float64)
    if min(len(here), len(there)) < 3:
        return np.empty((0, 3, 4))
    tolerance = 1.2 * fixed.detail.image.grid.voxel_mm
    ours = np.array(list(itertools.combinations(range(min(len(here), _TRIANGLE_CORNERS)), 3)))
    theirs = np.array(list(itertools.permutations(range(len(there)), 3)))

    def traits(corners: Floats, signs: Floats) -> Floats:
        sides = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2)
        return np.column_stack([sides, signs * tolerance])

    tree = KDTree(traits(there[theirs], moving.signs[theirs]), balanced_tree=False)
    gaps, found = tree.query(
        traits(here[ours], fixed.signs[ours]), 12, p=np.inf, distance_upper_bound=tolerance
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
    """Columns along a median, across it and out of the plane. A flat triangle's are arbitrary."""
    along = triangles[:, 0] - triangles.mean(axis=1) + (1e-9, 2e-9, 3e-9)
    normal = np.cross(along, triangles[:, 1] - triangles[:, 2] + (3e-7, -2e-7, 1e-7))
    frames = np.stack([along, np.cross(normal, along), normal], axis=2)
    return np.asarray(frames / np.linalg.norm(frames, axis=1, keepdims=True))
