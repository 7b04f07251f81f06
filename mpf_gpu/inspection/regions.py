"""Find the indications: small regions that are darker or brighter than all that surrounds them.

The volume is thresholded at a ladder of grey values, and a region counts once it is enclosed at
some rung. Edges, corners and open bores are never enclosed, so the design needs no model.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from mpf_gpu.backends.cpu import CpuBackend
from mpf_gpu.core import Array, Floats
from mpf_gpu.inspection.part import METAL, Part, ball_volume, label_regions, on_faces
from mpf_gpu.operators.filters import bounding_box, dilate

LEAST_CONTRAST = 0.04
"""Fainter regions are not looked for."""
# Rungs as multiples of each material's attenuation, and the ratio of the rungs between those.
_DARK_RUNGS, _BRIGHT_RUNGS, _STEP = (0.85, 0.92, 0.96), (1.04, 1.08, 1.16), 1.3
# Of a region's shell, this fraction must lie within this much of one attenuation.
_EVEN_FRACTION, _EVEN_WITHIN = 0.4, 0.15
# A region must be enclosed over this much of its contrast, or it is a bump on something larger.
_PROMINENCE = 0.4
# Beam hardening leaves metal this uneven.
_LEAST_VOID_CONTRAST = 0.25


@dataclass(frozen=True, eq=False)
class Voxels:
    """Voxels of `count` regions: their flat indices, and the number of the region of each."""

    at: Array
    of: Array
    count: int

    @classmethod
    def labelled(cls, labels: Array, count: int) -> "Voxels":
        """List the voxels whose labels run from 1 to `count`."""
        at = np.flatnonzero(labels)
        return cls(at, labels.ravel()[at] - 1, count)

    def read(self, volume: Array) -> Array:
        """Return each voxel's value."""
        return volume.ravel()[self.at]

    def sum(self, values: Array | None = None) -> Floats:
        """Return each region's sum of the voxels' values, or its size."""
        return np.asarray(np.bincount(self.of, values, self.count), np.float64)

    def max(self, values: Array) -> Floats:
        """Return each region's greatest of the voxels' values."""
        most = np.full(self.count, -np.inf)
        np.maximum.at(most, self.of, values.astype(np.float64))
        return most

    def where(self, chosen: Array) -> "Voxels":
        """Keep the chosen voxels."""
        return Voxels(self.at[chosen], self.of[chosen], self.count)

    def of_regions(self, kept: Array) -> "Voxels":
        """Keep the regions that the mask `kept` marks, and number them afresh."""
        some, numbers = self.where(kept[self.of]), np.cumsum(kept, dtype=np.int32) - 1
        return Voxels(some.at, numbers[some.of], int(kept.sum()))

    def labels(self, shape: tuple[int, ...]) -> Array:
        """Undo `labelled`."""
        labels = np.zeros(shape, np.int32)
        labels.ravel()[self.at] = self.of + 1
        return labels


@dataclass(frozen=True, eq=False)
class Regions:
    """Indications. Attenuations are in 1/mm.

    Attributes:
        core: Where each has more than half of its contrast.
        whole: The core with its blurred rim.
        excess: What the indication adds to each voxel of `whole`.
        level: The attenuation around each.
        contrast: Its peak over that, less 1: -1 for air.
        unevenness: The standard deviation of a shell around it, over `level`.
    """

    core: Voxels
    whole: Voxels
    excess: Array
    level: Floats
    contrast: Floats
    unevenness: Floats

    def subset(self, kept: Array) -> "Regions":
        """Keep the regions that the mask `kept` marks."""
        voxels = self.core.of_regions(kept), self.whole.of_regions(kept)
        figures = (values[kept] for values in (self.level, self.contrast, self.unevenness))
        return Regions(*voxels, self.excess[kept[self.whole.of]], *figures)


def find_regions(part: Part) -> Regions:
    """Return the dark indications and then the bright ones, with the cavities and the inserts."""
    air = part.widen(part.outside | part.cavities)
    metal = part.widen(part.inserts)
    dark = _ladder(part, -1, air, _rungs(part, _DARK_RUNGS, part.air_below, part.materials[-1]))
    _add_voids(part, dark)
    dark[part.closed & (dark == 0)] = part.air_below
    first = _outline(part, -1, dark, part.closed, air, metal)
    del dark
    rungs = _rungs(part, _BRIGHT_RUNGS, part.materials[0], METAL * part.matrix_mu)
    bright = _ladder(part, 1, metal, rungs[::-1])
    bright[part.inserts] = METAL * part.matrix_mu
    second = _outline(part, 1, bright, part.inserts, metal, air)

    def joined(a: Voxels, b: Voxels) -> Voxels:
        return Voxels(np.r_[a.at, b.at], np.r_[a.of, b.of + a.count], a.count + b.count)

    return Regions(
        joined(first.core, second.core),
        joined(first.whole, second.whole),
        np.r_[first.excess, second.excess],
        np.r_[first.level, second.level],
        np.r_[first.contrast, second.contrast],
        np.r_[first.unevenness, second.unevenness],
    )


def _rungs(part: Part, near: tuple[float, ...], low: float, high: float) -> list[float]:
    """Return rising grey values: close together beside each material, and wider apart between."""
    fine = np.outer(part.materials, near).ravel()
    coarse = low * _STEP ** np.arange(1, math.log(high / low) / math.log(_STEP))
    apart = np.abs(np.log(coarse[:, None] / np.r_[fine, part.materials])).min(axis=1) > 0.08
    return sorted([*fine.tolist(), *coarse[apart].tolist()])


def _ladder(part: Part, sign: int, skin: Array, rungs: list[float]) -> Array:
    """Return the last rung at which each voxel was in an enclosed region, or 0.

    The `skin` of the design is left out, so that a crack that reaches the surface is enclosed too.
    """
    reached, free = np.zeros(skin.shape, np.float32), ~skin
    rim = np.flatnonzero(dilate(skin) & free)
    for rung in rungs:
        beyond = (part.smooth > rung if sign > 0 else part.smooth < rung) & free
        labels, sizes = label_regions(beyond)
        # What is cut off by the skin, over half of its surface, is more skin or a thin wall.
        cut = np.bincount(labels.ravel()[rim], minlength=len(sizes)) > 2.5 * sizes ** (2 / 3)
        sizes[cut] = 0
        _mark(reached, beyond, labels, sizes, rung, part)
    return reached


def _add_voids(part: Part, reached: Array) -> None:
    """Go on up the ladder within the metal."""
    rung = METAL * part.matrix_mu
    while box := bounding_box(CpuBackend(), part.inserts & (part.smooth > _STEP * rung), 1):
        beyond = part.smooth[box] < rung
        _mark(reached[box], beyond, *label_regions(beyond), rung, part)
        rung *= _STEP


def _mark(
    reached: Array, beyond: Array, labels: Array, sizes: Array, rung: float, part: Part
) -> None:
    small = (sizes > 0) & (sizes <= ball_volume(part.largest_pore + 2))
    small[on_faces(labels)] = False
    if small.any():
        beyond[beyond] = small[labels[beyond]]
        reached[beyond] = rung


def _outline(
    part: Part, sign: int, reached: Array, sure: Array, skin: Array, other: Array
) -> Regions:
    """Cut the enclosed regions at half of their contrast, and drop those that stand out too little.

    Regions of `sure` are kept in any case. `other` is the skin of the opposite sign.
    """
    shape = reached.shape
    seeds = Voxels.labelled(*ndimage.label(reached))
    # The last of a surface's blur peaks on the skin's rim. A defect peaks further in.
    inner = ~dilate(skin) | sure
    peak = seeds.max(np.where(seeds.read(inner), sign * seeds.read(part.smooth), -np.inf)) * sign
    rung, certain = -sign * seeds.max(-sign * seeds.read(reached)), seeds.sum(seeds.read(sure)) > 0
    kept = certain | (sign * (peak / rung - 1) > _PROMINENCE * LEAST_CONTRAST)
    seeds, peak, rung, certain = seeds.of_regions(kept), peak[kept], rung[kept], certain[kept]

    level, even, unevenness = _surroundings(part, seeds, rung, sign, skin, other)
    # In a foam, or around an insert, there may be no sound material to read.
    nearest = np.searchsorted(part.materials[:-1], rung)
    usual = np.maximum(np.take(part.materials, nearest), rung) if sign < 0 else part.matrix_mu
    level = np.where(even, level, usual)
    depth = sign * (peak - level)
    least = np.where(level > METAL * part.matrix_mu, _LEAST_VOID_CONTRAST, LEAST_CONTRAST)
    kept = certain | even & (sign * (peak - rung) > _PROMINENCE * depth) & (depth > least * level)
    half = sign * level + depth / 2
    core = seeds.where(kept[seeds.of] & (sign * seeds.read(part.smooth) >= half[seeds.of]))
    if sign < 0:
        core, parents = _split(core, depth > 0.75 * level, shape)
    else:
        core, parents = core.of_regions(kept), np.flatnonzero(kept)
    level = level[parents]
    contrast = sign * core.max(sign * core.read(part.smooth)) / level - 1
    whole, excess = _excess(part, core, level, sign, skin & ~part.widen(sure))
    regions = Regions(core, whole, excess, level, contrast, unevenness[parents])
    return regions.subset(core.sum(core.read(inner)) > 0)


def _surroundings(
    part: Part, seeds: Voxels, rung: Floats, sign: int, skin: Array, other: Array
) -> tuple[Floats, Array, Floats]:
    """Return the attenuation of a shell around each region, whether most has it, and its spread."""
    near = dilate(seeds.labels(skin.shape))
    shell = Voxels.labelled(dilate(near, 2) * (near == 0), seeds.count)
    in_metal = (rung >= METAL * part.matrix_mu) & (sign < 0)
    shell = shell.where(in_metal[shell.of] | ~(shell.read(skin) | shell.read(other)))
    values, level = shell.read(part.smooth), rung * (1 - 0.15 * sign)
    for within in (0.4, _EVEN_WITHIN, _EVEN_WITHIN):
        width = np.where(in_metal, 0.4, within) * level
        close = np.abs(values - level[shell.of]) < width[shell.of]
        count = shell.sum(close)
        level = np.where(count > 0, shell.sum(values * close) / np.maximum(count, 1), level)
    # The shell of a void in a small piece of metal lies partly on that piece's edge.
    upper = close & (values >= level[shell.of])
    top = shell.sum(values * upper) / np.maximum(shell.sum(upper), 1)
    level = np.where(in_metal, np.maximum(top, rung), level)
    # Another material at one side of the shell counts for little.
    misses = np.minimum(np.abs(values / level[shell.of] - 1), _EVEN_WITHIN)
    spread = math.sqrt(math.pi / 2) * shell.sum(misses) / np.maximum(shell.sum(), 1)
    return level, count > np.maximum(_EVEN_FRACTION * shell.sum(), 8), spread


def _split(core: Voxels, deep: Array, shape: tuple[int, ...]) -> tuple[Voxels, Array]:
    """Part the regions into their pieces. Also return the region that each came from.

    Noise breaks up what is not `deep`, such as a thin crack, so there a narrow gap is bridged.
    """
    mask = core.labels(shape) > 0
    apart, bridged = (core.read(ndimage.label(m)[0]) for m in (mask, dilate(mask)))
    names = np.where(deep[core.of], apart, bridged) + core.of.astype(np.int64) * (len(core.at) + 1)
    _, first, numbers = np.unique(names, return_index=True, return_inverse=True)
    return Voxels(core.at, numbers.astype(np.int32), len(first)), core.of[first]


def _excess(
    part: Part, core: Voxels, level: Floats, sign: int, skin: Array
) -> tuple[Voxels, Array]:
    labels = core.labels(skin.shape)
    for step in range(part.skin):
        labels = np.where(labels > 0, labels, dilate(labels, corners=step % 3 == 1) * ~skin)
    whole = Voxels.labelled(labels, core.count)
    around = level[whole.of].astype(np.float32)
    excess = whole.read(part.values) - around
    # Noise counts with either sign, but the metal beside a gap is no part of the gap.
    own = sign * (whole.read(part.smooth) - around) > -_EVEN_WITHIN * around
    return whole.where(own), excess[own]
