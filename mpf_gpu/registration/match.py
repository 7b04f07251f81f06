"""Lay one scan on another, and judge the result."""

import math
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from mpf_gpu.backends import Backend
from mpf_gpu.core import Floats, InputError
from mpf_gpu.core.geometry import pixel_at_axis_mm
from mpf_gpu.registration.coarse import CoarseVolume, Survey, coarse_volume
from mpf_gpu.registration.consistency import (
    Consistency,
    Features,
    best_candidate,
    check_consistency,
)
from mpf_gpu.registration.field import invert, is_proper
from mpf_gpu.registration.missing_cone import remove_missing_cones
from mpf_gpu.registration.pyramid import Pyramid
from mpf_gpu.registration.refine import refine_transform
from mpf_gpu.registration.search import Search

Objection = Literal["shape", "metal", "inside", "mirror"]

# Voxels across the smaller part in the search, and at most across the larger.
_SEARCH_VOXELS, _MOST_SEARCH_VOXELS = 88, 160
# Pixels across the part at which the last refinement bins once more.
_BINNINGS = (170, 500, 900)
_MOST_RIVALS = 7
# A difference's gravity is 1 where it rules out one part, and is told to the user from here on.
_WORTH_A_WARNING = 0.35


@dataclass(frozen=True, eq=False)
class Match:
    """The best move from one scan's frame to another's.

    Attributes:
        fit: From 0 to 1.
        rivals: Other moves that fit as well.
        objection: What speaks against the scans being of one part.
        sure: Whether the objection is beyond doubt.
    """

    transform: Floats
    fit: float
    rivals: list[Floats] = field(default_factory=list)
    objection: Objection | None = None
    sure: bool = False


def match(backend: Backend, first: Survey, second: Survey, hint: Floats | None = None) -> Match:
    """The pose that `hint` leads to is taken unless another is plainly better."""
    coarse, fine = _voxels_mm(first, second)
    found = _Pair(backend, first, second, coarse).best(hint)
    if found.objection and abs(math.log(first.matrix_mu / second.matrix_mu)) > 0.15:
        # The scans may not differ in gain, but in which material they see most of.
        matrix_mu = min(first.matrix_mu, second.matrix_mu)
        level = replace(first, matrix_mu=matrix_mu), replace(second, matrix_mu=matrix_mu)
        again = _Pair(backend, *level, coarse).best(hint)
        if (again.sure, bool(again.objection)) < (found.sure, True):
            (first, second), found = level, again
    if fine < 0.75 * coarse and not found.sure:
        found = _refine_finer(
            coarse_volume(backend, first, fine), coarse_volume(backend, second, fine), found
        )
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
        volumes = [coarse_volume(backend, survey, voxel_mm) for survey in (first, second)]
        pyramids = [Pyramid(one) for one in volumes]
        for survey, pyramid in zip((first, second), pyramids, strict=True):
            if pyramid.is_blank:
                raise InputError(
                    f"{survey.name} shows too little of the part to find a pose from. Give each "
                    "scan's pose, or use less binning."
                )
        self.swapped = pyramids[1].volume_mm3 < 0.9 * pyramids[0].volume_mm3
        if self.swapped:
            volumes, pyramids = volumes[::-1], pyramids[::-1]
        self.volumes, self.search = (volumes[0], volumes[1]), Search(*pyramids)
        self.features = Features(volumes[0]), Features(volumes[1])

    def best(self, hint: Floats | None) -> Match:
        """Search quickly, and again more widely unless that gives a close fit."""
        hinted = None if hint is None else self.search.near(self._oriented(hint))
        found = self._judge(self.search.candidates(), hinted)
        if found.objection or found.fit < 0.8:
            found = self._judge(self.search.candidates(thorough=True), hinted)
        rivals = [self._oriented(rival) for rival in found.rivals]
        return replace(found, transform=self._oriented(found.transform), rivals=rivals)

    def _oriented(self, transform: Floats) -> Floats:
        return invert(transform) if self.swapped else transform

    def _judge(self, transforms: Floats, hinted: Floats | None) -> Match:
        fits, is_rotation = self.search.fit(transforms), is_proper(transforms)
        # Where even the best fits badly, it may lay fixture on fixture, so worse ones have a say.
        proper, mirrors = (
            np.flatnonzero(handedness & (fits >= top - np.clip(3 * (1 - top), 0.06, 0.4))).tolist()
            for handedness, top in (
                (is_rotation, fits[is_rotation].max()),
                (~is_rotation, fits.max()),
            )
        )
        checks = {k: check_consistency(*self.features, transforms[k]) for k in proper + mirrors}
        best = best_candidate(checks, proper)
        start = transforms[best]
        if hinted is not None:
            ours = check_consistency(*self.features, hinted)
            close = self.search.fit(hinted) > fits[best] - 0.1
            if ours.beats(checks[best]) or (close and not checks[best].beats(ours, plainly=True)):
                start, proper = hinted, []
        transform = refine_transform(*self.volumes, start)
        ours, fit = (
            check_consistency(*self.features, transform),
            float(np.clip(self.search.fit(transform), 0, 1)),
        )
        objection, sure = self._objection(transform, ours)
        if mirrors:
            k = best_candidate(checks, mirrors)
            better = checks[k].beats(ours) and fits[k] > fit
            plain = checks[k].beats(ours, plainly=True) or (
                better and fits[k] > max(fit + 0.02, 0.9)
            )
            if (sure or plain or better) and not self._objection(transforms[k], checks[k])[1]:
                objection, sure = "mirror", bool(sure or plain)
        rivals = [
            transforms[k]
            for k in proper
            if fits[k] > fit - 0.05
            and self.search.apart(transforms[k], transform) > 3
            and not ours.beats(checks[k])
        ]
        return Match(transform, fit, rivals[:_MOST_RIVALS], objection, sure)

    def _objection(self, transform: Floats, checks: Consistency) -> tuple[Objection | None, bool]:
        """The gravest difference under this move, and whether it rules out one part."""
        surface, fit = self.search.shared_surface(transform), float(self.search.fit(transform))
        shape = max((1 - surface) / 0.55, (1 - fit) / 0.72) ** 3
        if shape > 1:
            return "shape", True
        inner = self._severities(checks)
        if inner.max() > _WORTH_A_WARNING:
            # The cone may have hidden a level gap or sheet from one of the scans.
            fixed, moving = (
                Features(one) for one in remove_missing_cones(*self.volumes, transform)
            )
            inner = np.minimum(inner, self._severities(check_consistency(fixed, moving, transform)))
        severity: dict[Objection, float] = {"shape": shape, "metal": inner[0], "inside": inner[1]}
        worst = max(severity, key=severity.__getitem__)
        return (worst if severity[worst] > _WORTH_A_WARNING else None), bool(severity[worst] > 1)

    def _severities(self, checks: Consistency) -> Floats:
        """Of the conflicts in the metal, and of those in the rest of the part."""
        part = self.search.fixed.volume_mm3 / self.volumes[0].value.grid.voxel_mm ** 3
        allowed = 30 + 0.02 * float(checks.voxels[checks.metal].sum()), 100 + 0.005 * part
        return np.asarray(
            np.divide([checks.conflict(metal=True), checks.conflict(metal=False)], allowed)
        )


def _refine_finer(first: CoarseVolume, second: CoarseVolume, found: Match) -> Match:
    """Refine on finer voxels, whose smaller features may also tell the rivals apart."""
    transforms = [
        refine_transform(first, second, transform) for transform in (found.transform, *found.rivals)
    ]
    if len(transforms) == 1:
        return replace(found, transform=transforms[0])
    features = Features(first), Features(second)
    checks = {k: check_consistency(*features, transform) for k, transform in enumerate(transforms)}
    best = best_candidate(checks, list(checks))
    rivals = [
        m for k, m in enumerate(transforms) if k != best and not checks[best].beats(checks[k])
    ]
    return replace(found, transform=transforms[best], rivals=rivals)
