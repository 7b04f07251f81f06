"""Check where two scans agree, and where they differ by more than streaks can explain.

A *feature* is a voxel that is not plain matrix material: a void, an insert or the surface. Each is
looked up in the other scan, with a voxel's leeway. The poses of a nearly symmetric part are told
apart by the features that one pose confirms and the other contradicts.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mpf_gpu.core import Floats
from mpf_gpu.operators.filters import binomial_blur, dilate, halve
from mpf_gpu.registration.coarse import CoarseVolume
from mpf_gpu.registration.field import Field, Singles, upsample
from mpf_gpu.registration.pyramid import compress
from mpf_gpu.registration.transforms import apply_transform, invert

Flags = NDArray[np.bool_]


@dataclass(frozen=True)
class _Test:
    """A pose wins with `odds` times as many feature voxels as the other, and `voxels` more.

    They must stand out by `level` times the size of the streaks. `outside` takes in those that
    may belong to a fixture.
    """

    level: float
    odds: float
    voxels: float
    outside: bool = False


# Shares of a volume's `streaks`. Hardly a streak is larger than the first, and few than the second.
SURE, _LIKELY, _FAINT = 1.0, 0.3, 0.06
_TESTS = (
    _Test(SURE, 4, 12),
    _Test(_LIKELY, 4, 12),
    _Test(2 * _FAINT, 4, 15),
    _Test(_LIKELY, 4, 12, outside=True),
)
_PLAIN_TESTS = (_Test(SURE, 4, 24), _Test(_LIKELY, 4, 24))

_FEATURES_OF_A_KIND = 6000
# In units of the matrix attenuation: what noise, cupping and another tube voltage may change.
_MARGIN = 0.3
# The share of its contrast that metal keeps in any pose. A wire, or a row of solder balls, that
# lies along the rays hardens and starves them, and can fade to a fifth.
_DIMMEST = 0.1
_UNSEEN = np.float32(1e3)


@dataclass(frozen=True, eq=False)
class Consistency:
    """One entry for each feature of either scan, under one transform.

    Attributes:
        voxels: How many it stands for.
        within: Whether it is inside the part in both scans. Elsewhere there may be a fixture.
        contradicted, confirmed: The share of the streaks' size up to which the other scan does so.
    """

    voxels: Singles
    within: Flags
    contradicted: Singles
    confirmed: Singles

    def beats(self, other: "Consistency", plainly: bool = False) -> bool:
        """Return whether this pose wins the surest test that is decided. `plainly` asks more."""
        for test in _PLAIN_TESTS if plainly else _TESTS:
            if (won := self._passes(other, test)) or other._passes(self, test):
                return won
        return False

    def _passes(self, other: "Consistency", test: _Test) -> bool:
        pro, con = (
            self.voxels[
                (a.confirmed > test.level)
                & (b.contradicted > test.level)
                & (b.within | test.outside)
            ]
            for a, b in ((self, other), (other, self))
        )
        # A feature that stands for many voxels may be a stray.
        chance = np.sqrt((pro * (pro - 1)).sum())
        return bool(pro.sum() - chance > test.odds * con.sum() + test.voxels)


class Features:
    """One volume's features, and what is needed to look up another's in it."""

    def __init__(self, volume: CoarseVolume) -> None:
        self.value, values, half = volume.value, volume.value.values, volume.seen.grid
        seen, small = ~dilate(volume.seen.values < 1), halve(values)
        streaks = np.where(seen, volume.streaks.values + np.float32(1e-3), _UNSEEN)
        inside = _enclosed(binomial_blur(small) > 0.5)
        self.streaks, self.inside = Field(streaks, half), Field(inside.astype(np.float32), half)
        self.floor = Field(-dilate(-values), volume.value.grid)
        self.ceiling = Field(dilate(values), volume.value.grid)
        # Streaks scale with the metal that throws them, and stay well under it.
        core = np.maximum(0.6 * dilate(small, 4), max(0.2 * float((small * seen).max()), 2.5))
        metal = values > upsample(np.where(seen, core, np.inf))
        slack = upsample(np.float32(_FAINT) * streaks)
        low, high = values - slack, values + slack
        kinds = [
            metal,
            (low > 1.4) & ~metal,
            (high < 1 - _MARGIN) & upsample(inside),
            (low > 0.6) & dilate(high < 0.4, 3),
        ]
        found = [np.flatnonzero(kind) for kind in kinds]
        steps = [len(offsets) // _FEATURES_OF_A_KIND + 1 for offsets in found]
        found = [offsets[::step] for offsets, step in zip(found, steps, strict=True)]
        self.voxels = np.repeat(steps, [len(offsets) for offsets in found]).astype(np.float32)
        offsets = np.concatenate(found)
        self.metal = np.arange(len(offsets)) < len(found[0])
        self.points, self.values = volume.value.points(offsets), values.ravel()[offsets]
        self.own_streaks = self.streaks.nearest(self.points)
        self.within = self.inside.nearest(self.points) > 0

    def check_against(self, other: "Features", transform: Floats) -> tuple[Flags, Singles, Singles]:
        """Return `within`, `contradicted` and `confirmed`, as in `Consistency`."""
        there, own = apply_transform(transform, self.points), self.values
        at, roughly = other.value.offsets(there), other.streaks.offsets(there)
        value, floor, ceiling = (
            f.values.take(at) for f in (other.value, other.floor, other.ceiling)
        )
        theirs = other.streaks.values.take(roughly)
        streaks, scale = self.own_streaks + theirs, np.maximum(own, 1)
        gap = np.maximum(own - ceiling, np.minimum(floor, 1) - np.maximum(own, 0))
        contradicted = (gap - _MARGIN * scale * np.sqrt(scale)) / streaks
        agreement = _MARGIN - np.abs(compress(value) - compress(own))
        confirmed = 2 * agreement * scale / theirs
        seen = theirs < _UNSEEN
        # Metal is missing only where no trace of it is left, and streaks that cross can mimic it.
        missing = ceiling - np.clip(floor, 0, 1) < _DIMMEST * own
        contradicted[self.metal] = ((own - ceiling) / streaks * (missing & seen))[self.metal]
        confirmed[self.metal] = (2 * SURE * ((value > own / 2) & seen))[self.metal]
        return self.within & (other.inside.values.take(roughly) > 0), contradicted, confirmed


def compare(features: Sequence[Features], transform: Floats) -> Consistency:
    """Look up each of two scans' features in the other."""
    fixed, moving = features
    sides = fixed.check_against(moving, transform), moving.check_against(fixed, invert(transform))
    return Consistency(
        np.concatenate([fixed.voxels, moving.voxels]),
        *(np.concatenate(column) for column in zip(*sides, strict=True)),
    )


def best_candidate(checks: dict[int, Consistency], candidates: list[int]) -> int:
    """Return the first candidate, unless a later one beats it."""
    best = candidates[0]
    for k in candidates[1:]:
        if checks[k].beats(checks[best]):
            best = k
    return best


def _enclosed(solid: Flags) -> Flags:
    """Return the voxels with material on both sides, along two axes or more."""
    count = np.zeros(solid.shape, np.int8)
    for axis in range(3):
        behind = np.flip(np.logical_or.accumulate(np.flip(solid, axis), axis), axis)
        count += np.logical_or.accumulate(solid, axis) & behind
    return count >= 2
