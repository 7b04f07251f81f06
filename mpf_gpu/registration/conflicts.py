"""Weigh the differences between two scans by whether artifacts could have made them.

Only the rays that run along a foil or a wire measure it, and those are hardened and starved. So
each pose draws it in its own way, with dark and bright bands beside it, and a foil that lies level
can vanish. Such differences are slender. One that is bulky, or short, is the part's own.
"""

from collections.abc import Sequence

import numpy as np

from mpf_gpu.core import Floats
from mpf_gpu.registration.consistency import SURE, Features, Flags
from mpf_gpu.registration.field import Field, Singles
from mpf_gpu.registration.transforms import apply_transform, invert, scale_of

# In voxels. A slender difference has ended this far to both sides. Starved metal looks thicker.
_ACROSS, _ACROSS_METAL = 4, 6
# Lengthwise, it is still there at both of these.
_NEAR, _FAR = 4, 8
# Slender differences count for this much, and never rule out one part.
_SLENDER_WEIGHT = 0.25
_MATRIX_ORDER = [[0, 3, 4], [3, 1, 5], [4, 5, 2]]


def severities(features: Sequence[Features], transform: Floats, part_voxels: float) -> Floats:
    """Return the severity of the conflicts in the metal, and of those in the rest.

    Above 1, the scans are not of one part.
    """
    bulky, slender = np.zeros(2), np.zeros(2)
    fixed, moving = features
    for ours, theirs, onto in ((fixed, moving, transform), (moving, fixed, invert(transform))):
        within, contradicted, _ = ours.check_against(theirs, onto)
        at = within & (contradicted > SURE)
        thin, level = _shapes(ours.value, theirs.value, onto, ours.points[:, at], ours.metal[at])
        for total, kind in ((bulky, ~thin), (slender, thin & ~level)):
            total += np.bincount(~ours.metal[at], ours.voxels[at] * kind, minlength=2)
    metal = sum(float(one.voxels[one.metal].sum()) for one in features)
    allowed = 30 + 0.02 * metal, 100 + 0.005 * part_voxels
    doubt = np.minimum((bulky + _SLENDER_WEIGHT * slender) / allowed, 1)
    return np.asarray(np.maximum(bulky / allowed, doubt))


def _shapes(
    ours: Field, theirs: Field, onto: Floats, points: Singles, metal: Flags
) -> tuple[Flags, Flags]:
    """Return whether each difference is slender, and whether it is a level sheet to `theirs`."""

    def difference(step: Singles) -> Singles:
        at = points + step * np.float32(ours.grid.voxel_mm)
        return ours.at(at) - theirs.at(apply_transform(onto, at))

    here = difference(np.zeros_like(points))
    across = np.where(metal, _ACROSS_METAL, _ACROSS).astype(np.float32)

    def lasts(direction: Singles, *distances: float | Singles) -> Flags:
        """Return whether half of the difference is left at all these distances, either way."""
        left = [[difference(n * way) * here for n in distances] for way in (direction, -direction)]
        return np.asarray((np.array(left) > here * here / 2).all(axis=1).any(axis=0))

    # The rows of the rotation are the other scan's axes.
    x, y, z = (onto[:, :3, None] / scale_of(onto)).astype(np.float32)
    level = ~lasts(z, across) & lasts(x, _NEAR) & lasts(y, _NEAR)
    level &= lasts(x, _NEAR, _FAR) | lasts(y, _NEAR, _FAR)
    normal, first, second = _principal_directions(ours, points)
    slender = ~lasts(normal, across) & (lasts(first, _NEAR, _FAR) | lasts(second, _NEAR, _FAR))
    return slender | level, level


def _principal_directions(field: Field, points: Singles) -> Singles:
    """Return `[direction, xyz, n]`, from the most curved to the least."""
    hessians = field.hessians(field.offsets(points))[_MATRIX_ORDER].transpose(2, 0, 1)
    curvatures, directions = np.linalg.eigh(hessians)
    order = np.argsort(-np.abs(curvatures), axis=1)[:, None]
    return np.asarray(np.take_along_axis(directions, order, axis=2).transpose(2, 1, 0))
