"""Refine a rough pose between scans that overlap only in part, such as stacked sections."""

from dataclasses import replace

import numpy as np

from mpf_gpu.backends import Backend
from mpf_gpu.core import Floats
from mpf_gpu.core.geometry import pixel_at_axis_mm
from mpf_gpu.core.grid import enclosing
from mpf_gpu.registration.coarse import CoarseVolume, Survey, coarse_volume, voxel_sizes_mm
from mpf_gpu.registration.field import Singles
from mpf_gpu.registration.freedom import Freedom
from mpf_gpu.registration.match import Match
from mpf_gpu.registration.pyramid import Pyramid
from mpf_gpu.registration.refine import refine_transform
from mpf_gpu.registration.search import Search
from mpf_gpu.registration.spots import Sightings, SpotPair
from mpf_gpu.registration.transforms import apply_transform, invert

# The cosine of the most that the sections of a stack lean against one another.
_UPRIGHT = 0.99


def overlap_share(first: Survey, second: Survey, transform: Floats) -> float:
    """Return the larger of the shares of each scan's material that lie in the other's field."""
    sides = (first, second, transform), (second, first, invert(transform))
    return max(_shared_material(*side)[1] for side in sides)


def match_overlap(backend: Backend, first: Survey, second: Survey, hint: Floats) -> Match:
    """Refine `hint` on what both scans saw. What that does not determine stays as it is."""
    surveys = [_crop(first, second, hint), _crop(second, first, invert(hint))]
    if surveys[0] is None or surveys[1] is None:
        return Match(hint, 0.0, undetermined=6)
    shared = surveys[0], surveys[1]
    coarse_mm, fine_mm, _ = voxel_sizes_mm(*shared)
    coarse = fine = [coarse_volume(backend, one, coarse_mm, extended=True) for one in shared]
    if fine_mm < coarse_mm:
        fine = [coarse_volume(backend, one, fine_mm, extended=True) for one in shared]
    pyramids = [Pyramid(one) for one in coarse]
    if any(pyramid.is_blank for pyramid in pyramids):
        return Match(hint, 0.0, undetermined=6)
    search = Search(*pyramids)
    scaled = not _is_lift(first, second, hint)
    transform = refine_transform(coarse, search.near(hint), scaled)
    transform = Freedom(coarse, transform).settle(None, hint)[0]
    freedom = Freedom(fine, refine_transform(fine, transform, scaled))
    spots = _matching_spots(fine, freedom, search) if freedom.is_open.any() else None
    transform, undetermined = freedom.settle(spots, hint)
    fit = float(np.clip(search.fit(transform, whole=False), 0, 1))
    if fit < 0.5:
        return Match(hint, fit, objection="shape", undetermined=6)
    return Match(transform, fit, undetermined=undetermined)


def _is_lift(first: Survey, second: Survey, hint: Floats) -> bool:
    """Tell whether the stage only rose. Then the scale is the same, and fitting it makes a seam."""
    ours, theirs = (pixel_at_axis_mm(one.scan.geometry) for one in (first, second))
    return bool(hint[2, 2] > _UPRIGHT and abs(ours - theirs) < 1e-6 * ours)


def _matching_spots(
    volumes: list[CoarseVolume], freedom: Freedom, search: Search
) -> Sightings | None:
    """Return the spots that say how far to slide or spin, unless they allow several answers."""
    spots = SpotPair([(one.value, one.seen) for one in volumes])
    proposed = freedom.join(spots)
    seen = [spots.sight(one) for one in search.distinct(proposed, spots.rank(proposed), 6)]
    seen.sort(key=lambda one: -one.evidence.sum())
    return seen[0] if seen and all(map(seen[0].beats, [None, *seen[1:]])) else None


def _shared_material(ours: Survey, theirs: Survey, onto: Floats) -> tuple[Singles, float]:
    """Return the points of our material that lie in their field, and their share of it all."""
    level = 0.4 * min(1, theirs.matrix_mu / ours.matrix_mu)
    points = ours.value.points(np.flatnonzero(ours.value.values > level))
    held = theirs.seen.holds(apply_transform(onto, points))
    return points[:, held], float(held.sum() / max(held.size, 1))


def _crop(ours: Survey, theirs: Survey, onto: Floats) -> Survey | None:
    """Return our survey with the box and the matrix of the overlap, or `None` if there is none."""
    points, voxel_mm = _shared_material(ours, theirs, onto)[0], ours.value.grid.voxel_mm
    if not points.size:
        return None
    ends = np.array([points.min(axis=1) - 2.5 * voxel_mm, points.max(axis=1) + 2.5 * voxel_mm])
    level = float(np.median(ours.value.nearest(points)))
    return replace(ours, box=enclosing(ends, voxel_mm), matrix_mu=level * ours.matrix_mu)
