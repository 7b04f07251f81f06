"""Find the line on the panel about which one stack of images mirrors another. All on the host."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from mpf_gpu.geometry import Array
from mpf_gpu.geometry.checks import Floats

_BLUR_PX = 1.5
_WIDEST_ROLL_DEG = 6.0
_SETTLED_PX = 0.005
_MOST_STEPS = 12


@dataclass(frozen=True)
class Axis:
    """The shadow of the axis of rotation: through (`row`, `col`), and turned by `roll_deg`."""

    row: float
    col: float
    roll_deg: float

    def scaled(self, factor: float) -> "Axis":
        """On a panel with `factor` times as many pixels each way."""
        row, col = ((x + 0.5) * factor - 0.5 for x in (self.row, self.col))
        return Axis(row, col, self.roll_deg)


@dataclass(frozen=True)
class Pairs:
    """Blurred images `[side, pair, row, col]`, whose two sides mirror each other.

    Attributes:
        measured: `[side, pair, col]`, 1 where an image holds data. A lone side mirrors itself.
        parallax: How far a feature may lie from its mirror image along the axis, as a share of
            its distance from the central row.
    """

    images: Array
    measured: Array
    parallax: float

    @classmethod
    def of(cls, images: Array, measured: Array | None = None, parallax: float = 0.0) -> "Pairs":
        """From sharp images."""
        if measured is None:
            measured = np.ones_like(images[:, :, 0])
        # Near an edge the blur has to invent data, which has no mirror image.
        inner = ndimage.minimum_filter1d(measured.astype(np.float32), 5, mode="constant")
        blurred = ndimage.gaussian_filter(images, _BLUR_PX, mode="nearest", truncate=3, axes=(2, 3))
        return cls(blurred, inner, parallax)


@dataclass(frozen=True)
class Fit:
    """An axis, the covariance of its (col, roll_deg), and how alike the two sides are, -1 to 1."""

    axis: Axis
    covariance: Floats
    likeness: float

    @property
    def errors(self) -> Floats:
        """The standard errors of the column and the roll."""
        return np.sqrt(np.diag(self.covariance))


def search(pairs: Pairs, row: float) -> Axis:
    """The best of all columns and all small rolls, to half a pixel."""
    rows, cols = pairs.images.shape[2:]
    slopes = np.gradient(pairs.images, axis=3) * pairs.measured[:, :, None]
    # The root keeps one strong edge from outvoting all the rest.
    slopes = np.sign(slopes) * np.sqrt(np.abs(slopes))
    size = fft.next_fast_len(2 * cols + rows // 4, real=True)
    signal, energy, seen = (
        fft.rfft(x, size) for x in (slopes, slopes**2, pairs.measured[:, :, None])
    )
    # A convolution of two rows peaks at twice the column about which they mirror each other.
    agreement = -2 * (signal[0] * signal[-1]).sum(axis=0)
    overlap = (energy[0] * seen[-1] + energy[-1] * seen[0]).sum(axis=0)
    count = math.ceil(math.radians(_WIDEST_ROLL_DEG) * rows / 3)
    rolls = np.linspace(-_WIDEST_ROLL_DEG, _WIDEST_ROLL_DEG, 2 * count + 1)
    shifts = 2 * np.outer(np.tan(np.radians(rolls)), np.arange(rows) - row)
    angles = (2 * np.pi * shifts[..., None] * fft.rfftfreq(size)).astype(np.float32)
    shears = np.cos(angles) + 1j * np.sin(angles)
    agreement, overlap = (
        fft.irfft((shears * x).sum(axis=1), size)[:, : 2 * cols - 1] for x in (agreement, overlap)
    )
    score = agreement / (overlap + 0.05 * overlap.max() + 1e-30)
    best, twice = np.unravel_index(score.argmax(), score.shape)
    return Axis(row, float(twice) / 2, float(rolls[best]))


def refine(pairs: Pairs, axis: Axis, *, hold_roll: bool = False) -> Fit:
    """The nearest best fit, by Gauss-Newton steps that heed the places where the sides agree."""
    free = slice(1 if hold_roll else 2)
    covariance = np.zeros((2, 2))
    px_per_deg = math.radians(max(pairs.images.shape[2:]) / 2)
    for _ in range(_MOST_STEPS):
        first, second, seen, v, u = mirrored(pairs, axis)
        if min(seen.shape[1:]) < 3 or not seen.any():
            return Fit(axis, np.diag([np.inf, np.inf]), 0.0)
        # Slopes are compared, since the level in air is seldom even.
        misfit, both = _across(first - second), _across(first + second)
        rise = _along(both)
        weights = seen * _trust(misfit, both, rise * (pairs.parallax * v))
        shift = _across(both)
        turn = np.float32(np.pi / 180) * (v * shift - u * rise - _along(first + second))
        jacobian = np.stack([shift, turn])[free]
        weighted = jacobian * weights
        normal = np.einsum("aijk,bijk->ab", weighted, jacobian).astype(np.float64)
        if not np.linalg.det(normal) > 1e-9 * np.prod(np.diag(normal)):
            return Fit(axis, np.diag([np.inf, np.inf]), 0.0)
        inverse = np.linalg.inv(normal)
        pulls = inverse @ _tile_sums(weighted * misfit)
        step = np.zeros(2)
        step[free] = -pulls.sum(axis=1)
        moved_px = abs(step[0]) + abs(step[1]) * px_per_deg
        step /= max(moved_px / 2, 1)
        axis = replace(axis, col=axis.col + step[0], roll_deg=axis.roll_deg + step[1])
        covariance[free, free] = pulls @ pulls.T * (2 if len(pairs.images) == 1 else 1)
        if moved_px < max(_SETTLED_PX, math.sqrt(covariance[0, 0]) / 10):
            break
    alike, unlike = (float((seen * np.abs(x)).sum()) ** 2 for x in (both, misfit))
    return Fit(axis, covariance, (alike - unlike) / (alike + unlike))


def mirrored(pairs: Pairs, axis: Axis) -> tuple[Array, Array, Array, Array, Array]:
    """Both sides on one upright lattice, the second flipped; where both hold data; its v and u."""
    rows, cols = pairs.images.shape[2:]
    cos, sin = math.cos(math.radians(axis.roll_deg)), math.sin(math.radians(axis.roll_deg))
    reach = max(int(min(axis.col, cols - 1 - axis.col)), 0)
    u = np.arange(-reach, reach + 1, dtype=np.float32)
    v = np.arange(0, rows, 1 + (rows > 24), dtype=np.float32)[:, None] - np.float32(axis.row)
    row, col = float(axis.row) + v * cos - u * sin, float(axis.col) + u * cos + v * sin
    margin = min(2, rows // 8)
    inside = (row >= margin - 0.01) & (row <= rows - 0.99 - margin)
    images = _bilinear(pairs.images, row, col)
    seen = pairs.measured[:, :, np.clip(np.rint(col).astype(np.intp), 0, cols - 1)] * inside
    return images[0], images[-1][..., ::-1], seen[0] * seen[-1][..., ::-1], v, u


def _bilinear(images: Array, row: Array, col: Array) -> Array:
    rows, cols = images.shape[-2:]
    row, col = np.clip(row, 0, rows - 1.001), np.clip(col, 0, cols - 1.001)
    corner = row.astype(np.intp) * cols + col.astype(np.intp)
    flat, down, right = images.reshape(*images.shape[:-2], -1), row % 1, col % 1
    a, b, c, d = (flat.take(corner + k, axis=-1) for k in (0, 1, cols, cols + 1))
    top, bottom = a + (b - a) * right, c + (d - c) * right
    return top + (bottom - top) * down


def _across(images: Array) -> Array:
    """The slope along u, for each pixel, and 0 at the ends."""
    slope = np.zeros_like(images)
    slope[..., 1:-1] = (images[..., 2:] - images[..., :-2]) / 2
    return slope


def _along(images: Array) -> Array:
    """The slope along v, for each pixel of a lattice that takes every other row."""
    return _across(images.swapaxes(1, 2)).swapaxes(1, 2) / 2


def _trust(misfit: Array, both: Array, parallax: Array) -> Array:
    """One over the variance that each place's misfit is expected to have; 0 on mere noise."""
    unlike, alike, shifted = ndimage.uniform_filter(
        np.stack([misfit, both, parallax]) ** 2, (3, 9), axes=(2, 3)
    )
    tiny = 1e-7 * alike.mean() + 1e-30
    share = np.clip(1 - 3 * unlike / (alike + tiny), 0, 1)
    floor = (share * unlike).sum() / (share.sum() + 1e-30)
    return share / (unlike + shifted + floor + 1e-3 * alike + tiny)


def _tile_sums(values: Array) -> Floats:
    """`[parameter, tile]`. Errors within a tile are alike, so the tiles' scatter is the doubt."""
    sums = values.sum(axis=1, dtype=np.float64)
    for axis, size in ((1, 4), (2, 12)):
        count = sums.shape[axis]
        sums = np.add.reduceat(sums, np.arange(0, count, max(size, count // 12)), axis)
    return np.asarray(sums.reshape(len(sums), -1))
