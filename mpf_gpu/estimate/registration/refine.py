"""The last fraction of a voxel, from the edges that streaks have not spoiled.

An edge lies where the profile across it is steepest, a place that no gain, offset, blur or even
slope can move. Each edge of one scan is sought along its normal in the other, and the pose closes
the gaps. Edges count for less where metal may have spoiled them, or their neighbours disagree.
"""

import numpy as np
from scipy import optimize
from scipy.spatial.transform import Rotation

from mpf_gpu.estimate.registration.field import (
    Field,
    Singles,
    chained,
    doubled,
    drawn,
    moved,
    turning,
)
from mpf_gpu.estimate.registration.look import Look
from mpf_gpu.estimate.registration.wedge import alike
from mpf_gpu.geometry.checks import Floats

_BLOCK = 5
# In units of the host: the faintest slope a voxel that is an edge, and the most that one is worth.
_FAINT, _STEEP = 0.06, 0.3
_ROUNDS, _SETTLED_VOXELS = 8, 0.03
P = dict(
    n=20000,
    d=30,
    h=1,
    lin=0,
    floor=0.03,
    ks=0.003,
    kd=0.003,
    kr=0.1,
    km=0.3,
    c=2.5,
    prior=1e-3,
    mw=1,
    block=5,
)


def refined(fixed: Look, moving: Look, move: Floats) -> Floats:
    """The best move within about a voxel of `move`."""
    fixed, moving = alike(fixed, moving, move)
    edges = _Edges(fixed)
    for _ in range(_ROUNDS if edges.blocks.size else 0):
        step = edges.step(moving, move)
        turn = Rotation.from_rotvec(step[:3] / edges.radius_mm).as_matrix()
        move = chained(move, turning(turn, edges.centre, edges.centre + step[3:]))
        if np.abs(step).max() < _SETTLED_VOXELS * edges.voxel_mm:
            break
    return move


class _Edges:
    """Points on the edges of one look, with their normals."""

    def __init__(self, look: Look) -> None:
        value, grid = look.value, look.value.grid
        self.voxel_mm, self.centre = grid.voxel_mm, np.array(grid.centre_mm)
        self.radius_mm = max(grid.shape) * grid.voxel_mm / 2
        worth = np.minimum(value.steepness(), np.float32(_STEEP)) - np.float32(_FAINT)
        worth *= doubled(look.seen.values / (1 + np.square(look.doubt.values / P["d"])))
        offsets = drawn(worth, P["n"])
        points, slopes = value.points(offsets), value.slopes(offsets)
        normals = slopes / np.maximum(np.linalg.norm(slopes, axis=0), 1e-20)
        place, sharpness = _locate(value, points, normals)
        kept = np.flatnonzero((np.abs(place) < 0.7) & (sharpness > 0.015))
        self.normals = normals[:, kept]
        self.points = points[:, kept] + self.normals * place[kept] * np.float32(grid.voxel_mm)
        self.place, self.sharpness = _locate(value, self.points, self.normals)
        self.sharpness = np.maximum(self.sharpness, 1e-3)
        self.doubts = look.doubt.near(self.points)
        self.dense = value.near(self.points) > 1.5
        blocks = np.array(np.unravel_index(offsets[kept], grid.shape)) // P["block"]
        flat = np.ravel_multi_index(tuple(blocks), grid.shape)
        self.blocks = np.unique(flat, return_inverse=True)[1]
        self.counts = np.bincount(self.blocks)[self.blocks]
        arms = (self.points - self.centre[:, None]) / self.radius_mm
        self.rigid = np.vstack([np.cross(arms, self.normals, axis=0), self.normals])

    def step(self, other: Look, move: Floats) -> Floats:
        """In mm: the turn, as an arc at `radius_mm`, and the shift that close the gaps."""
        there, normals = moved(move, self.points), move[:, :3].astype(np.float32) @ self.normals
        place, sharpness = _locate(other.value, there, normals)
        gaps = (place - self.place).astype(np.float64)
        weights = other.seen.near(there) * (sharpness > 0.008) * np.where(self.dense, P["mw"], 1)
        if not weights.any():
            return np.zeros(6)
        weaker = np.minimum(sharpness, self.sharpness)
        unlike = np.log(sharpness / self.sharpness)
        unlike -= np.median(unlike[weights > 0])
        doubt = np.square(self.doubts) + np.square(other.doubt.near(there))
        noise = (
            P["floor"] ** 2
            + (P["ks"] ** 2 + P["kd"] ** 2 * doubt) / weaker**2
            + P["kr"] ** 2 * self._block_sum(unlike**2) / self.counts
        )
        # Blur and hardening swell a shape, by an amount that varies with each scan's axis.
        swelling = [self.dense, ~self.dense, self.normals[2] ** 2, normals[2] ** 2]
        jacobian, solution = np.vstack([self.rigid, *swelling]), np.zeros(10)
        for _ in range(2):
            square = np.square(gaps - np.einsum("i,in->n", solution, jacobian))
            # A block of few points agrees by chance, so it starts from the usual misfit.
            misfit = (self._block_sum(square) + 6 * np.median(square)) / (self.counts + 1)
            solution = _robust_fit(jacobian, gaps, weights, noise + P["km"] * misfit, solution)
        return solution[:6] * self.voxel_mm

    def _block_sum(self, values: Floats | Singles) -> Floats:
        return np.asarray(np.bincount(self.blocks, values)[self.blocks], np.float64)


def _locate(value: Field, points: Singles, normals: Singles) -> tuple[Singles, Singles]:
    """How many voxels along each normal the rise is steepest, and how sharply it peaks there."""
    h = P["h"]
    along = (np.arange(4, dtype=np.float32)[:, None] - 1.5) * np.float32(h * value.grid.voxel_mm)
    profile = (value.at if P["lin"] else value.smoothly_at)(
        (points[:, None] + normals[:, None] * along).reshape(3, -1)
    )
    before, middle, after = np.diff(profile.reshape(4, -1), axis=0)
    sharpness = np.maximum(2 * middle - before - after, 1e-3)
    return np.clip(h * (after - before) / (2 * sharpness), -1, 1), sharpness


def _robust_fit(
    jacobian: Floats, gaps: Floats, weights: Floats, variance: Floats, start: Floats
) -> Floats:
    """Cauchy's loss. The sums are by `einsum`, since BLAS may split them by its threads."""
    width = P["c"] ** 2 * variance
    weights = weights / (weights / width).sum()
    # A part that can slide or spin along itself stays where it is.
    spring = np.array([1e-5] * 8 + [P["prior"]] * 2)

    def cost(x: Floats) -> tuple[float, Floats]:
        residual = np.einsum("i,in->n", x, jacobian) - gaps
        loss = (weights * np.log1p(residual**2 / width)).sum() + (spring * x * x).sum()
        pull = np.einsum("in,n->i", jacobian, weights * residual / (width + residual**2))
        return loss / 2, pull + spring * x

    residual = np.einsum("i,in->n", start, jacobian) - gaps
    curvature = np.einsum("in,jn->ij", jacobian * (weights / (width + residual**2)), jacobian)
    # In these coordinates the cost is nearly round, and a few steps settle it.
    shape = np.linalg.inv(np.linalg.cholesky(curvature + np.diag(spring))).T

    def rounded(y: Floats) -> tuple[float, Floats]:
        loss, slope = cost(start + shape @ y)
        return loss, slope @ shape

    found = optimize.minimize(
        rounded, np.zeros_like(start), jac=True, method="BFGS", options={"gtol": 2e-4, "maxiter": 8}
    )
    return np.asarray(start + shape @ found.x)
