"""Find the line on the detector about which one stack of images mirrors another."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from mpf_gpu.core import Array, Floats

WIDEST_ROLL_DEG = 6.0
_BLUR_PX = 1.5
_SEARCH_PX = 160
_SETTLED_PX = 0.005
_MOST_STEPS = 12
# Parallax is systematic, so it is allowed many times its usual size.
_FREE_DRIFT = 10.0
_ROUND = 0.08


@dataclass(frozen=True)
class Axis:
    """The shadow of the axis of rotation: through (`row`, `col`), and turned by `roll_deg`."""

    row: float
    col: float
    roll_deg: float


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
        """Blur sharp images into pairs."""
        if measured is None:
            measured = np.ones_like(images[:, :, 0])
        smooth = ndimage.gaussian_filter(images, _BLUR_PX, mode="nearest", truncate=3, axes=(2, 3))
        return cls(smooth, _inner(measured), parallax)

    def transposed(self) -> "Pairs":
        """Swap rows and columns. Every column must hold data."""
        images = np.ascontiguousarray(self.images.swapaxes(2, 3))
        return Pairs(images, _inner(np.ones_like(images[:, :, 0])), self.parallax)

    def coarser(self, factor: int) -> "Pairs":
        """Keep every `factor`-th pixel each way, from pixel `factor // 2` on."""
        kept = slice(factor // 2, None, factor)
        images = ndimage.uniform_filter(self.images, factor | 1, axes=(2, 3))[..., kept, kept]
        return Pairs.of(images, self.measured[..., kept], self.parallax)


@dataclass(frozen=True)
class Fit:
    """An axis, its standard errors, and how alike the two sides are about it, from -1 to 1."""

    axis: Axis
    col_error: float
    roll_error: float
    correlation: float


def locate(pairs: Pairs, row: float, roll_deg: float | None = None) -> Fit:
    """Find where the axis crosses `row`, anywhere on the detector. A given roll is held."""
    rows, cols = pairs.images.shape[2:]
    factor = min(math.ceil(cols / _SEARCH_PX), rows // 2)
    if factor == 1:
        start = _search(pairs, row, roll_deg)
    else:
        coarse = locate(pairs.coarser(factor), (row - factor // 2) / factor, roll_deg).axis
        start = Axis(row, coarse.col * factor + factor // 2, coarse.roll_deg)
    return _refine(pairs, start, hold_roll=roll_deg is not None)


def _search(pairs: Pairs, row: float, roll_deg: float | None) -> Axis:
    """Return the best axis among all columns and all small rolls, to half a pixel."""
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
    count = math.ceil(math.radians(WIDEST_ROLL_DEG) * rows / 3)
    rolls = np.linspace(-WIDEST_ROLL_DEG, WIDEST_ROLL_DEG, 2 * count + 1)
    rolls = rolls if roll_deg is None else np.array([roll_deg])
    shifts = 2 * np.outer(np.tan(np.radians(rolls)), np.arange(rows) - row)
    angles = (2 * np.pi * shifts[..., None] * fft.rfftfreq(size)).astype(np.float32)
    shears = np.cos(angles) + 1j * np.sin(angles)
    agreement, overlap = (
        fft.irfft((shears * x).sum(axis=1), size)[:, : 2 * cols - 1] for x in (agreement, overlap)
    )
    score = agreement / (overlap + 0.05 * overlap.max() + 1e-30)
    best, twice = np.unravel_index(score.argmax(), score.shape)
    return Axis(row, float(twice) / 2, float(rolls[best]))


def _refine(pairs: Pairs, axis: Axis, hold_roll: bool) -> Fit:
    """Refine the axis by Gauss-Newton steps, weighted to the places where the sides agree."""
    free = slice(1 if hold_roll else 2)
    step, errors = np.zeros((2, 2))
    px_per_deg = math.radians(max(pairs.images.shape[2:]) / 2)
    for _ in range(_MOST_STEPS):
        first, second, seen, v, u = mirrored(pairs, axis)
        # Slopes are compared, since the level in air is seldom even.
        misfit, both = across(first - second), across(first + second)
        shift, rise = across(both), _along(both)
        turn = np.float32(np.pi / 180) * (v * shift - u * rise - _along(first + second))
        drift = rise * (pairs.parallax * v)
        weights = seen * _inverse_variance(misfit, both, drift)
        jacobian = np.stack([shift, turn][free])
        weighted = jacobian * weights
        if pairs.parallax:
            weighted = _blind_to(_FREE_DRIFT * drift, weighted, weights)
        normal = np.einsum("aijk,bijk->ab", weighted, jacobian).astype(np.float64)
        if not np.linalg.det(normal) > 1e-9 * np.abs(np.diag(normal)).prod():
            return Fit(axis, math.inf, math.inf, 0.0)
        gradients = np.linalg.solve(normal, _tile_sums(weighted * misfit))
        step[free] = -gradients.sum(axis=1)
        # A lone side meets each of its pixels twice.
        errors[free] = np.sqrt((gradients**2).sum(axis=1) * 2 / len(pairs.images))
        moved_px = abs(step[0]) + abs(step[1]) * px_per_deg
        step /= max(moved_px / 2, 1)
        axis = Axis(axis.row, float(axis.col + step[0]), float(axis.roll_deg + step[1]))
        if moved_px < max(_SETTLED_PX, (errors[0] + errors[1] * px_per_deg) / 10):
            break
    if not hold_roll and _is_round(weights, shift, turn, v):
        errors[1] = math.inf
    alike, unlike = (float((seen * x**2).sum()) for x in (both, misfit))
    return Fit(axis, float(errors[0]), float(errors[1]), (alike - unlike) / (alike + unlike))


def _blind_to(drift: Array, weighted: Array, weights: Array) -> Array:
    """Return `weighted`, less what a local move along the axis could explain as well."""
    return weighted - weights * drift * _local(
        _local(weighted * drift) / (_local(weights * drift**2) + 1)
    )


def _is_round(weights: Array, shift: Array, turn: Array, v: Array) -> bool:
    """Tell whether the roll is undetermined, as a ball's is: every diameter mirrors it."""

    def beyond_a_shift(change: Array) -> float:
        change = change - shift * ((weights * change * shift).sum() / (weights * shift**2).sum())
        return float((weights * change**2).sum())

    return beyond_a_shift(turn) < _ROUND * beyond_a_shift(math.radians(1) * v * shift)


def mirrored(pairs: Pairs, axis: Axis) -> tuple[Array, Array, Array, Array, Array]:
    """Return both sides derotated, the second flipped; where both hold data; and v and u."""
    rows, cols = pairs.images.shape[2:]
    cos, sin = math.cos(math.radians(axis.roll_deg)), math.sin(math.radians(axis.roll_deg))
    reach = max(int(min(axis.col, cols - 1 - axis.col)), 0)
    u = np.arange(-reach, reach + 1, dtype=np.float32)
    v = np.arange(0, rows, 2, dtype=np.float32)[:, None] - np.float32(axis.row)
    row, col = float(axis.row) + v * cos - u * sin, float(axis.col) + u * cos + v * sin
    margin = min(2, rows // 8)
    inside = (row >= margin - 0.01) & (row <= rows - 0.99 - margin)
    images = _bilinear(pairs.images, row, col)
    seen = pairs.measured[:, :, np.clip(np.rint(col).astype(np.intp), 0, cols - 1)] * inside
    return images[0], images[-1][..., ::-1], seen[0] * seen[-1][..., ::-1], v, u


def _inner(measured: Array) -> Array:
    """Erode `measured`, since near an edge the blur invents data with no mirror image."""
    return ndimage.minimum_filter1d(measured.astype(np.float32), 5, mode="constant")


def _bilinear(images: Array, row: Array, col: Array) -> Array:
    rows, cols = images.shape[-2:]
    row, col = np.clip(row, 0, rows - 1.001), np.clip(col, 0, cols - 1.001)
    corner = row.astype(np.intp) * cols + col.astype(np.intp)
    flat, down, right = images.reshape(*images.shape[:-2], -1), row % 1, col % 1
    a, b, c, d = (flat.take(corner + k, axis=-1) for k in (0, 1, cols, cols + 1))
    top, bottom = a + (b - a) * right, c + (d - c) * right
    return top + (bottom - top) * down


def across(images: Array) -> Array:
    """Return each pixel's slope along u, and 0 at the ends."""
    slope = np.zeros_like(images)
    slope[..., 1:-1] = (images[..., 2:] - images[..., :-2]) / 2
    return slope


def _along(images: Array) -> Array:
    """Return each pixel's slope along v, on a lattice that takes every other row."""
    return across(images.swapaxes(1, 2)).swapaxes(1, 2) / 2


def _inverse_variance(misfit: Array, both: Array, drift: Array) -> Array:
    """Return the inverse of the misfit's expected local variance, and 0 on mere noise."""
    unlike, alike, shifted = _local(np.stack([misfit, both, drift]) ** 2)
    tiny = 1e-7 * alike.mean() + 1e-30
    share = np.clip(1 - 3 * unlike / (alike + tiny), 0, 1)
    floor = (share * unlike).sum() / (share.sum() + 1e-30)
    return share / (unlike + shifted + floor + 1e-3 * alike + tiny)


def _local(images: Array) -> Array:
    return ndimage.uniform_filter(images, (3, 7), axes=(-2, -1))


def _tile_sums(values: Array) -> Floats:
    """Return sums as `[parameter, tile]`, whose scatter gives the standard errors."""
    sums = values.sum(axis=1, dtype=np.float64)
    for axis, size in ((1, 4), (2, 12)):
        count = sums.shape[axis]
        sums = np.add.reduceat(sums, np.arange(0, count, max(size, count // 12)), axis)
    return np.asarray(sums.reshape(len(sums), -1))
