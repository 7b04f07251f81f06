"""The image pyramid that the search works on, with the metal dimmed."""

from dataclasses import dataclass

import numpy as np

from mpf_gpu.core import Array, Floats
from mpf_gpu.operators.filters import binomial_blur, dilate, halve
from mpf_gpu.registration.coarse import CoarseVolume
from mpf_gpu.registration.field import Field, Singles, coarser, sample_offsets
from mpf_gpu.registration.transforms import advance, apply_transform, jacobian

_POINTS_AT_ONCE = 30_000
_LANDMARKS = 24


@dataclass(frozen=True, eq=False)
class Layer:
    """An image at one scale, and from 0 to 1 how far each voxel is to be trusted."""

    image: Field
    weight: Field


class Pyramid:
    """A coarse volume at a half and a quarter of its size.

    Attributes:
        outline: The part's rough shape, which guides a pose from far off.
        detail: Its edges and small features, free of slow shading.
        material: From 0 in the air to 1 in the part.
        centre, axes, volume_mm3: Of the material. The axes are the columns of a rotation.
        is_blank: Whether there is nothing to go by.
        landmarks: The clearest blobs and corners, `[xyz, n]`, and 1 if bright or -1 if dark.
    """

    def __init__(self, volume: CoarseVolume) -> None:
        grid, seen = volume.seen.grid, volume.seen.values
        shown = compress(halve(volume.value.values))
        near = binomial_blur(shown)
        band = near - binomial_blur(near, 3)
        # Dense things throw the streaks, but are never lost in them.
        streaks = volume.streaks.values / np.maximum(halve(volume.value.values), 1)
        weight = seen * binomial_blur(seen) ** 4 / (1 + np.square(streaks / np.float32(1.2)))
        self.detail = Layer(Field(band, grid), Field(weight, grid))
        rough = coarser(grid)
        self.outline = Layer(
            Field(binomial_blur(halve(shown), 2), rough),
            Field(binomial_blur(halve(seen)) ** 4, rough),
        )
        material = np.clip(2 * near - 0.5, 0, 1) * seen
        offsets = np.flatnonzero(material)
        points, mass = self.detail.image.points(offsets), material.ravel()[offsets]
        self.volume_mm3 = float(mass.sum()) * grid.voxel_mm**3
        self.material = Field(material, grid)
        self.centre, self.axes = moments(points, mass)
        self.is_blank = offsets.size < 8 or not all(
            (layer.image.steepness() * layer.weight.values).any()
            for layer in (self.outline, self.detail)
        )
        self.landmarks = _landmarks(self.detail, streaks)


def compress(values: Singles) -> Singles:
    """Map values linearly from air to the matrix, then slowly, and to one level for metal."""
    result = np.log(np.clip(values, 1, 6))
    result *= np.float32(0.7)
    result += np.clip(values, 0, 1)
    return result


def moments(points: Singles, mass: Singles) -> tuple[Floats, Floats]:
    """Return the centre of mass, and the principal axes as the columns of a rotation."""
    shares = mass.astype(np.float64) / max(float(mass.sum()), 1e-30)
    centre = (points * shares).sum(axis=1)
    arms = points - centre[:, None]
    axes = np.linalg.eigh(np.einsum("in,jn->ij", arms * shares, arms))[1]
    return centre, axes * np.sign(np.linalg.det(axes))


class Probe:
    """Points of one layer, which many transforms at once lay on another."""

    def __init__(
        self, layer: Layer, count: int, centre: Floats, marks: Singles | None = None
    ) -> None:
        image = layer.image
        steepness = image.steepness()
        worth = np.square(steepness) * layer.weight.values
        offsets = sample_offsets(worth, count)
        if marks is not None and marks.size:
            # On a round body, only a few small features fix the spin.
            near = np.zeros(worth.shape, bool)
            near.ravel()[image.offsets(marks)] = True
            offsets = np.concatenate([offsets, sample_offsets(worth * dilate(near, 2), count // 3)])
        self.points, self.values = image.points(offsets), image.values.ravel()[offsets]
        self.centre, self.voxel_mm = centre, image.grid.voxel_mm
        arms, slopes = self.points - centre[:, None], image.slopes(offsets)
        self.radius_mm = float(np.sqrt(np.square(arms).sum() / max(offsets.size, 1))) or 1.0
        self.jacobian = jacobian(self.points, slopes, centre, self.radius_mm)[:6].astype(np.float32)
        self.products = (self.jacobian[:, None] * self.jacobian).reshape(36, -1)
        self.outlier = np.float32(np.median(steepness.ravel()[offsets]) if offsets.size else 1)

    def descend(self, other: Layer, transforms: Floats, steps: int, late: bool = False) -> Floats:
        """Take robust Gauss-Newton steps with the Jacobian of this side, which never changes."""
        batches = np.array_split(
            transforms, len(transforms) * len(self.values) // _POINTS_AT_ONCE + 1
        )
        for k, batch in enumerate(batches):
            for _ in range(steps):
                batch = self._step(other, batch, late)
            batches[k] = batch
        return np.concatenate(batches)

    def misfit(self, other: Layer, transforms: Floats) -> Floats:
        """Return a misfit from 0 to 1. What the other scan did not see counts as half wrong."""
        there = apply_transform(transforms, self.points)
        wrong = np.square((other.image.at(there) - self.values) / self.outlier)
        wrong = 0.5 + other.weight.nearest(there) * (wrong / (1 + wrong) - 0.5)
        return np.asarray(wrong.mean(axis=-1), np.float64)

    def _step(self, other: Layer, transforms: Floats, late: bool) -> Floats:
        there = apply_transform(transforms, self.points)
        residual = other.image.at(there) - self.values
        # Near the end, what does not fit is a fixture, and must lose its weight.
        spread = 1 + np.square(residual / (self.outlier * (1 if late else 2)))
        weights = other.weight.nearest(there) / (np.square(spread) if late else spread)
        curvature = np.einsum("cn,kn->ck", weights, self.products).reshape(-1, 6, 6)
        trace = np.trace(curvature, axis1=1, axis2=2)[:, None, None]
        damping = (1e-4 if late else 1e-3) * trace + 1e-20
        gradient = np.einsum("cn,kn->ck", weights * residual, self.jacobian)
        step = -np.linalg.solve(curvature + damping * np.eye(6), gradient[..., None])[..., 0]
        step /= np.maximum(np.linalg.norm(step, axis=1, keepdims=True) / (2 * self.voxel_mm), 1)
        return advance(transforms, step, self.centre, self.radius_mm)


def _landmarks(layer: Layer, streaks: Array) -> tuple[Singles, Singles]:
    """Return peaks and pits, ranked by their weakest curvature, which no ridge or streak has."""
    image = layer.image
    band = image.values
    size = np.abs(band)
    peaks = (size >= dilate(size, corners=True)) & (size > 0.02) & (layer.weight.values > 0)
    inner = np.zeros_like(peaks)
    inner[1:-1, 1:-1, 1:-1] = True
    offsets = np.flatnonzero(peaks & inner)
    flat, (_, rows, cols) = band.ravel(), band.shape
    signs, steps = np.sign(flat[offsets]), np.array([1, cols, rows * cols])
    at = offsets[:, None, None]
    both, across = steps[:, None] + steps, steps[:, None] - steps
    np.fill_diagonal(both, steps)
    hessian = flat[at + both] + flat[at - both] - flat[at + across] - flat[at - across]
    hessian *= (0.25 + 0.75 * np.eye(3)) * -signs[:, None, None]
    weakest = np.linalg.eigvalsh(hessian)[:, 0]
    clarity = weakest * layer.weight.values.ravel()[offsets] / (0.2 + streaks.ravel()[offsets])
    best = np.argsort(-clarity, kind="stable")[:_LANDMARKS]
    best = best[weakest[best] > 0.003]
    gradient = image.slopes(offsets[best]).T * signs[best, None] * image.grid.voxel_mm
    shift = np.clip(np.linalg.solve(hessian[best], gradient[..., None])[..., 0], -1, 1)
    return image.points(offsets[best]) + shift.T * np.float32(image.grid.voxel_mm), signs[best]
