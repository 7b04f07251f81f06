"""The global search: many starts are drawn in, and ever fewer are kept."""

import numpy as np

from mpf_gpu.core import Floats
from mpf_gpu.registration.field import drawn, inverted, is_proper, moved, turning
from mpf_gpu.registration.pyramid import Probe, Sketch, moments
from mpf_gpu.registration.starts import from_landmarks, spread_turns


class Search:
    """For moves from `fixed` to `moving`. The one that shows less should be `fixed`."""

    def __init__(self, fixed: Sketch, moving: Sketch) -> None:
        self.fixed, self.moving = fixed, moving
        self.rough = Probe(fixed.outline, 120, fixed.centre)
        self.quick = Probe(fixed.detail, 240, fixed.centre, fixed.landmarks)
        self.close = Probe(fixed.detail, 900, fixed.centre, fixed.landmarks)
        band = fixed.detail.image
        offsets = drawn(np.abs(band.values) * fixed.detail.trust.values, 1500)
        self.points, self.values = band.points(offsets), band.values.ravel()[offsets]

    def candidates(self, thorough: bool = False) -> Floats:
        """Distinct moves, mirrors among them, each within half a voxel of a good fit."""
        fixed, moving = self.fixed, self.moving
        turns = moving.axes @ spread_turns() @ fixed.axes.T
        marked = from_landmarks(fixed, moving)
        pool = [
            self._drawn_in(turning(turns, fixed.centre, moving.centre)),
            self._best(marked, self._landmark_fit(marked), 20),
        ]
        if thorough:
            for shift in (
                np.vstack([np.eye(3), -np.eye(3)]) @ moving.axes.T * self.quick.radius_mm / 2
            ):
                pool.append(self._drawn_in(turning(turns, fixed.centre, moving.centre + shift)))
        moves = self._narrowed(np.concatenate(pool))
        # A fixture or a cut moves the centre. The best fit tells where the part itself lies.
        centre, axes = self._shared_moments(moves[0])
        end = moves[0, :, :3] @ centre + moves[0, :, 3]
        drift = max(np.linalg.norm(centre - fixed.centre), np.linalg.norm(end - moving.centre))
        if drift > self.quick.voxel_mm:
            turns = moves[0, :, :3] @ axes @ spread_turns() @ axes.T
            again = self._drawn_in(turning(turns, centre, end))
            moves = self._narrowed(np.concatenate([moves, again]))
        return self._settled(moves)

    def _settled(self, moves: Floats) -> Floats:
        """After the last steps, the best first."""
        moves = self.close.descend(self.moving.detail, moves, 5, late=True)
        return self._best(moves, self.fit(moves), len(moves))

    def near(self, move: Floats) -> Floats:
        """What a rough move leads to, with the outline's help and without."""
        moves = np.concatenate(
            [move[None], self.rough.descend(self.moving.outline, move[None], 10)]
        )
        return np.asarray(self._settled(self.quick.descend(self.moving.detail, moves, 8))[0])

    def fit(self, moves: Floats) -> Floats:
        """The correlation of the detail, less a little for what the other scan did not see."""
        there, layer = moved(moves, self.points), self.moving.detail
        trust, values = layer.trust.near(there), layer.image.at(there)
        power = (trust * self.values**2).sum(axis=-1) * (trust * values**2).sum(axis=-1)
        match = (trust * values * self.values).sum(axis=-1) / np.sqrt(power + 1e-20)
        overlap = np.minimum((trust > 0.05).mean(axis=-1) / 0.5, 1)
        return np.asarray(match * np.sqrt(overlap), np.float64)

    def shared_skin(self, move: Floats) -> float:
        """Of the surface of the material that both show, the share that is a surface in both.

        A fixture only adds material, and leaves this near 1. Another shape does not.
        """
        material = self.fixed.material
        offsets = np.flatnonzero(material.values > 0.2)
        there, own = moved(move, material.points(offsets)), material.values.take(offsets)
        other = self.moving.material.at(there)
        trust = self.fixed.detail.trust.values.take(offsets) * self.moving.detail.trust.near(there)
        trust *= np.abs(np.minimum(own, other) - 0.45) < 0.25
        # A scan of the inside alone shows next to no surface, and no difference in it.
        return 1 - float(
            trust[np.abs(own - other) > 0.3].sum() / (trust.sum() + offsets.size / 30 + 1)
        )

    def apart(self, moves: Floats, move: Floats) -> Floats:
        """How far each of `moves` puts the part from where `move` does, in voxels of the detail."""
        gap = moves - move
        shift = gap[..., :3] @ self.fixed.centre + gap[..., 3]
        turn = np.square(gap[..., :3]).sum(axis=(-1, -2)) * self.quick.radius_mm**2 / 3
        return np.asarray(np.sqrt(np.square(shift).sum(axis=-1) + turn) / self.quick.voxel_mm)

    def _drawn_in(self, moves: Floats) -> Floats:
        outline = self.moving.outline
        for steps, kept in ((4, 80), (5, 50)):
            moves = self.rough.descend(outline, moves, steps)
            moves = self._best(moves, -self.rough.misfit(outline, moves), kept)
        return moves

    def _narrowed(self, moves: Floats) -> Floats:
        moves = self.quick.descend(self.moving.detail, moves, 4)
        score = self._landmark_fit(moves) / 4 - self.quick.misfit(self.moving.detail, moves)
        return self._best(moves, score, 12)

    def _landmark_fit(self, moves: Floats) -> Floats:
        """From 0 to 1, how much of each side's landmarks the other side shows."""
        total = np.zeros(len(moves))
        sides = (self.fixed, self.moving, moves), (self.moving, self.fixed, inverted(moves))
        for ours, theirs, there in sides:
            if ours.signs.size:
                found = theirs.detail.image.at(moved(there, ours.landmarks))
                total += (
                    np.clip(found / ours.detail.image.at(ours.landmarks), 0, 1).mean(axis=-1) / 2
                )
        return total

    def _best(self, moves: Floats, scores: Floats, count: int) -> Floats:
        """The best that differ from each other, in order: up to `count` of each hand."""
        left, kept = moves[np.argsort(-scores, kind="stable")], []
        hands, room = is_proper(left), {True: count, False: count}
        while len(left):
            kept.append(left[0])
            room[bool(hands[0])] -= 1
            apart = self.apart(left, left[0]) > 1.2 if room[bool(hands[0])] else False
            others = apart | (hands != hands[0])
            left, hands = left[others], hands[others]
        return np.array(kept).reshape(-1, 3, 4)

    def _shared_moments(self, move: Floats) -> tuple[Floats, Floats]:
        """Of the material that both show, in the fixed frame."""
        material = self.fixed.material
        offsets = np.flatnonzero(material.values)
        points = material.points(offsets)
        shared = material.values.ravel()[offsets] * self.moving.material.at(moved(move, points))
        return moments(points, shared + np.float32(1e-6))
