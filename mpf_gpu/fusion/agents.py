"""The agents of the consensus: one for each scan's data, and one for the prior."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from mpf_gpu.backends import Backend
from mpf_gpu.core import Array
from mpf_gpu.fusion.consensus import Agent
from mpf_gpu.fusion.data_term import DataTerm
from mpf_gpu.fusion.prox import MakePair, Prox
from mpf_gpu.fusion.scan_grid import ScanGrid


@dataclass
class ScanAgent:
    """The conjugate proximal map, F(v) = T⁻¹ P(T v).

    With `move_change` it is v + T⁻¹(P(T v) - T v), which does not blur `v`.
    """

    backend: Backend
    prox: Prox
    scan_grid: ScanGrid
    support: Array | None
    steps: int
    move_change: bool

    def __call__(self, volume: Array) -> Array:
        with self.backend.step():
            return self._map(volume)

    def _map(self, volume: Array) -> Array:
        target = moved = self.scan_grid.to_scan(self.backend, volume)
        if self.scan_grid.fixture_mask is not None:
            target = self.backend.xp.where(self.scan_grid.fixture_mask, self.prox.x, moved)
        x = self.prox(target, self.steps)
        if self.scan_grid.fixture_mask is not None:
            # It must agree with the others there, or its input would drift without end.
            x = self.backend.xp.where(self.scan_grid.fixture_mask, moved, x)
        if self.move_change:
            result = self.scan_grid.to_common(self.backend, x - moved)
            result += volume
        else:
            result = self.scan_grid.to_common(self.backend, x)
        if self.support is not None:
            result *= self.support
        return result

    def state(self) -> dict[str, Array]:
        """Return all that calls change, in NumPy and in a layout that any device reads."""
        prox = self.prox
        residual = prox.pair.unpack(prox.residual, copy=False)
        arrays = {"x": prox.x, "pull": prox.data_gradient, "residual": residual}
        return {name: self.backend.to_host(array) for name, array in arrays.items()}

    def restore(self, state: Mapping[str, Array]) -> None:
        """Go back to a `state`."""
        prox, here = self.prox, self.backend.asarray
        prox.x[...], prox.data_gradient[...] = here(state["x"]), here(state["pull"])
        prox.residual[...] = prox.pair.pack(here(state["residual"]), copy=False)


def scan_agent(
    backend: Backend,
    term: DataTerm,
    start: Array,
    support: Array | None,
    sigma: float,
    steps: int,
    move_change: bool = False,
    projector: MakePair | None = None,
) -> ScanAgent:
    """Return the agent of one scan, warm-started at `start` on the common grid."""
    start = term.scan_grid.to_scan(backend, start)
    prox = Prox(backend, term, start, sigma, projector)
    return ScanAgent(backend, prox, term.scan_grid, support, steps, move_change)


@dataclass
class Bm4dAgent:
    """Our BM4D, which searches for similar blocks only once in `refresh` calls."""

    backend: Backend
    sigma: float
    support: Array
    search: int
    refresh: int
    constraint: Agent | None = None
    calls: int = 0
    matches: Array | None = None

    def __call__(self, volume: Array) -> Array:
        kept = self.matches if self.calls % self.refresh else None
        result, self.matches = self.backend.bm4d(volume, self.sigma, self.search, kept, True)
        self.calls += 1
        result *= self.support
        return self.constraint(result) if self.constraint else result

    def state(self) -> dict[str, Array]:
        """Return the count of calls, and the block matches."""
        kept = {} if self.matches is None else {"matches": self.backend.to_host(self.matches)}
        return {"calls": np.array(self.calls), **kept}

    def restore(self, state: Mapping[str, Array]) -> None:
        """Go back to a `state`."""
        self.calls = int(state["calls"])
        self.matches = self.backend.xp.asarray(state["matches"]) if "matches" in state else None


@dataclass
class DenoiserAgent:
    """Any `denoise(volume, sigma)`."""

    denoise: Callable[[Array, float], Array]
    sigma: float
    support: Array
    constraint: Agent | None = None

    def __call__(self, volume: Array) -> Array:
        result = self.denoise(volume, self.sigma) * self.support
        return self.constraint(result) if self.constraint else result

    def state(self) -> dict[str, Array]:
        """Return nothing, as calls change nothing."""
        return {}

    def restore(self, state: Mapping[str, Array]) -> None:
        """Do nothing."""
