"""Refine a pose and a scale to a small fraction of a voxel, on the edges that both scans show.

An edge lies where the profile across it is steepest, which no gain, offset or even slope can move.
Each edge of one scan is sought along its normal in the other, and the fit closes the gaps.
"""

from collections.abc import Sequence

import numpy as np

from mpf_gpu.core import Floats
from mpf_gpu.core.grid import corners_mm
from mpf_gpu.registration.coarse import CoarseVolume
from mpf_gpu.registration.field import Field, Indices, Singles, sample_offsets
from mpf_gpu.registration.missing_cone import remove_missing_cones
from mpf_gpu.registration.transforms import advance, apply_transform, jacobian, scale_of, spread

_POINTS, _ROUNDS = 20_000, 10
# In voxels: the step along a profile, the side of a block of neighbours, the least error of an
# edge's position, and a change of pose that no longer matters.
_PACE, _BLOCK, _FLOOR, _SETTLED = 0.8, 5, 0.03, 0.012
_ACROSS = np.array([-1.5, -0.5, 0.5, 1.5], np.float32) * np.float32(_PACE)
_BESIDE = np.array([-3.5, -2.5, 2.5, 3.5], np.float32)
# In units of the matrix attenuation: the faintest slope a voxel that is an edge, the slope above
# which edges count alike, the least sharpness, and the noise in the sharpness.
_FAINT, _STEEP, _BLUNT, _NOISE = 0.06, 0.3, 0.015, 0.012
# The share of the streak bound that disturbs a profile. Two scans' streaks can lock on to each
# other, so the first rounds use only the cleanest edges.
_STREAKS, _FIRST_STREAKS, _FIRST_ROUNDS = 0.025, 0.25, 2
# A scale that moves the edges by fewer voxels than this is within the error of the fit, and so is
# any likely scale of a part whose edges lie within this many voxels of their middle.
_LEAST_SCALE_VOXELS, _LEAST_RADIUS = 0.04, 10
# A larger difference of scale is another part, or a wrong distance that the user must correct.
_MOST_SCALE = 0.03
# A step that was answered by less is not lengthened further, or it would only amplify the noise.
_LEAST_ANSWER = 0.4
# Against a total weight of 1, so that what the edges do not determine stays where it is.
_POSE_DAMPING, _BIAS_DAMPING = 4e-5, 1e-3


def refine_transform(
    volumes: Sequence[CoarseVolume], transform: Floats, scaled: bool = True
) -> Floats:
    """Return the best transform within about a voxel of `transform`, with a scale if `scaled`."""
    grid = volumes[0].value.grid
    for _ in range(3):
        start, edges = transform, _Edges(remove_missing_cones(volumes, transform), transform)
        transform = edges.align(start)
        moved = apply_transform(transform - start, corners_mm(grid).T.astype(np.float32))
        # The edges were chosen at the start, which must not have been far off.
        if np.abs(moved).max() < grid.voxel_mm:
            break
    radius = edges.radius_mm / grid.voxel_mm
    growth = abs(scale_of(transform) - 1) * radius
    # The less alike the scans are in sharpness, the less alike they displace their edges.
    sharp, blunt = sorted(volume.pixel_mm**2 for volume in volumes)
    if not scaled or radius < _LEAST_RADIUS or growth < _LEAST_SCALE_VOXELS * blunt / sharp:
        transform = edges.rescale(transform, 1)
        transform = edges.move(transform, edges.step(transform, _STREAKS, scaled=False))
    return transform


def shared_edges(volumes: Sequence[CoarseVolume], transform: Floats) -> Indices:
    """Return voxels of the first volume where both are about as steep, which few streaks are."""
    fixed, moving = volumes
    steepness = fixed.value.steepness()
    offsets = sample_offsets(steepness > _FAINT, 8 * _POINTS)
    ours, points = steepness.take(offsets), fixed.value.points(offsets)
    there = apply_transform(transform, points)
    theirs = moving.value.steepness().take(moving.value.offsets(there))
    worth = np.minimum(ours, np.float32(_STEEP)) - np.float32(_FAINT)
    worth *= fixed.seen.nearest(points) * moving.seen.nearest(there)
    worth /= 1 + np.square(fixed.streaks.nearest(points) / 4)
    return offsets[sample_offsets(worth * ((theirs > ours / 2) & (theirs < 2 * ours)), _POINTS)]


class _Edges:
    """Points on the edges of one volume, with their normals, to be sought in the other."""

    def __init__(self, volumes: Sequence[CoarseVolume], transform: Floats) -> None:
        fixed, moving = volumes
        value, grid = fixed.value, fixed.value.grid
        offsets = shared_edges(volumes, transform)
        points, normals = value.points(offsets), value.normals(offsets)
        position, sharpness = _locate(value, points, normals)
        kept = np.flatnonzero((np.abs(position) < 0.7) & (sharpness > _BLUNT))
        self.moving, self.voxel_mm, self.normals = moving, grid.voxel_mm, normals[:, kept]
        self.points = points[:, kept] + self.normals * position[kept] * np.float32(grid.voxel_mm)
        self.position, self.sharpness = _locate(value, self.points, self.normals)
        self.streaks = fixed.streaks.nearest(self.points)
        self.dense = value.nearest(self.points) > 1.5
        blocks = np.array(np.unravel_index(offsets[kept], grid.shape)) // _BLOCK
        flat = np.ravel_multi_index(tuple(blocks), grid.shape)
        self.blocks = np.unique(flat, return_inverse=True)[1]
        self.counts = np.bincount(self.blocks)[self.blocks]
        self.centre, self.radius_mm = spread(self.points)
        motions = jacobian(self.points, self.normals, self.centre, self.radius_mm)
        there, turned = self._moved(transform)
        for _ in range(2):
            there += turned * _locate(moving.value, there, turned)[0] * np.float32(grid.voxel_mm)
        # Each scan displaces its own edges a little, which would pass for a scale if not fitted.
        biases = [*_biases(fixed, self.points, self.normals), *_biases(moving, there, turned)]
        # Metal is displaced most and least evenly, so its edges may have a scale of their own.
        self.rows = np.vstack([motions, motions[6] * self.dense, self.dense, ~self.dense, *biases])

    def align(self, transform: Floats) -> Floats:
        """Return the transform after steps that close the gaps, until it no longer changes."""
        asked = step = np.zeros(7)
        for count in range(_ROUNDS):
            streaks = _FIRST_STREAKS if count < _FIRST_ROUNDS else _STREAKS
            last, asked = asked, self.step(transform, streaks)
            if count > _FIRST_ROUNDS:
                # Streaks pass for edges and hold the pose back. The last step shows by how much.
                along = step / np.linalg.norm(step)
                answered = float((last - asked) @ along / np.linalg.norm(step))
                # No answer at all means that the part can slide or spin that way.
                answered = min(max(answered, _LEAST_ANSWER), 1) if answered > 0.1 else 1
                step = asked + along * (asked @ along) * (1 / answered - 1)
            else:
                step = asked
            transform = self.move(transform, step)
            if count >= _FIRST_ROUNDS and np.abs(step).max() < _SETTLED * self.voxel_mm:
                break
        return self.rescale(
            transform, 1 + np.clip(scale_of(transform) - 1, -_MOST_SCALE, _MOST_SCALE)
        )

    def move(self, transform: Floats, step: Floats) -> Floats:
        """Return the transform after a step in mm, ordered like the rows of `jacobian`."""
        return advance(transform, step, self.centre, self.radius_mm)

    def rescale(self, transform: Floats, scale: float) -> Floats:
        """Return the transform with this scale. The middle of the edges stays where it lands."""
        growth = (scale / scale_of(transform) - 1) * self.radius_mm
        return self.move(transform, np.append(np.zeros(6), growth))

    def step(self, transform: Floats, streaks: float, scaled: bool = True) -> Floats:
        """Return the step that closes the gaps best under Cauchy's loss."""
        there, normals = self._moved(transform)
        position, sharpness = _locate(self.moving.value, there, normals)
        gaps = (position - self.position).astype(np.float64)
        found = (self.moving.seen.nearest(there) > 0) & (sharpness > _BLUNT / 2)
        close = found & (np.abs(gaps) < 0.5)
        if close.sum() < 20:
            return np.zeros(7)
        # An edge that is much sharper or blunter than its match has met a streak. Metal, whose
        # level changes with the pose, is allowed more.
        unlike = np.log(sharpness / self.sharpness)
        unlike = (unlike - np.median(unlike[close])) * np.where(self.dense, 1, 2)
        trust = found / (1 + np.square(np.square(unlike)))
        bound = np.square(self.streaks) + np.square(self.moving.streaks.nearest(there))
        noise = (_NOISE**2 + streaks**2 * bound) / np.minimum(sharpness, self.sharpness) ** 2
        index, residual = np.arange(len(self.rows)), gaps
        rows = self.rows * (scaled | (index != 6))[:, None]
        damping = np.diag(np.where(index < 7, _POSE_DAMPING, _BIAS_DAMPING))
        for _ in range(4):
            width = 6 * (_FLOOR**2 + noise + 0.6 * self._scatter(residual))
            weighted = rows * (trust / (width + np.square(residual)) / (trust / width).sum())
            # Long sums go by `einsum`, since BLAS may round by its number of threads.
            normal = np.einsum("in,jn->ij", weighted, rows) + damping
            solution = np.linalg.solve(normal, np.einsum("in,n->i", weighted, gaps))
            residual = gaps - np.einsum("i,in->n", solution, rows)
        return np.asarray(solution[:7] * self.voxel_mm)

    def _moved(self, transform: Floats) -> tuple[Singles, Singles]:
        rotation = (transform[:, :3] / scale_of(transform)).astype(np.float32)
        return apply_transform(transform, self.points), rotation @ self.normals

    def _scatter(self, gaps: Floats) -> Floats:
        """Return the variance in each point's block, drawn to the usual one if points are few."""
        square = np.square(gaps - np.bincount(self.blocks, gaps)[self.blocks] / (self.counts + 1))
        total = np.bincount(self.blocks, square)[self.blocks] + 6 * np.median(square)
        return np.asarray(total / (self.counts + 1))


def _rises(value: Field, points: Singles, normals: Singles, voxels: Singles) -> Singles:
    """Return the differences between the values at these distances along each normal."""
    along = (voxels * np.float32(value.grid.voxel_mm))[:, None, None]
    return np.diff(value.smoothly_at(points + normals * along), axis=0)


def _locate(value: Field, points: Singles, normals: Singles) -> tuple[Singles, Singles]:
    """Return how many voxels along each normal the rise is steepest, and how sharply it peaks."""
    before, middle, after = _rises(value, points, normals, _ACROSS)
    sharpness = np.maximum(2 * middle - before - after, 1e-3)
    return np.clip(_PACE * (after - before) / (2 * sharpness), -1, 1), sharpness


def _biases(volume: CoarseVolume, points: Singles, normals: Singles) -> list[Singles]:
    """Return, up to a factor each, how far the cone, beam hardening and blur move these edges."""
    sharpness = np.maximum(_locate(volume.value, points, normals)[1], _BLUNT)
    outside, _, inside = _rises(volume.value, points, normals, _BESIDE)
    before, _, after = _rises(volume.blur_error, points, normals, _ACROSS)
    cupping, blurring = (inside - outside) / sharpness, 4 * (after - before) / sharpness
    return [normals[2] ** 2, np.clip(cupping, -3, 3), np.clip(blurring, -5, 5)]
