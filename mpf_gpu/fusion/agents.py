"""The agents of the consensus: one for each scan's data, and one for the prior."""

from collections.abc import Callable
from dataclasses import dataclass

from mpf_gpu.backends import Backend
from mpf_gpu.fusion.frame import Frame
from mpf_gpu.fusion.prox import Prox
from mpf_gpu.geometry import Array


@dataclass
class ScanAgent:
    """The conjugate proximal map, F(v) = T⁻¹ P(T v).

    With `move_change` it is v + T⁻¹(P(T v) - T v), which does not blur `v`.
    """

    backend: Backend
    prox: Prox
    frame: Frame
    support: Array | None
    steps: int
    move_change: bool

    def __call__(self, volume: Array) -> Array:
        target = moved = self.frame.to_own(self.backend, volume)
        if self.frame.private is not None:
            target = self.backend.xp.where(self.frame.private, self.prox.x, moved)
        x = self.prox(target, self.steps)
        if self.move_change:
            result = self.frame.to_common(self.backend, x - moved)
            result += volume
        else:
            result = self.frame.to_common(self.backend, x)
        if self.support is not None:
            result *= self.support
        return result


@dataclass
class Bm4dAgent:
    """Our BM4D, which searches for similar blocks only once in `refresh` calls."""

    backend: Backend
    sigma: float
    support: Array
    search: int
    refresh: int
    calls: int = 0
    matches: Array | None = None

    def __call__(self, volume: Array) -> Array:
        kept = self.matches if self.calls % self.refresh else None
        result, self.matches = self.backend.bm4d(volume, self.sigma, self.search, kept, True)
        self.calls += 1
        result *= self.support
        return result


@dataclass
class DenoiserAgent:
    """Any `denoise(volume, sigma)`."""

    denoise: Callable[[Array, float], Array]
    sigma: float
    support: Array

    def __call__(self, volume: Array) -> Array:
        return self.denoise(volume, self.sigma) * self.support
