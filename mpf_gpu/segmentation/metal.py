"""Find the metal, insert by insert, each at half of its own level."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from mpf_gpu.backends import Backend
from mpf_gpu.core import Array
from mpf_gpu.operators.filters import bounds, grown, shrunk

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
        share: From 0 to 1, how much of each voxel is metal.
        measured: The metal's attenuation: as measured inside, and at an edge its nearby peak.
        level: That of the whole insert that a voxel is in or beside, and 0 elsewhere.
        levels: That of each insert, brightest first.
    """

    share: Array
    measured: Array
    level: Array
    levels: list[float]

    def joined(self, backend: Backend, other: "Metal") -> "Metal":
        """These inserts and those of `other`, which lie apart from them."""
        share, measured, level = (
            backend.xp.maximum(getattr(self, name), getattr(other, name))
            for name in ("share", "measured", "level")
        )
        return Metal(share, measured, level, sorted(self.levels + other.levels, reverse=True))

    def kinds(self) -> list[tuple[float, float]]:
        """The ranges of level that tell up to four metals apart."""
        gaps = sorted((a / b, (a * b) ** 0.5) for a, b in pairwise(self.levels))
        cuts = sorted(cut for ratio, cut in gaps[-3:] if ratio > _OTHER_METAL)
        return list(pairwise([0.0, *cuts, 2 * self.levels[0]]))


def find_metal(
    backend: Backend, volume: Array, host: float, least: float, fewest: int = 1, thickest: int = 0
) -> Metal | None:
    """The inserts above `least`, of `fewest` voxels or more, that are too bright to be streaks.

    One that is much dimmer than the brightest must also have `thickest` voxels under its skin.
    """
    xp, shape = backend.xp, volume.shape
    box = bounds(backend, volume > max(least, _SURE / 4 * float(volume.max())), _EDGE + 2)
    if box is None:
        return None
    volume = volume[box].copy()
    peak = grown(volume, _EDGE, corners=True)
    mask = (peak > least) & (2 * volume > peak + host)
    nearby = grown(peak, _GLARE_VOXELS - _EDGE, corners=True)
    mask &= peak - host > _GLARE * (nearby - host)
    mask |= _enclosed(backend, (volume > _SURE * nearby) & (volume > least) & ~mask, mask)
    labels, count = backend.ndimage.label(mask)
    # A card's weighted sums are not repeatable.
    inside, peaks = backend.to_host(labels[mask]), backend.to_host(peak[mask])
    sizes = np.bincount(inside, minlength=count + 1)
    levels = np.bincount(inside, peaks, count + 1) / np.maximum(sizes, 1)
    cores = np.bincount(backend.to_host(labels[shrunk(mask)]), minlength=count + 1)
    levels[(sizes < fewest) | (cores < thickest) & (levels < 2 * _SURE * levels.max())] = 0
    levels[levels < _SURE * levels.max()] = 0
    if not levels.any():
        return None
    level = backend.asarray(levels)[labels]
    core, level = shrunk(level > 0), grown(level)
    share = (volume - host) / xp.maximum(peak - host, 1e-3 * host)
    share = xp.clip((share - 0.5) * _SHARPEN + 0.5 + 9 * backend.asarray(core), 0, 1)
    share *= level > 0
    whole = xp.zeros((3, *shape), np.float32)
    for k, part in enumerate((share, xp.where(core, volume, peak) * (level > 0), level)):
        whole[k][box] = part
    return Metal(whole[0], whole[1], whole[2], sorted(levels[levels > 0].tolist(), reverse=True))


def _enclosed(backend: Backend, candidates: Array, walls: Array) -> Array:
    """The candidates that touch nothing but `walls`: the dim core of a thick insert."""
    labels, count = backend.ndimage.label(candidates)
    closed = backend.xp.ones(count + 1, np.bool_)
    closed[labels[grown(~(candidates | walls))]] = False
    return candidates & closed[labels]
