"""Lay one scan on another, and judge the result."""

import math
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from mpf_gpu.backends import Backend
from mpf_gpu.core import Floats, InputError
from mpf_gpu.core.cone_beam import pixel_at_axis_mm
from mpf_gpu.registration.coarse import Look, Survey, look
from mpf_gpu.registration.consistency import Findings, Testimony, champion, hear
from mpf_gpu.registration.field import inverted, is_proper
from mpf_gpu.registration.missing_cone import alike
from mpf_gpu.registration.pyramid import Sketch
from mpf_gpu.registration.refine import refined
from mpf_gpu.registration.search import Search

Objection = Literal["shape", "metal", "inside", "mirror"]

# Voxels across the smaller part in the search, and at most across the larger.
_SEARCH_VOXELS, _MOST_SEARCH_VOXELS = 88, 160
# Pixels across the part at which the last refinement bins once more.
_BINNINGS = (170, 500, 900)
_MOST_RIVALS = 7
# A difference's gravity is 1 where it rules out one part, and is told to the user from here on.
_WORTH_A_DOUBT = 0.35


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
    """The pose that `hint` leads to is taken unless another is plainly better."""
    coarse, fine = _voxels_mm(first, second)
    found = _Pair(backend, first, second, coarse).best(hint)
    if found.objection and abs(math.log(first.host / second.host)) > 0.15:
        # The scans may not differ in gain, but in which material they see most of.
        host = min(first.host, second.host)
        level = replace(first, host=host), replace(second, host=host)
        again = _Pair(backend, *level, coarse).best(hint)
        if (again.sure, bool(again.objection)) < (found.sure, True):
            (first, second), found = level, again
    if fine < 0.75 * coarse and not found.sure:
        found = _closer(look(backend, first, fine), look(backend, second, fine), found)
    return found


def _voxels_mm(first: Survey, second: Survey) -> tuple[float, float]:
    """The voxel of the search, and that of the last refinement."""
    pixel = max(pixel_at_axis_mm(survey.scan.geometry) for survey in (first, second))
    small, large = sorted(float(np.cbrt(s.box.size)) * s.box.voxel_mm for s in (first, second))
    coarse = max(pixel, small / _SEARCH_VOXELS, large / _MOST_SEARCH_VOXELS)
    return coarse, pixel * (1 + sum(large / pixel > across for across in _BINNINGS))


class _Pair:
    """Two scans at the search's voxel. Inside, the one that shows less comes first."""

    def __init__(self, backend: Backend, first: Survey, second: Survey, voxel_mm: float) -> None:
        looks = [look(backend, survey, voxel_mm) for survey in (first, second)]
        sketches = [Sketch(one) for one in looks]
        for survey, sketch in zip((first, second), sketches, strict=True):
            if sketch.is_blank:
                raise InputError(
                    f"{survey.name} shows too little of the part to find a pose from. Give each "
                    "scan's pose, or use less binning."
                )
        self.swapped = sketches[1].volume_mm3 < 0.9 * sketches[0].volume_mm3
        if self.swapped:
            looks, sketches = looks[::-1], sketches[::-1]
        self.looks, self.search = (looks[0], looks[1]), Search(*sketches)
        self.testimonies = Testimony(looks[0]), Testimony(looks[1])

    def best(self, hint: Floats | None) -> Match:
        """Search quickly, and again more widely unless that gives a close fit."""
        hinted = None if hint is None else self.search.near(self._turned(hint))
        found = self._judged(self.search.candidates(), hinted)
        if found.objection or found.fit < 0.8:
            found = self._judged(self.search.candidates(thorough=True), hinted)
        rivals = [self._turned(rival) for rival in found.rivals]
        return replace(found, move=self._turned(found.move), rivals=rivals)

    def _turned(self, move: Floats) -> Floats:
        return inverted(move) if self.swapped else move

    def _judged(self, moves: Floats, hinted: Floats | None) -> Match:
        fits, hands = self.search.fit(moves), is_proper(moves)
        # Where even the best fits badly, it may lay fixture on fixture, so worse ones have a say.
        proper, mirrors = (
            np.flatnonzero(hand & (fits >= top - np.clip(3 * (1 - top), 0.06, 0.4))).tolist()
            for hand, top in ((hands, fits[hands].max()), (~hands, fits.max()))
        )
        heard = {k: hear(*self.testimonies, moves[k]) for k in proper + mirrors}
        best = champion(heard, proper)
        start = moves[best]
        if hinted is not None:
            ours = hear(*self.testimonies, hinted)
            close = self.search.fit(hinted) > fits[best] - 0.1
            if ours.beats(heard[best]) or (close and not heard[best].beats(ours, plainly=True)):
                start, proper = hinted, []
        move = refined(*self.looks, start)
        ours, fit = hear(*self.testimonies, move), float(np.clip(self.search.fit(move), 0, 1))
        objection, sure = self._objection(move, ours)
        if mirrors:
            k = champion(heard, mirrors)
            better = heard[k].beats(ours) and fits[k] > fit
            plain = heard[k].beats(ours, plainly=True) or (
                better and fits[k] > max(fit + 0.02, 0.9)
            )
            if (sure or plain or better) and not self._objection(moves[k], heard[k])[1]:
                objection, sure = "mirror", bool(sure or plain)
        rivals = [
            moves[k]
            for k in proper
            if fits[k] > fit - 0.05
            and self.search.apart(moves[k], move) > 3
            and not ours.beats(heard[k])
        ]
        return Match(move, fit, rivals[:_MOST_RIVALS], objection, sure)

    def _objection(self, move: Floats, heard: Findings) -> tuple[Objection | None, bool]:
        """The gravest difference under this move, and whether it rules out one part."""
        skin, fit = self.search.shared_skin(move), float(self.search.fit(move))
        shape = max((1 - skin) / 0.55, (1 - fit) / 0.72) ** 3
        if shape > 1:
            return "shape", True
        inner = self._gravities(heard)
        if inner.max() > _WORTH_A_DOUBT:
            # The cone may have hidden a level gap or sheet from one of the scans.
            fixed, moving = (Testimony(one) for one in alike(*self.looks, move))
            inner = np.minimum(inner, self._gravities(hear(fixed, moving, move)))
        gravity: dict[Objection, float] = {"shape": shape, "metal": inner[0], "inside": inner[1]}
        worst = max(gravity, key=gravity.__getitem__)
        return (worst if gravity[worst] > _WORTH_A_DOUBT else None), bool(gravity[worst] > 1)

    def _gravities(self, heard: Findings) -> Floats:
        """Of the conflicts in the metal, and of those in the rest of the part."""
        part = self.search.fixed.volume_mm3 / self.looks[0].value.grid.voxel_mm ** 3
        allowed = 30 + 0.02 * float(heard.voxels[heard.metal].sum()), 100 + 0.005 * part
        return np.asarray(
            np.divide([heard.conflict(metal=True), heard.conflict(metal=False)], allowed)
        )


def _closer(first: Look, second: Look, found: Match) -> Match:
    """Refine on finer voxels, whose smaller features may also tell the rivals apart."""
    moves = [refined(first, second, move) for move in (found.move, *found.rivals)]
    if len(moves) == 1:
        return replace(found, move=moves[0])
    testimonies = Testimony(first), Testimony(second)
    heard = {k: hear(*testimonies, move) for k, move in enumerate(moves)}
    best = champion(heard, list(heard))
    rivals = [m for k, m in enumerate(moves) if k != best and not heard[best].beats(heard[k])]
    return replace(found, move=moves[best], rivals=rivals)
