"""Lay one scan on another, and judge the result."""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from mpf_gpu.backends import Backend
from mpf_gpu.estimate.registration.evidence import FAINT, LIKELY, SURE, Findings, Testimony, hear
from mpf_gpu.estimate.registration.field import inverted
from mpf_gpu.estimate.registration.look import Look, Survey, look
from mpf_gpu.estimate.registration.refine import refined
from mpf_gpu.estimate.registration.search import Search
from mpf_gpu.estimate.registration.sketch import Sketch
from mpf_gpu.geometry.checks import Floats
from mpf_gpu.geometry.cone_beam import pixel_at_axis_mm

Objection = Literal["shape", "metal", "inside", "mirror"]

_SEARCH_VOXELS, _MOST_SEARCH_VOXELS = 88, 160
_DECISIVE_VOXELS = 12
_MOST_RIVALS = 7
DEBUG = []


@dataclass(frozen=True, eq=False)
class Match:
    """The best move from one scan's frame to another's.

    Attributes:
        fit: From 0 to 1.
        rivals: Other moves that fit as well.
        objection: What speaks against the scans being of one part.
        sure: Whether the objection is beyond doubt.
    """

    move: Floats
    fit: float
    rivals: list[Floats] = field(default_factory=list)
    objection: Objection | None = None
    sure: bool = False


def match(backend: Backend, first: Survey, second: Survey, hint: Floats | None = None) -> Match:
    """Start from `hint` if there is one, and search everywhere if that leads to no good fit."""
    coarse, fine = _voxels_mm(first, second)
    pair = _Pair(look(backend, first, coarse), look(backend, second, coarse))
    found = pair.best(hint)
    if found.sure and found.objection != "mirror" and abs(np.log(first.host / second.host)) > 0.15:
        # The scans may not differ in gain, but in which material they see most of.
        host = min(first.host, second.host)
        surveys = replace(first, host=host), replace(second, host=host)
        other = _Pair(*(look(backend, survey, coarse) for survey in surveys))
        if not (again := other.best(hint)).sure:
            (first, second), found = surveys, again
    if fine < 0.75 * coarse and not found.sure:
        found = _closer(look(backend, first, fine), look(backend, second, fine), found)
    return found


def _voxels_mm(first: Survey, second: Survey) -> tuple[float, float]:
    """The voxel of the search, and that of the last refinement."""
    pixel = max(pixel_at_axis_mm(survey.scan.geometry) for survey in (first, second))
    small, large = sorted(float(np.cbrt(s.box.size)) * s.box.voxel_mm for s in (first, second))
    coarse = max(pixel, small / _SEARCH_VOXELS, large / _MOST_SEARCH_VOXELS)
    binning = 1 + sum(large / pixel > across for across in (170, 500, 900))
    return coarse, pixel * binning


class _Pair:
    def __init__(self, first: Look, second: Look) -> None:
        looks, sketches = [first, second], [Sketch(first), Sketch(second)]
        self.swapped = sketches[1].volume_mm3 < 0.9 * sketches[0].volume_mm3
        if self.swapped:
            looks, sketches = looks[::-1], sketches[::-1]
        self.looks, self.search = looks, Search(*sketches)
        self.testimonies = [Testimony(one) for one in looks]

    def best(self, hint: Floats | None) -> Match:
        """The first try that raises no objection, or else the widest."""
        if hint is not None:
            found = self._judged(self.search.near(self._turned(hint))[:1])
        if hint is None or found.objection:
            found = self._judged(self.search.candidates())
        if found.objection or found.fit < 0.8:
            found = self._judged(self.search.candidates(thorough=True))
        rivals = [self._turned(rival) for rival in found.rivals]
        return replace(found, move=self._turned(found.move), rivals=rivals)

    def _turned(self, move: Floats) -> Floats:
        return inverted(move) if self.swapped else move

    def _judged(self, moves: Floats) -> Match:
        fits = self.search.fit(moves)
        heard = [hear(*self.testimonies, move) for move in moves]
        hands = np.linalg.det(moves[:, :, :3]) > 0
        proper, mirrors = (
            [int(k) for k in np.flatnonzero(side) if fits[k] >= fits[side].max() - 0.4]
            for side in (hands, ~hands)
        )
        best = _champion(heard, proper)
        move = refined(*self.looks, moves[best])
        heard[best] = hear(*self.testimonies, move)
        fit = float(np.clip(self.search.fit(move), 0, 1))
        objection, sure = self._objection(move, heard[best])
        if mirrors:
            k = _champion(heard, mirrors)
            lead = max(heard[k].lead(heard[best], level) for level in (SURE, LIKELY))
            DEBUG.append(f"mirror {lead:.0f} {heard[k].lead(heard[best], FAINT):.0f}")
            if _beats(heard[k], heard[best]) or (sure and fits[k] > fit):
                if not self._objection(moves[k], heard[k])[1]:
                    objection, sure = "mirror", sure or lead > 2 * _DECISIVE_VOXELS
        rivals = [
            moves[k]
            for k in proper
            if self.search.apart(moves[k], move) > 3
            and fits[k] > fit - 0.05
            and not _beats(heard[best], heard[k])
        ]
        return Match(move, fit, rivals[:_MOST_RIVALS], objection, sure)

    def _objection(self, move: Floats, heard: Findings) -> tuple[Objection | None, bool]:
        """The gravest difference under this move, and whether it rules out one part."""
        skin = self.search.shared_skin(move)
        part = self.search.fixed.volume_mm3 / self.looks[0].value.grid.voxel_mm ** 3
        metal = float(heard.voxels[heard.metal].sum())
        # Each is 1 at the line between a doubt and a refusal.
        gravity: dict[Objection, float] = {
            "shape": max((1 - skin) / 0.55, (1 - float(self.search.fit(move))) / 0.6) ** 3,
            "metal": heard.conflict(metal=True) / (30 + 0.02 * metal),
            "inside": heard.conflict(metal=False) / (100 + 0.005 * part),
        }
        DEBUG.append(f"skin {skin:.2f} " + " ".join(f"{v:.2f}" for v in gravity.values()))
        worst = max(gravity, key=gravity.__getitem__)
        if gravity["shape"] > 1:
            worst = "shape"
        return (worst if gravity[worst] > 0.35 else None), gravity[worst] > 1


def _closer(first: Look, second: Look, found: Match) -> Match:
    """Refine on finer voxels, whose smaller features may also tell the rivals apart."""
    moves = [refined(first, second, move) for move in (found.move, *found.rivals)]
    if len(moves) == 1:
        return replace(found, move=moves[0])
    testimonies = Testimony(first), Testimony(second)
    heard = [hear(*testimonies, move) for move in moves]
    best = _champion(heard, list(range(len(moves))))
    rivals = [m for k, m in enumerate(moves) if k != best and not _beats(heard[best], heard[k])]
    return replace(found, move=moves[best], rivals=rivals)


def _champion(heard: list[Findings], entrants: list[int]) -> int:
    """The first entrant, unless a later one beats it."""
    best = entrants[0]
    for k in entrants[1:]:
        if _beats(heard[k], heard[best]):
            best = k
    return best


def _beats(ours: Findings, theirs: Findings) -> bool:
    """The surest evidence that decides either way has the say. A fixture may sway the last."""
    for level, outside in ((SURE, False), (LIKELY, False), (FAINT, False), (LIKELY, True)):
        if ours.lead(theirs, level, outside) > _DECISIVE_VOXELS:
            return True
        if theirs.lead(ours, level, outside) > _DECISIVE_VOXELS:
            break
    return False
