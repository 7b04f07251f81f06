"""The last fraction of a voxel, from the edges that streaks have not spoiled.

An edge lies where the profile across it is steepest, a place that no gain, offset, blur or even
slope can move. Each edge of one scan is sought along its normal in the other, and the pose closes
the gaps. Edges count for less where metal may have spoiled them, or their neighbours disagree.
"""

import numpy as np
from scipy import optimize
from scipy.spatial.transform import Rotation

from mpf_gpu.core import Floats
from mpf_gpu.core.grid import corners_mm
from mpf_gpu.registration.coarse import CoarseVolume
from mpf_gpu.registration.field import (
    Field,
    Indices,
    Singles,
    apply_transform,
    compose,
    draw,
    from_rotations,
)
from mpf_gpu.registration.missing_cone import remove_missing_cones

_POINTS, _ROUNDS = 20_000, 10
# In voxels: the step along a profile, a block of neighbours, the least error of an edge's place,
# and a change of pose that no longer matters.
_PACE, _BLOCK, _FLOOR, _SETTLED = 0.8, 5, 0.03, 0.012
# In units of the host: the faintest slope a voxel that is an edge, the most that one is worth,
# the least sharpness, and the noise in it.
_FAINT, _STEEP, _BLUNT, _NOISE = 0.06, 0.3, 0.015, 0.012
# The share of a look's doubt that disturbs a profile. Streaks can lock on to each other, so the
# first rounds go by the cleanest edges alone.
_STREAKS, _WARY_STREAKS, _WARY_ROUNDS = 0.04, 0.25, 2


def refine_transform(fixed: CoarseVolume, moving: CoarseVolume, transform: Floats) -> Floats:
    """The best move within about a voxel of `transform`."""
    corners = corners_mm(fixed.value.grid).T.astype(np.float32)
    for _ in range(3):
        start, transform = (
            transform,
            _settle(*remove_missing_cones(fixed, moving, transform), transform),
        )
        # The edges were chosen at the start, which must not have been far off.
        if (
            np.abs(apply_transform(transform - start, corners)).max()
            < 0.6 * fixed.value.grid.voxel_mm
        ):
            break
    return transform


def _settle(fixed: CoarseVolume, moving: CoarseVolume, transform: Floats) -> Floats:
    edges = _Edges(fixed, _shared_edges(fixed, moving, transform))
    asked = step = np.zeros(6)
    for count in range(_ROUNDS):
        wary = count < _WARY_ROUNDS
        last, asked = asked, edges.step(moving, transform, _WARY_STREAKS if wary else _STREAKS)
        if count > _WARY_ROUNDS:
            # Streaks pass for edges and hold the pose back. The last step shows by how much.
            along = step / np.linalg.norm(step)
            answered = np.clip((last - asked) @ along / np.linalg.norm(step), 0.2, 1)
            step = asked + along * (asked @ along) * (1 / answered - 1)
        else:
            step = asked
        rotation = Rotation.from_rotvec(step[:3] / edges.radius_mm).as_matrix()
        transform = compose(
            transform, from_rotations(rotation, edges.centre, edges.centre + step[3:])
        )
        if not wary and np.abs(step).max() < _SETTLED * edges.voxel_mm:
            break
    return transform


def _shared_edges(fixed: CoarseVolume, moving: CoarseVolume, transform: Floats) -> Indices:
    """Voxels of `fixed` where both looks are about as steep, which few streaks are."""
    steepness = fixed.value.steepness()
    offsets = draw(steepness > _FAINT, 8 * _POINTS)
    ours, points = steepness.take(offsets), fixed.value.points(offsets)
    theirs = moving.value.steepness().take(moving.value.offsets(apply_transform(transform, points)))
    at = fixed.seen.offsets(points)
    worth = np.minimum(ours, np.float32(_STEEP)) - np.float32(_FAINT)
    worth *= fixed.seen.values.take(at) / (1 + np.square(fixed.uncertainty.values.take(at) / 4))
    return offsets[draw(worth * ((theirs > ours / 2) & (theirs < 2 * ours)), _POINTS)]


class _Edges:
    """Points on the edges of one look, with their normals."""

    def __init__(self, volume: CoarseVolume, offsets: Indices) -> None:
        value, grid = volume.value, volume.value.grid
        self.voxel_mm, self.centre = grid.voxel_mm, np.array(grid.centre_mm)
        self.radius_mm = max(grid.shape) * grid.voxel_mm / 2
        points, slopes = value.points(offsets), value.slopes(offsets)
        normals = slopes / np.maximum(np.linalg.norm(slopes, axis=0), 1e-20)
        place, sharpness = _locate(value, points, normals)
        kept = np.flatnonzero((np.abs(place) < 0.7) & (sharpness > _BLUNT))
        self.normals = normals[:, kept]
        self.points = points[:, kept] + self.normals * place[kept] * np.float32(grid.voxel_mm)
        self.place, self.sharpness = _locate(value, self.points, self.normals)
        self.uncertainties = volume.uncertainty.near(self.points)
        self.dense = value.near(self.points) > 1.5
        blocks = np.array(np.unravel_index(offsets[kept], grid.shape)) // _BLOCK
        flat = np.ravel_multi_index(tuple(blocks), grid.shape)
        self.blocks = np.unique(flat, return_inverse=True)[1]
        self.counts = np.bincount(self.blocks)[self.blocks]
        arms = (self.points - self.centre[:, None]) / self.radius_mm
        self.rigid = np.vstack([np.cross(arms, self.normals, axis=0), self.normals])

    def step(self, other: CoarseVolume, transform: Floats, streaks: float) -> Floats:
        """In mm: the turn, as an arc at `radius_mm`, and the shift that close the gaps."""
        there, normals = (
            apply_transform(transform, self.points),
            transform[:, :3].astype(np.float32) @ self.normals,
        )
        place, sharpness = _locate(other.value, there, normals)
        gaps = (place - self.place).astype(np.float64)
        found = (other.seen.near(there) > 0) & (sharpness > _BLUNT / 2)
        close = found & (np.abs(gaps) < 0.5)
        if close.sum() < 20:
            return np.zeros(6)
        # An edge that is much sharper or blunter than its match has met a streak. Metal, whose
        # level changes with the pose, is allowed more.
        unlike = np.log(sharpness / self.sharpness)
        unlike = (unlike - np.median(unlike[close])) * np.where(self.dense, 1, 2)
        weights = found / (1 + np.square(np.square(unlike)))
        uncertainty = np.square(self.uncertainties) + np.square(other.uncertainty.near(there))
        noise = (_NOISE**2 + streaks**2 * uncertainty) / np.minimum(sharpness, self.sharpness) ** 2
        # Blur and hardening swell a shape, by an amount that varies with each scan's axis.
        swelling = [self.dense, ~self.dense, self.normals[2] ** 2, normals[2] ** 2]
        jacobian, solution = np.vstack([self.rigid, *swelling]), np.zeros(10)
        for _ in range(2):
            variance = _FLOOR**2 + noise + 0.6 * self._scatter(gaps - _times(solution, jacobian))
            solution = _robust_fit(jacobian, gaps, weights, variance, solution)
        return solution[:6] * self.voxel_mm

    def _scatter(self, gaps: Floats) -> Floats:
        """The variance in each point's block. Few points agree by chance, so it starts as usual."""
        square = np.square(gaps - np.bincount(self.blocks, gaps)[self.blocks] / (self.counts + 1))
        total = np.bincount(self.blocks, square)[self.blocks] + 6 * np.median(square)
        return np.asarray(total / (self.counts + 1))


def _locate(value: Field, points: Singles, normals: Singles) -> tuple[Singles, Singles]:
    """How many voxels along each normal the rise is steepest, and how sharply it peaks there."""
    along = (np.arange(4, dtype=np.float32)[:, None] - 1.5) * (_PACE * value.grid.voxel_mm)
    profile = value.smoothly_at((points[:, None] + normals[:, None] * along).reshape(3, -1))
    before, middle, after = np.diff(profile.reshape(4, -1), axis=0)
    sharpness = np.maximum(2 * middle - before - after, 1e-3)
    return np.clip(_PACE * (after - before) / (2 * sharpness), -1, 1), sharpness


def _robust_fit(
    jacobian: Floats, gaps: Floats, weights: Floats, variance: Floats, start: Floats
) -> Floats:
    """The least of Cauchy's loss, which gives up on gaps beyond four deviations."""
    width = 16 * variance
    weights = weights / (weights / width).sum()
    # A part that can slide or spin along itself stays where it is.
    spring = np.array([2e-6] * 8 + [3e-4] * 2)
    hessian = weights / (width + np.square(_times(start, jacobian) - gaps))
    curvature = np.einsum("in,jn->ij", jacobian * hessian, jacobian) + np.diag(spring)
    # In these coordinates the cost is nearly round, and a few steps settle it.
    axes = np.linalg.inv(np.linalg.cholesky(curvature)).T

    def cost(y: Floats) -> tuple[float, Floats]:
        x = start + axes @ y
        residual = _times(x, jacobian) - gaps
        loss = (weights * np.log1p(residual**2 / width)).sum() + (spring * x * x).sum()
        gradient = np.einsum("in,n->i", jacobian, weights * residual / (width + residual**2))
        return loss / 2, (gradient + spring * x) @ axes

    found = optimize.minimize(
        cost, np.zeros_like(start), jac=True, method="BFGS", options={"gtol": 5e-5, "maxiter": 8}
    )
    return np.asarray(start + axes @ found.x)


def _times(row: Floats, matrix: Floats) -> Floats:
    """Long sums go by `einsum`, since BLAS may round by its number of threads."""
    return np.asarray(np.einsum("i,in->n", row, matrix))
