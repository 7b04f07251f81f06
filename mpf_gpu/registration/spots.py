"""Find pores and inclusions: small, round spots in the matrix, away from metal and surfaces.

They tell apart the poses in which a symmetric part fits itself. A spot curves alike in every
direction, while a streak is straight in at least one. So each spot's curvature is measured in the
directions in which its surroundings curve least (Capon's filter, Proc. IEEE 57, 1969).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from mpf_gpu.core import Floats
from mpf_gpu.operators.filters import binomial_blur, dilate, halve
from mpf_gpu.registration.field import NEIGHBOURS, Field, Indices, Singles, coarser
from mpf_gpu.registration.transforms import apply_transform, invert

# Steps in voxels: to a shell around a spot, and to the patch in which it is measured.
_AROUND = NEIGHBOURS[:, NEIGHBOURS.any(axis=0)]
_SHELL = np.rint(3 * _AROUND / np.linalg.norm(_AROUND, axis=0))
_PATCH = np.mgrid[-4:5, -4:5, -4:5].reshape(3, -1)
_RADII = np.linalg.norm(_PATCH, axis=0)
_SURROUNDINGS = _PATCH[:, (_RADII > 3.2) & (_RADII < 4.8) & (_PATCH.sum(axis=0) % 2 == 0)]
_ROUND = np.array([1.0, 1, 1, 0, 0, 0])
# In units of the matrix attenuation: the range of a spot's shell, and the least noise.
_MATRIX, _NOISE = (0.4, 2.5), 0.001
# Clarity is a spot's curvature over that of its surroundings. The first makes a spot, and streaks
# or noise seldom reach the second at a given place.
_CLEAR, _CHANCE = 4.0, 3.0
_MOST_SPOTS = 40
# A pose plainly wins with this many times the other's evidence, and this much more.
_ODDS, _MARGIN = 2.0, 3.0


@dataclass(frozen=True, eq=False)
class Sightings:
    """Each spot of either scan, as the other shows it under one transform.

    Attributes:
        fixed, moving: `[xyz, n]`, its middle in each scan.
        evidence: By how much its clarity in both scans is above that of chance, or 0.
        error_mm: Of its middle.
    """

    fixed: Singles
    moving: Singles
    evidence: Floats
    error_mm: Floats

    def beats(self, other: "Sightings | None", plainly: bool = True) -> bool:
        """Return whether the spots that only one transform confirms favour this one."""
        theirs = other.evidence if other else np.zeros_like(self.evidence)
        pro, con = self.evidence[theirs == 0].sum(), theirs[self.evidence == 0].sum()
        return bool(pro > (_ODDS * con + _MARGIN if plainly else con))


class SpotPair:
    """The spots of two scans, each of which is given as its volume and where that was seen.

    Attributes:
        landmarks: For each scan, its spots `[xyz, n]` with the clearest first, and their signs.
    """

    def __init__(self, scans: Sequence[tuple[Field, Field]]) -> None:
        small = [_Spots(value, seen) for value, seen in scans]
        large = [_Spots(Field(halve(v.values), coarser(v.grid)), seen) for v, seen in scans]
        self._sizes, self.voxel_mm, self.landmarks = (small, large), scans[0][0].grid.voxel_mm, []
        for both in zip(small, large, strict=True):
            order = np.argsort(-np.hstack([one.clarity for one in both]), kind="stable")
            points = np.hstack([one.points for one in both])[:, order]
            signs = np.sign(np.hstack([one.curvature for one in both]))[order]
            self.landmarks.append((points, signs.astype(np.float32)))

    def rank(self, transforms: Floats) -> Floats:
        """Score many transforms quickly, by how near they lay the clearest spots to each other."""
        (here, _), (there, _) = self.landmarks
        gaps, found = KDTree(there.T).query(
            apply_transform(transforms, here).swapaxes(1, 2), distance_upper_bound=2 * self.voxel_mm
        )
        places = np.maximum(np.arange(here.shape[1]), found)
        return np.asarray((np.exp(-np.square(gaps / self.voxel_mm)) / (3 + places)).sum(axis=1))

    def sight(self, transform: Floats) -> Sightings:
        """Look for each scan's spots in the other."""
        columns = []
        for pair in self._sizes:
            for order, onto in ((1, transform), (-1, invert(transform))):
                ours, theirs = pair[::order]
                there, voxel_mm = apply_transform(onto, ours.points), ours.value.grid.voxel_mm
                found, curvature, clarity, error = theirs.measure(there, np.sign(ours.curvature))
                ratio, gaps = curvature / ours.curvature, np.linalg.norm(found - there, axis=0)
                alike = (ratio > 0.4) & (ratio < 2.5) & (gaps < 1.2 * voxel_mm)
                clarity = np.maximum(np.minimum(clarity, ours.clarity) * alike, _CHANCE)
                columns.append(
                    (
                        *(ours.points, found)[::order],
                        clarity - _CHANCE,
                        np.hypot(error, ours.error_mm),
                    )
                )
        return Sightings(*(np.hstack(column) for column in zip(*columns, strict=True)))


class _Spots:
    """The clearest spots of up to about five voxels across in one volume."""

    def __init__(self, value: Field, seen: Field) -> None:
        self.value, self.seen = value, seen
        band = binomial_blur(value.values) - value.values
        size = np.abs(band)
        offsets = np.flatnonzero((size >= dilate(size)) & (size > _NOISE) & (value.values > 0.1))
        shell = value.values.take(value.step(offsets, _SHELL))
        rises = shell + shell[::-1] - 2 * value.values.take(offsets)
        roundness = np.abs(rises.mean(axis=0)) / (rises.std(axis=0) + 4 * _NOISE)
        roundness *= (shell.min(axis=0) > _MATRIX[0]) & (shell.max(axis=0) < _MATRIX[1])
        offsets = offsets[np.argsort(-roundness, kind="stable")[: (roundness > 1).sum()][:400]]
        points, curvature, clarity, error = self.measure(
            value.points(offsets), np.sign(band.take(offsets))
        )
        best = np.argsort(-clarity, kind="stable")[: (clarity > _CLEAR).sum()]
        gaps = np.linalg.norm(points[:, best, None] - points[:, None, best], axis=0)
        best = best[~np.tril(gaps < 3 * value.grid.voxel_mm, -1).any(axis=1)][:_MOST_SPOTS]
        self.points, self.curvature = points[:, best], curvature[best]
        self.clarity, self.error_mm = clarity[best], error[best]

    def measure(self, points: Singles, signs: Floats) -> tuple[Singles, Floats, Floats, Floats]:
        """Return the middle, curvature, clarity and error of the nearest pit (1) or peak (-1)."""
        value, every = self.value, np.arange(points.shape[1])
        offsets = value.offsets(points)
        clutter = value.hessians(value.step(offsets, _SURROUNDINGS))
        covariance = np.einsum("isn,jsn->nij", clutter, clutter) / clutter.shape[1]
        weights = np.linalg.solve(covariance + _NOISE**2 * np.eye(6), _ROUND[:, None])[..., 0]
        precision = weights @ _ROUND

        def curvatures(at: Indices) -> Floats:
            return np.asarray(
                np.einsum("ni,isn->sn", weights, value.hessians(at)) * signs / precision
            )

        near = value.step(offsets, NEIGHBOURS)
        offsets = near[curvatures(near).argmax(axis=0), every]
        ahead, behind = (curvatures(value.step(offsets, way * np.eye(3))) for way in (1, -1))
        middle = curvatures(offsets[None])[0]
        sharpness = np.maximum(2 * middle - ahead - behind, 1e-9)
        shift = np.clip((ahead - behind) / (2 * sharpness), -1, 1)
        points = value.points(offsets) + (shift * value.grid.voxel_mm).astype(np.float32)
        seen = self.seen.nearest(points) * self.seen.holds(points)
        error = (0.1 + 1 / (np.sqrt(precision) * sharpness.min(axis=0))) * value.grid.voxel_mm
        return points, middle * signs, middle * np.sqrt(precision) * seen, error
