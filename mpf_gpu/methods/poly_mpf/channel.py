"""One unknown volume under accelerated proximal gradient steps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mpf_gpu.backends import Backend
from mpf_gpu.backends.chunks import map_slices, small_slices
from mpf_gpu.core import Array
from mpf_gpu.methods.poly_mpf.fields import Field, Region
from mpf_gpu.methods.poly_mpf.tuning import Tuning
from mpf_gpu.operators.filters import binomial_blur, dilate
from mpf_gpu.operators.sampling import sample

# No voxel steps further than this many times a typical one, however few rays see it.
_LONGEST_STEP = 300
# Where more rays meet, the gradient is noisier, and the prior must hold there too.
_TYPICAL_PERCENT = 80
# The prior eases no further below this share of the typical Aᵀw.
_LEAST_MEAN = 0.05
# What is left of the steps after they have overshot.
_BACKOFF = 0.7


@dataclass(frozen=True, eq=False)
class Curvature:
    """The sums, over the scans, that set a volume's step sizes.

    Attributes:
        peak: The misfit's curvature along the best-measured directions, which limits the step.
        mean: Aᵀw, to which the variance of the gradient is proportional.
    """

    peak: Array
    mean: Array

    @classmethod
    def of_scan(cls, backend: Backend, gain: float, first: Array, second: Array) -> "Curvature":
        """Take a scan's Aᵀw and Aᵀw². Their ratio is near the highest w of a voxel's rays."""
        least = 1e-3 * float(first.mean()) + 1e-30
        return cls(gain * second / backend.xp.maximum(first, least), first)

    def __add__(self, other: "Curvature") -> "Curvature":
        return Curvature(self.peak + other.peak, self.mean + other.mean)


class Channel:
    """Minimises the misfit plus total variation, over volumes that are nowhere negative.

    Attributes:
        shrinkage: About what the prior takes off a flat region's contrast, in 1/mm.
        boost: A factor on the prior's `weight`.
    """

    def __init__(
        self,
        backend: Backend,
        start: Field,
        region: Region,
        curvature: Curvature,
        typical: Array,
        strength: float,
        tuning: Tuning,
    ) -> None:
        """`typical` marks the voxels whose noise sets the prior's weight."""
        xp, self._backend, self._tuning, self.grid = backend.xp, backend, tuning, region.grid
        peak, mean = _typical(backend, [curvature.peak, curvature.mean], typical, region.mask)
        steepest = xp.maximum(curvature.peak, binomial_blur(curvature.peak))
        self._steps = region.mask / xp.maximum(steepest, peak / _LONGEST_STEP)
        self._steps *= tuning.step_size
        self.weight = strength * (mean / region.grid.voxel_mm) ** 0.5
        self.shrinkage = self.weight / peak
        self._knee = tuning.knee * self.shrinkage
        self.values, self._move = start.values, xp.zeros_like(start.values)
        self._flux = xp.zeros((3, *region.grid.shape), np.float32)
        self._energy = float("inf")
        self._factors: Array | None = None
        self._typical_mean, self.boost = mean, 1.0

    def shape_prior(self, mean: Array, adaptation: float, beside_metal: Array) -> None:
        """Ease the prior where Aᵀw, `mean`, is low, and tighten it in `beside_metal`."""
        xp, tuning = self._backend.xp, self._tuning
        factors = xp.clip(mean / np.float32(self._typical_mean), _LEAST_MEAN, 1) ** adaptation
        factors[dilate(beside_metal)] = tuning.beside_metal**0.5
        factors[beside_metal] = tuning.beside_metal
        # The prior's kernel takes the longer steps, and the gradient is scaled back by as much.
        self._factors = factors.astype(np.float16)
        self._steps *= self._factors

    def hold_rim(self) -> None:
        """Let the prior see the zeros around the region, so that no step can hide at its edge."""
        rim = dilate(self._steps > 0) & (self._steps == 0)
        self._steps[rim] = 1e-6 * float(self._steps.max()) / _LONGEST_STEP

    def slow_down(self, factor: float, voxels: Array | None = None) -> None:
        """Multiply the steps by `factor`, everywhere or in the boolean volume `voxels`."""
        self._steps *= factor if voxels is None else 1 + voxels * np.float32(factor - 1)

    def look_ahead(self, momentum: float) -> Array:
        """Return the point at which the next gradient is wanted."""
        self._noisy = self.values
        self._ahead = self._move * np.float32(momentum)
        self._ahead += self.values
        return self._ahead

    def step(self, gradient: Array, denoise: Callable[[Array], Array] | None = None) -> float:
        """Step from the last `look_ahead`, and return the sum of the squared changes.

        `gradient` is overwritten. `denoise` stands in for total variation.
        """
        backend, noisy = self._backend, gradient
        noisy *= self._steps
        if self._factors is not None:
            noisy /= self._factors
        backend.xp.subtract(self._ahead, noisy, out=noisy)
        del self._ahead
        if denoise is None:
            sweeps = self._tuning.sweeps
            new = backend.shrink_variation(
                noisy, self._steps, self._flux, self.weight * self.boost, self._knee, sweeps
            )
        else:
            new = backend.xp.maximum(denoise(noisy), 0) * (self._steps > 0)
        with backend.step():
            change, energy, along = self._record_move(new)
        # A move that undoes the last one and is no smaller shows that the steps are too long.
        if energy > self._energy and along < -0.5 * (energy * self._energy) ** 0.5:
            self.slow_down(_BACKOFF)
            self._move[...] = 0
            energy = float("inf")
        self.values, self._noisy, self._energy = new, noisy, energy
        return change

    def give_back(self, share: float) -> None:
        """Undo `share` of what the prior did in the last step."""
        for some in small_slices(self._backend, self.values.shape):
            values = self.values[some]
            values += share * (self._noisy[some] - values) * (values > 0)
            self._backend.xp.maximum(values, 0, out=values)

    def rescale(self, factor: float) -> None:
        """Change the unit of the grey values."""
        self.values *= factor
        self._move *= factor

    def _record_move(self, new: Array) -> list[float]:
        """Store the move to `new`. Return its square, and two products in the steps' metric."""

        def record(some: slice) -> Array:
            move = new[some] - self.values[some]
            scaled = move / (self._steps[some] + 1e-30)
            scaled *= self._steps[some] > 0
            sums = [
                (a * b).sum() for a, b in ((move, move), (move, scaled), (scaled, self._move[some]))
            ]
            self._move[some] = move
            return xp.stack(sums)

        xp = self._backend.xp
        sums = self._backend.to_host(xp.stack(map_slices(self._backend, record, new.shape)))
        return [float(value) for value in sums.sum(axis=0, dtype=np.float64)]


def _typical(backend: Backend, arrays: Sequence[Array], where: Array, mask: Array) -> list[float]:
    """Return each array's typical value over `where`, or over `mask` if none of that was seen."""
    values = [sample(backend, array) for array in arrays]
    for chosen in (where, mask):
        if (kept := (sample(backend, chosen) > 0) & (values[0] > 0) & (values[1] > 0)).any():
            return [float(np.percentile(some[kept], _TYPICAL_PERCENT)) for some in values]
    return [max(float(array.max()), 1.0) for array in arrays]
