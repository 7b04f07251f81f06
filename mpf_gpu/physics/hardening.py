"""Beam hardening, fitted to the projections of a prior image. The fits run on the host."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np
from scipy.optimize import lsq_linear

from mpf_gpu.core import Array, Floats

# A beam that has come through this line integral has little left to harden.
_HARDENED = 6.0
# No tube bends a line integral by more than this, so a larger fit is the prior's fault.
_MAX_COEFFICIENT = 0.3
_FEWEST_RAYS = 200


@dataclass(frozen=True)
class MatrixHardening:
    """Turns a measured line integral y into `gain` (y + `coefficient` y² / (1 + y / 6))."""

    gain: float = 1.0
    coefficient: float = 0.0

    def __call__(self, y: Array) -> Array:
        return y * (
            self.gain + (self.gain * self.coefficient * _HARDENED) * _saturated(y, _HARDENED)
        )


def fit_matrix(measured: Floats, prior: Floats) -> MatrixHardening:
    """From rays that miss the metal: what was measured, and the prior image's line integrals."""
    through = prior > 0.05 * prior.max(initial=0)
    y, prior = measured[through], prior[through]
    if len(y) < _FEWEST_RAYS or y.sum() <= 0:
        return MatrixHardening()
    terms = np.column_stack([y, y * _HARDENED * _saturated(y, _HARDENED)])
    linear, square = _fit(terms, prior, np.ones_like(y), [0.0, 0.0])
    coefficient = float(square / linear) if square < _MAX_COEFFICIENT * linear else 0.0
    return MatrixHardening(
        float(prior.sum() / MatrixHardening(1.0, coefficient)(y).sum()), coefficient
    )


@dataclass(frozen=True, eq=False)
class MetalRays:
    """One value for each of some rays through metal.

    Attributes:
        paths: For each kind of metal, the line integral that it would add without hardening.
        matrix: That of the prior image.
        slope: How much the metal's changes from one pixel to the next.
    """

    paths: Sequence[Array]
    matrix: Array
    slope: Array


def fit_metal(rays: MetalRays, excess: Floats, weights: Floats) -> list[float]:
    """The coefficients with which `metal_excess` best gives what was measured beyond the prior."""
    terms = list(_terms(rays))
    if len(excess) < _FEWEST_RAYS:
        # Too few for a curve: the metal counts as it was seen.
        return [1.0] * len(rays.paths) + [0.0] * (len(terms) - len(rays.paths))
    return list(_fit(np.column_stack(terms), excess, weights, [-np.inf] * len(terms)).tolist())


def fit_cavities(
    rays: MetalRays, excess: Floats, weights: Floats, cavities: Sequence[Floats]
) -> Floats:
    """The attenuation that the prior lacks in each pocket, given the rays' paths through them.

    A free curve would take an empty can for a full one with thinner walls, so this one is held to
    what physics allows.
    """
    if len(excess) < _FEWEST_RAYS:
        return np.zeros(len(cavities))
    terms = list(_terms(rays))[:-1]
    least = [0.0] * len(terms) + [-np.inf] * len(cavities)
    return _fit(np.column_stack([*terms, *cavities]), excess, weights, least, 1)[len(terms) :]


def metal_excess(rays: MetalRays, coefficients: Sequence[float]) -> Array:
    """What the metal adds to each ray."""
    return reduce(add, (c * term for c, term in zip(coefficients, _terms(rays), strict=True)))


def _terms(rays: MetalRays) -> Iterator[Array]:
    """Curves that level off, unlike powers, so that a ray beyond those fitted stays sane.

    Physics gives each but the last a coefficient that is not negative.
    """
    yield from rays.paths
    path = reduce(add, rays.paths)
    if len(rays.paths) > 1:
        yield from (_saturated(one, knee) for one in rays.paths for knee in (0.5, 3.0))
    yield from (_saturated(path, knee) for knee in (0.1, 10.0))
    for knee in (0.5, 3.0):
        yield (curve := _saturated(path, knee))
        # Behind metal the host attenuates less, and the reverse.
        yield -curve * rays.matrix
    # A pixel that an edge crosses averages counts, not their logarithms.
    yield (edge := -rays.slope * _saturated(rays.slope, 1.0))
    yield edge * _saturated(path, 1.0)


def _saturated(path: Array, knee: float) -> Array:
    return path / (knee + abs(path))


def _fit(
    terms: Floats, values: Floats, weights: Floats, least: list[float], rounds: int = 3
) -> Floats:
    """Weighted least squares with lower bounds, in which outliers count for less each round."""
    root, weight = np.sqrt(weights), np.ones_like(weights)
    terms, values = terms * root[:, None], values * root
    for _ in range(rounds):
        # Unlike a threaded BLAS, einsum gives the same bits on any number of cores.
        trusted = np.ascontiguousarray((terms * weight[:, None]).T)
        gram = np.einsum("ik,jk->ij", trusted, np.ascontiguousarray(terms.T))
        scale = np.sqrt(np.diag(gram)) + 1e-30
        lower = np.linalg.cholesky(gram / np.outer(scale, scale) + 1e-7 * np.eye(len(gram)))
        target = np.linalg.solve(lower, np.einsum("ik,k->i", trusted, values) / scale)
        size = np.linalg.norm(target) + 1e-30
        coefficients = lsq_linear(lower.T, target / size, (least, np.inf), "bvls").x * size / scale
        misfit = np.abs(values - np.einsum("kj,j->k", terms, coefficients))
        weight = 1 / (1 + (misfit / (3 * np.median(misfit) + 1e-30)) ** 2)
    return np.asarray(coefficients, np.float64)
