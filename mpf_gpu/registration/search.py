"""Search all poses: improve many starts by a few steps, and keep ever fewer of them."""

import numpy as np

from mpf_gpu.core import Floats
from mpf_gpu.registration.field import sample_offsets
from mpf_gpu.registration.pyramid import Probe, Pyramid, moments
from mpf_gpu.registration.starts import from_landmarks, spread_rotations
from mpf_gpu.registration.transforms import apply_transform, from_rotations, invert, is_proper


class Search:
    """A search for transforms from `fixed`, which should show less, to `moving`."""

    def __init__(self, fixed: Pyramid, moving: Pyramid) -> None:
        self.fixed, self.moving = fixed, moving
        self.rough = Probe(fixed.outline, 120, fixed.centre)
        self.quick = Probe(fixed.detail, 240, fixed.centre, fixed.landmarks[0])
        self.close = Probe(fixed.detail, 900, fixed.centre, fixed.landmarks[0])
        band = fixed.detail.image
        offsets = sample_offsets(np.abs(band.values) * fixed.detail.weight.values, 1500)
        self.points, self.values = band.points(offsets), band.values.ravel()[offsets]

    def candidates(self, thorough: bool = False) -> Floats:
        """Return distinct transforms, mirrors too, each within half a voxel of a good fit."""
        fixed, moving = self.fixed, self.moving
        rotations = moving.axes @ spread_rotations() @ fixed.axes.T
        marked = from_landmarks(fixed.landmarks, moving.landmarks, 1.2 * self.quick.voxel_mm)
        pool = [
            self._descend(from_rotations(rotations, fixed.centre, moving.centre)),
            self.distinct(marked, self._landmark_fit(marked), 20),
        ]
        if thorough:
            shifts = np.vstack([np.eye(3), -np.eye(3)]) @ moving.axes.T * self.quick.radius_mm / 2
            for end in moving.centre + shifts:
                pool.append(self._descend(from_rotations(rotations, fixed.centre, end)))
        transforms = self._narrow(np.concatenate(pool))
        # A fixture or a cut moves the centre. The best fit tells where the part itself lies.
        centre, axes = self.shared_moments(transforms[0])
        end = transforms[0, :, :3] @ centre + transforms[0, :, 3]
        drift = max(np.linalg.norm(centre - fixed.centre), np.linalg.norm(end - moving.centre))
        if drift > self.quick.voxel_mm:
            rotations = transforms[0, :, :3] @ axes @ spread_rotations() @ axes.T
            again = self._descend(from_rotations(rotations, centre, end))
            transforms = self._narrow(np.concatenate([transforms, again]))
        return self._settle(transforms)

    def _settle(self, transforms: Floats) -> Floats:
        """Take the last steps, and return the best first."""
        transforms = self.close.descend(self.moving.detail, transforms, 5, late=True)
        return self.distinct(transforms, self.fit(transforms), len(transforms))

    def near(self, transform: Floats) -> Floats:
        """Return the best that a rough transform leads to, with the outline's help and without."""
        transforms = np.concatenate(
            [transform[None], self.rough.descend(self.moving.outline, transform[None], 10)]
        )
        return np.asarray(self._settle(self.quick.descend(self.moving.detail, transforms, 8))[0])

    def fit(self, transforms: Floats, whole: bool = True) -> Floats:
        """Correlate the detail. With `whole`, take off a little for what one scan did not see."""
        there, layer = apply_transform(transforms, self.points), self.moving.detail
        weight, values = layer.weight.nearest(there), layer.image.at(there)
        power = (weight * self.values**2).sum(axis=-1) * (weight * values**2).sum(axis=-1)
        match = (weight * values * self.values).sum(axis=-1) / np.sqrt(power + 1e-20)
        overlap = np.minimum((weight > 0.05).mean(axis=-1) / 0.5, 1)
        return np.asarray(match * np.sqrt(overlap) if whole else match, np.float64)

    def shape_difference(self, transform: Floats) -> float:
        """Return how much the shapes differ. From 1 on, they are not of one part.

        It goes by the fit, and by the surface of the shared material that is no surface in one
        scan. A fixture only adds material, and leaves little such surface.
        """
        material = self.fixed.material
        offsets = np.flatnonzero(material.values > 0.2)
        there = apply_transform(transform, material.points(offsets))
        own, other = material.values.take(offsets), self.moving.material.at(there)
        weight = self.fixed.detail.weight.values.take(offsets)
        weight *= self.moving.detail.weight.nearest(there)
        weight *= np.abs(np.minimum(own, other) - 0.45) < 0.25
        # A scan of the inside alone shows next to no surface, and no difference in it.
        unshared = weight[np.abs(own - other) > 0.3].sum() / (weight.sum() + offsets.size / 30 + 1)
        return float(max(unshared / 0.55, (1 - float(self.fit(transform))) / 0.72) ** 3)

    def apart(self, transforms: Floats, transform: Floats) -> Floats:
        """Return how far each of `transforms` is from `transform`, in the detail's voxels."""
        gap = transforms - transform
        shift = gap[..., :3] @ self.fixed.centre + gap[..., 3]
        rotation = np.square(gap[..., :3]).sum(axis=(-1, -2)) * self.quick.radius_mm**2 / 3
        return np.asarray(np.sqrt(np.square(shift).sum(axis=-1) + rotation) / self.quick.voxel_mm)

    def _descend(self, transforms: Floats) -> Floats:
        outline = self.moving.outline
        for steps, kept in ((4, 80), (5, 50)):
            transforms = self.rough.descend(outline, transforms, steps)
            transforms = self.distinct(transforms, -self.rough.misfit(outline, transforms), kept)
        return transforms

    def _narrow(self, transforms: Floats) -> Floats:
        transforms = self.quick.descend(self.moving.detail, transforms, 4)
        misfit = self.quick.misfit(self.moving.detail, transforms)
        score = self._landmark_fit(transforms) / 4 - misfit
        return self.distinct(transforms, score, 12)

    def _landmark_fit(self, transforms: Floats) -> Floats:
        """Return, from 0 to 1, how much of each side's landmarks the other side shows."""
        total = np.zeros(len(transforms))
        sides = (self.fixed, self.moving, transforms), (self.moving, self.fixed, invert(transforms))
        for ours, theirs, there in sides:
            if (points := ours.landmarks[0]).size:
                found = theirs.detail.image.at(apply_transform(there, points))
                total += np.clip(found / ours.detail.image.at(points), 0, 1).mean(axis=-1) / 2
        return total

    def distinct(self, transforms: Floats, scores: Floats, count: int) -> Floats:
        """Return the best that differ, in order: up to `count` rotations, and as many mirrors."""
        left, kept = transforms[np.argsort(-scores, kind="stable")], []
        is_rotation, room = is_proper(left), {True: count, False: count}
        while len(left):
            kept.append(left[0])
            room[bool(is_rotation[0])] -= 1
            apart = self.apart(left, left[0]) > 1.2 if room[bool(is_rotation[0])] else False
            others = apart | (is_rotation != is_rotation[0])
            left, is_rotation = left[others], is_rotation[others]
        return np.array(kept).reshape(-1, 3, 4)

    def shared_moments(self, transform: Floats) -> tuple[Floats, Floats]:
        """Return the `moments` of the material that both scans show, in the fixed frame."""
        material = self.fixed.material
        offsets = np.flatnonzero(material.values)
        points = material.points(offsets)
        theirs = self.moving.material.at(apply_transform(transform, points))
        shared = material.values.take(offsets) * theirs
        return moments(points, shared + np.float32(1e-6))
