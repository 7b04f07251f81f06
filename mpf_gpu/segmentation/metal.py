"""Find the metal, insert by insert, each at half of its own level."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from mpf_gpu.backends import Backend
from mpf_gpu.core import Array
from mpf_gpu.operators.filters import bounding_box, dilate, erode

# An edge climbs to its insert's level within this many voxels.
_EDGE = 2
# What is this dim beside an insert, and this near to it, is its glare.
_GLARE, _GLARE_VOXELS = 0.15, 6
# Streaks reach this share of the brightest insert's level, so dimmer ones wait for a cleaner image.
_SURE = 0.3
# An FDK's edge is this much wider than a voxel's share of a true one.
_SHARPEN = 1.6
# Inserts whose levels differ by this factor are taken to be of different metals.
_OTHER_METAL = 1.5


@dataclass(frozen=True, eq=False)
class Metal:
    """The inserts in a volume.

    Attributes:
        fraction: From 0 to 1, how much of each voxel is metal.
        measured: The metal's attenuation: as measured inside, and at an edge its nearby peak.
        attenuation: That of the whole insert that a voxel is in or beside, and 0 elsewhere.
        attenuations: That of each insert, brightest first.
    """

    fraction: Array
    measured: Array
    attenuation: Array
    attenuations: list[float]

    def joined(self, backend: Backend, other: "Metal") -> "Metal":
        """Return these inserts with those of `other`, which lie apart from them."""
        fraction, measured, attenuation = (
            backend.xp.maximum(getattr(self, name), getattr(other, name))
            for name in ("fraction", "measured", "attenuation")
        )
        return Metal(
            fraction,
            measured,
            attenuation,
            sorted(self.attenuations + other.attenuations, reverse=True),
        )

    def kinds(self) -> list[tuple[float, float]]:
        """Return the ranges of level that tell up to four metals apart."""
        gaps = sorted((a / b, (a * b) ** 0.5) for a, b in pairwise(self.attenuations))
        cuts = sorted(cut for ratio, cut in gaps[-3:] if ratio > _OTHER_METAL)
        return list(pairwise([0.0, *cuts, 2 * self.attenuations[0]]))


def find_metal(
    backend: Backend,
    volume: Array,
    matrix_mu: float,
    least: float,
    fewest: int = 1,
    thickest: int = 0,
) -> Metal | None:
    """Find the inserts above `least`, of `fewest` voxels or more, too bright to be streaks.

    One that is much dimmer than the brightest must also have `thickest` voxels inside it.
    """
    xp, shape = backend.xp, volume.shape
    box = bounding_box(backend, volume > max(least, _SURE / 4 * float(volume.max())), _EDGE + 2)
    if box is None:
        return None
    volume = volume[box].copy()
    peak = dilate(volume, _EDGE, corners=True)
    mask = (peak > least) & (2 * volume > peak + matrix_mu)
    nearby = dilate(peak, _GLARE_VOXELS - _EDGE, corners=True)
    mask &= peak - matrix_mu > _GLARE * (nearby - matrix_mu)
    mask |= _enclosed(backend, (volume > _SURE * nearby) & (volume > least) & ~mask, mask)
    labels, count = backend.ndimage.label(mask)
    # A GPU's weighted sums are not repeatable.
    inside, peaks = backend.to_host(labels[mask]), backend.to_host(peak[mask])
    sizes = np.bincount(inside, minlength=count + 1)
    attenuations = np.bincount(inside, peaks, count + 1) / np.maximum(sizes, 1)
    cores = np.bincount(backend.to_host(labels[erode(mask)]), minlength=count + 1)
    attenuations[
        (sizes < fewest) | (cores < thickest) & (attenuations < 2 * _SURE * attenuations.max())
    ] = 0
    attenuations[attenuations < _SURE * attenuations.max()] = 0
    if not attenuations.any():
        return None
    attenuation = backend.asarray(attenuations)[labels]
    core, attenuation = erode(attenuation > 0), dilate(attenuation)
    fraction = (volume - matrix_mu) / xp.maximum(peak - matrix_mu, 1e-3 * matrix_mu)
    fraction = xp.clip((fraction - 0.5) * _SHARPEN + 0.5 + 9 * backend.asarray(core), 0, 1)
    fraction *= attenuation > 0
    whole = xp.zeros((3, *shape), np.float32)
    for k, part in enumerate(
        (fraction, xp.where(core, volume, peak) * (attenuation > 0), attenuation)
    ):
        whole[k][box] = part
    return Metal(
        whole[0], whole[1], whole[2], sorted(attenuations[attenuations > 0].tolist(), reverse=True)
    )


def _enclosed(backend: Backend, candidates: Array, walls: Array) -> Array:
    """Return the candidates that touch nothing but `walls`: the dim core of a thick insert."""
    labels, count = backend.ndimage.label(candidates)
    closed = backend.xp.ones(count + 1, np.bool_)
    closed[labels[dilate(~(candidates | walls))]] = False
    return candidates & closed[labels]
