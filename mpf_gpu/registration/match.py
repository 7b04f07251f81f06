"""Lay one scan on another, and judge the result."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from mpf_gpu.backends import Backend
from mpf_gpu.core import Floats, InputError
from mpf_gpu.registration.coarse import Survey, coarse_volume, detail_volume, voxel_sizes_mm
from mpf_gpu.registration.conflicts import severities
from mpf_gpu.registration.consistency import Features, best_candidate, compare
from mpf_gpu.registration.freedom import Freedom
from mpf_gpu.registration.missing_cone import remove_missing_cones
from mpf_gpu.registration.pyramid import Pyramid
from mpf_gpu.registration.refine import refine_transform
from mpf_gpu.registration.search import Search
from mpf_gpu.registration.spots import Sightings, SpotPair
from mpf_gpu.registration.starts import from_spots
from mpf_gpu.registration.transforms import invert, is_proper

Objection = Literal["shape", "metal", "inside", "mirror"]

_MOST_ALTERNATIVES = 7
# Poses are tied if their fits differ by less than this, and distinct if they lie this many
# voxels of the search's detail apart.
_TIED, _DISTINCT = 0.05, 3
# A difference's severity is 1 where it rules out one part, and is told to the user from here on.
_WORTH_A_WARNING = 0.35


@dataclass(frozen=True, eq=False)
class Match:
    """The best transform from one scan's frame to another's.

    Attributes:
        fit: From 0 to 1.
        alternatives: Other transforms that fit as well.
        objection: What speaks against the scans being of one part.
        sure: Whether the objection is beyond doubt.
        follows_hint: Whether the transform is the one that the hint led to.
        spots: The pores and inclusions that broke a tie.
        undetermined: How many of the six degrees of freedom the scans leave to the hint.
    """

    transform: Floats
    fit: float
    alternatives: tuple[Floats, ...] = ()
    objection: Objection | None = None
    sure: bool = False
    follows_hint: bool = False
    spots: Sightings | None = None
    undetermined: int = 0


def match(backend: Backend, first: Survey, second: Survey, hint: Floats | None = None) -> Match:
    """Search all poses. The one that `hint` leads to is taken unless another is plainly better."""
    found = _Pair(backend, first, second).best(hint)
    if found.objection and abs(math.log(first.matrix_mu / second.matrix_mu)) > 0.15:
        # The scans may not differ in gain, but in which material they see most of.
        mu = min(first.matrix_mu, second.matrix_mu)
        again = _Pair(backend, replace(first, matrix_mu=mu), replace(second, matrix_mu=mu)).best(
            hint
        )
        if (again.sure, bool(again.objection)) < (found.sure, True):
            return again
    return found


class _Pair:
    """Two scans, coarse for the search and fine for the end. The one that shows less is first."""

    def __init__(self, backend: Backend, first: Survey, second: Survey) -> None:
        coarse_mm, fine_mm, self.finest_mm = voxel_sizes_mm(first, second)
        volumes = [coarse_volume(backend, survey, coarse_mm) for survey in (first, second)]
        pyramids = [Pyramid(one) for one in volumes]
        for survey, pyramid in zip((first, second), pyramids, strict=True):
            if pyramid.is_blank:
                raise InputError(
                    f"{survey.name} shows too little of the part to find a pose from. Give each "
                    "scan's pose, or use less binning."
                )
        self.swapped = pyramids[1].volume_mm3 < 0.9 * pyramids[0].volume_mm3
        order = slice(None, None, -1 if self.swapped else 1)
        self.backend, self.surveys = backend, [first, second][order]
        self.coarse = self.fine = volumes[order]
        if fine_mm < coarse_mm:
            self.fine = [coarse_volume(backend, survey, fine_mm) for survey in self.surveys]
        self.search = Search(*pyramids[order])
        self.features = [Features(volume) for volume in self.coarse]

    @cached_property
    def spots(self) -> SpotPair:
        return SpotPair([(volume.value, volume.seen) for volume in self.fine])

    def best(self, hint: Floats | None) -> Match:
        """Search quickly, then more widely if the fit is poor, and look closer at a tie."""
        hint = None if hint is None else self._oriented(hint)
        hinted = None if hint is None else self.search.near(hint)
        found = self._judge(candidates := self.search.candidates(), hinted)
        if found.objection or found.fit < 0.8:
            found = self._judge(candidates := self.search.candidates(thorough=True), hinted)
        if found.alternatives and self.finest_mm < self.fine[0].value.grid.voxel_mm:
            finest = (detail_volume(self.backend, one, self.finest_mm) for one in self.surveys)
            self.spots = SpotPair(list(zip(finest, (one.seen for one in self.fine), strict=True)))
            found = self._judge(candidates, hinted)
        if self.fine is not self.coarse and not found.sure:
            found = self._refine_finer(found)
        transform, undetermined = found.transform, 0
        if (found.spots or found.follows_hint) and not found.objection:
            hint = hint if found.follows_hint else None
            transform, undetermined = Freedom(self.fine, transform).settle(found.spots, hint)
        others = tuple(map(self._oriented, found.alternatives))
        return replace(
            found,
            transform=self._oriented(transform),
            alternatives=others,
            undetermined=undetermined * found.follows_hint,
        )

    def _oriented(self, transform: Floats) -> Floats:
        return invert(transform) if self.swapped else transform

    def _judge(self, transforms: Floats, hinted: Floats | None) -> Match:
        fits, is_rotation = self.search.fit(transforms), is_proper(transforms)
        # Where even the best fits badly, it may lay fixture on fixture, so worse ones are checked.
        proper, mirrors = (
            np.flatnonzero(kind & (fits >= top - np.clip(3 * (1 - top), 0.06, 0.4))).tolist()
            for kind, top in ((is_rotation, fits[is_rotation].max()), (~is_rotation, fits.max()))
        )
        checks = {k: compare(self.features, transforms[k]) for k in proper + mirrors}
        best = best_candidate(checks, proper)
        start, follows_hint = transforms[best], False
        if hinted is not None:
            ours = compare(self.features, hinted)
            close = self.search.fit(hinted) > fits[best] - 0.1
            if ours.beats(checks[best]) or (close and not checks[best].beats(ours, plainly=True)):
                start, follows_hint = hinted, True
        refined = refine_transform(self.coarse, start)
        transform, tied, spots = self._break_tie(refined, transforms[proper], follows_hint)
        follows_hint &= bool(self.search.apart(transform, refined) < _DISTINCT)
        ours = compare(self.features, transform)
        fit = float(np.clip(self.search.fit(transform), 0, 1))
        objection, sure = self._objection(transform)
        if mirrors:
            k = best_candidate(checks, mirrors)
            better = checks[k].beats(ours) and fits[k] > fit
            better &= not (spots and spots.beats(self.spots.sight(transforms[k])))
            plain = checks[k].beats(ours, plainly=True)
            plain |= better and fits[k] > max(fit + 0.02, 0.9)
            if (sure or plain or better) and not self._objection(transforms[k])[1]:
                objection, sure = "mirror", bool(sure or plain)
        tied = [t for t in tied if not (follows_hint or ours.beats(compare(self.features, t)))]
        return Match(
            transform, fit, tuple(tied[:_MOST_ALTERNATIVES]), objection, sure, follows_hint, spots
        )

    def _break_tie(
        self, transform: Floats, others: Floats, hinted: bool
    ) -> tuple[Floats, list[Floats], Sightings | None]:
        """Return the best of the poses that fit alike, those still tied, and the deciding spots.

        The spots also propose poses, as a round part fits itself in more than a search can list.
        """
        search, least = self.search, self.search.fit(transform) - _TIED
        others = others[search.fit(others) > least]
        if not (search.apart(others, transform) > _DISTINCT).any():
            return transform, [], None
        proposed = from_spots(self.spots, transform, *search.shared_moments(transform))
        proposed = search.distinct(proposed, self.spots.rank(proposed), 30)
        pool = np.array([transform, *others, *proposed[search.fit(proposed) > least - _TIED][:8]])
        seen = [self.spots.sight(one) for one in pool]
        best = int(np.argmax([one.evidence.sum() for one in seen]))
        if seen[best].beats(seen[0], plainly=hinted):
            winner = refine_transform(self.coarse, pool[best])
            winner = Freedom(self.coarse, winner).settle(seen[best], None)[0]
            if not compare(self.features, transform).beats(compare(self.features, winner), True):
                transform = winner
        ours = seen[best if search.apart(pool[best], transform) < _DISTINCT else 0]
        beaten = np.array([ours.beats(one) for one in seen])
        tied = pool[~beaten & (search.apart(pool, transform) > _DISTINCT)]
        tied = search.distinct(tied, np.zeros(len(tied)), len(tied))
        return transform, list(tied), ours if beaten.any() else None

    def _refine_finer(self, found: Match) -> Match:
        """Refine on finer voxels, whose smaller features may also tell the alternatives apart."""
        starts = (found.transform, *found.alternatives)
        transforms = [refine_transform(self.fine, start) for start in starts]
        if not found.alternatives:
            return replace(found, transform=transforms[0])
        features = [Features(volume) for volume in self.fine]
        checks = {k: compare(features, transform) for k, transform in enumerate(transforms)}
        best = best_candidate(checks, list(checks))
        tied = [k for k in checks if k != best and not checks[best].beats(checks[k])]
        return replace(
            found, transform=transforms[best], alternatives=tuple(transforms[k] for k in tied)
        )

    def _objection(self, transform: Floats) -> tuple[Objection | None, bool]:
        """Return the severest difference under a transform, and whether it rules out one part."""
        shape = self.search.shape_difference(transform)
        if shape > 1:
            return "shape", True
        part = self.search.fixed.volume_mm3 / self.coarse[0].value.grid.voxel_mm ** 3
        inner = severities(self.features, transform, part)
        if inner.max() > _WORTH_A_WARNING:
            # The cone may have hidden a level gap or sheet from one of the scans.
            features = [Features(one) for one in remove_missing_cones(self.coarse, transform)]
            inner = np.minimum(inner, severities(features, transform, part))
        severity: dict[Objection, float] = {"shape": shape, "metal": inner[0], "inside": inner[1]}
        worst = max(severity, key=severity.__getitem__)
        return (worst if severity[worst] > _WORTH_A_WARNING else None), bool(severity[worst] > 1)
