"""Where two scans bear each other out, and where they differ by more than streaks can explain.

A *witness* is a voxel that is not plain host: a void, an insert or the skin. Each is looked up in
the other scan, with a voxel's leeway. A nearly symmetric part is told from its twin pose by the
witnesses that one pose confirms and the other contradicts.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mpf_gpu.core import Floats
from mpf_gpu.operators.filters import grown, halved
from mpf_gpu.registration.coarse import Look
from mpf_gpu.registration.field import (
    Field,
    Singles,
    blurred,
    doubled,
    inverted,
    moved,
)
from mpf_gpu.registration.pyramid import dimmed

Flags = NDArray[np.bool_]


@dataclass(frozen=True)
class _Test:
    """A move wins with `odds` times its rival's witnesses, and `voxels` more.

    They must stand out by `level` times the doubt. `remote` leaves out those beside metal, where
    two scans' streaks coincide most. `outside` takes in those that a fixture may have given.
    """

    level: float
    odds: float
    voxels: float
    remote: bool = False
    outside: bool = False


# Shares of a look's doubt. Hardly a streak is larger than the first, and few are than the second.
_SURE, _LIKELY, _FAINT = 1.0, 0.3, 0.06
_TESTS = (
    _Test(_SURE, 4, 12),
    _Test(_LIKELY, 4, 12),
    _Test(_FAINT, 3, 20, remote=True),
    _Test(2 * _FAINT, 4, 15),
    _Test(_LIKELY, 4, 12, outside=True),
)
_PLAIN_TESTS = (_Test(_SURE, 4, 24), _Test(_LIKELY, 4, 24), _Test(_FAINT, 7, 100, remote=True))
_LEANING = _Test(_FAINT, 1.5, 3, remote=True)

_WITNESSES_OF_A_KIND = 6000
# In units of the host: what noise, cupping and another tube voltage may change.
_MARGIN = 0.3
_UNSEEN = np.float32(1e3)


@dataclass(frozen=True, eq=False)
class Findings:
    """One entry for each witness of either scan, under one move.

    Attributes:
        voxels: How many it stands for.
        metal: Whether it lies at the heart of a dense insert.
        remote: Whether no such insert is near.
        within: Whether it is inside the part in both scans. Elsewhere there may be a fixture.
        denied, confirmed: The share of the doubt up to which the other scan does so.
    """

    voxels: Singles
    metal: Flags
    remote: Flags
    within: Flags
    denied: Singles
    confirmed: Singles

    def beats(self, other: "Findings", plainly: bool = False) -> bool:
        """The surest evidence that decides either way has the say. `plainly` asks for much more."""
        for test in _PLAIN_TESTS if plainly else _TESTS:
            if (won := self._passes(other, test)) or other._passes(self, test):
                return won
        return False

    def leads(self, other: "Findings") -> bool:
        """Whether it wins, or else has the better of the faint evidence."""
        return self.beats(other) or (self._passes(other, _LEANING) and not other.beats(self))

    def conflict(self, metal: bool) -> float:
        """The voxels of the part, of metal or not, that the scans surely disagree on."""
        return float(self.voxels[(self.denied > _SURE) & self.within & (self.metal == metal)].sum())

    def _passes(self, other: "Findings", test: _Test) -> bool:
        counted = self.remote if test.remote else True
        pro, con = (
            self.voxels[
                (a.confirmed > test.level)
                & (b.denied > test.level)
                & (b.within | test.outside)
                & counted
            ]
            for a, b in ((self, other), (other, self))
        )
        # A witness that stands for many voxels may be a stray.
        chance = np.sqrt((pro * (pro - 1)).sum())
        return bool(pro.sum() - chance > test.odds * con.sum() + test.voxels)


class Testimony:
    """One look's witnesses, and what it can say of another's."""

    def __init__(self, look: Look) -> None:
        self.value, values, half = look.value, look.value.values, look.seen.grid
        seen, small = ~grown(look.seen.values < 1), halved(values)
        doubt = np.where(seen, look.doubt.values + np.float32(1e-3), _UNSEEN)
        inside = _enclosed(blurred(small) > 0.5)
        self.doubt, self.inside = Field(doubt, half), Field(inside.astype(np.float32), half)
        self.floor = Field(-grown(-values), look.value.grid)
        self.ceiling = Field(grown(values), look.value.grid)
        # Streaks scale with the metal that throws them, and stay well under it.
        brightest = grown(small, 3)
        heart = np.maximum(0.6 * grown(brightest), max(0.2 * float((small * seen).max()), 2.5))
        metal = values > doubled(np.where(seen, heart, np.inf))
        slack = doubled(np.float32(_FAINT) * doubt)
        low, high = values - slack, values + slack
        kinds = [
            metal,
            (low > 1.4) & ~metal,
            (high < 1 - _MARGIN) & doubled(inside),
            (low > 0.6) & grown(high < 0.4, 3),
        ]
        found = [np.flatnonzero(kind) for kind in kinds]
        steps = [len(offsets) // _WITNESSES_OF_A_KIND + 1 for offsets in found]
        found = [offsets[::step] for offsets, step in zip(found, steps, strict=True)]
        self.voxels = np.repeat(steps, [len(offsets) for offsets in found]).astype(np.float32)
        offsets = np.concatenate(found)
        self.metal = np.arange(len(offsets)) < len(found[0])
        self.points, self.values = look.value.points(offsets), values.ravel()[offsets]
        self.remote = brightest.take(self.doubt.offsets(self.points)) < 3
        self.doubts, self.within = self.doubt.near(self.points), self.inside.near(self.points) > 0

    def heard_by(self, other: "Testimony", move: Floats) -> tuple[Flags, Singles, Singles]:
        """`within`, `denied` and `confirmed`, as in `Findings`."""
        there, own = moved(move, self.points), self.values
        at, roughly = other.value.offsets(there), other.doubt.offsets(there)
        value, floor, ceiling = (
            f.values.take(at) for f in (other.value, other.floor, other.ceiling)
        )
        theirs = other.doubt.values.take(roughly)
        doubt, scale = self.doubts + theirs, np.maximum(own, 1)
        gap = np.maximum(own - ceiling, np.minimum(floor, 1) - np.maximum(own, 0))
        denied = (gap - _MARGIN * scale * np.sqrt(scale)) / doubt
        agreement = _MARGIN - np.abs(dimmed(value) - dimmed(own))
        confirmed = 2 * agreement * scale / theirs
        seen = theirs < _UNSEEN
        missing = (ceiling + np.minimum(theirs, own / 4) < 0.6 * own) & (value < 0.3 * own + 0.3)
        denied[self.metal] = (2 * _SURE * (missing & seen))[self.metal]
        confirmed[self.metal] = (2 * _SURE * ((value > own / 2) & seen))[self.metal]
        return self.within & (other.inside.values.take(roughly) > 0), denied, confirmed


def hear(fixed: Testimony, moving: Testimony, move: Floats) -> Findings:
    """Put each scan's witnesses to the other."""
    sides = fixed.heard_by(moving, move), moving.heard_by(fixed, inverted(move))
    return Findings(
        np.concatenate([fixed.voxels, moving.voxels]),
        np.concatenate([fixed.metal, moving.metal]),
        np.concatenate([fixed.remote, moving.remote]),
        np.concatenate([side[0] for side in sides]),
        np.concatenate([side[1] for side in sides]),
        np.concatenate([side[2] for side in sides]),
    )


def champion(heard: dict[int, Findings], entrants: list[int]) -> int:
    """The first entrant, unless a later one leads it."""
    best = entrants[0]
    for k in entrants[1:]:
        if heard[k].leads(heard[best]):
            best = k
    return best


def _enclosed(solid: Flags) -> Flags:
    """The voxels with material on both sides, along two axes or more."""
    count = np.zeros(solid.shape, np.int8)
    for axis in range(3):
        behind = np.flip(np.logical_or.accumulate(np.flip(solid, axis), axis), axis)
        count += np.logical_or.accumulate(solid, axis) & behind
    return count >= 2
