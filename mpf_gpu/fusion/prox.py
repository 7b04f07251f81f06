"""The proximal map of one scan's data, by preconditioned conjugate gradients."""

from collections.abc import Callable

from mpf_gpu.backends import Backend, ProjectorPair
from mpf_gpu.core import Array
from mpf_gpu.fusion.data_term import DataTerm
from mpf_gpu.fusion.preconditioner import Preconditioner

MakePair = Callable[..., ProjectorPair]
"""Takes the place of `Backend.projector`."""


class Prox:
    """P(v) = argmin_x ½ ‖y - A x‖²_Λ + ‖x - v‖² / (2σ²), over the voxels of the scan's support.

    Each call goes on from the last one's `x` and `residual` (y - A x), so that a step costs one
    forward and one back projection. A call changes only them and `data_gradient` (AᵀΛ `residual`).
    """

    def __init__(
        self,
        backend: Backend,
        term: DataTerm,
        start: Array,
        sigma: float,
        projector: MakePair | None = None,
    ) -> None:
        grid = term.scan_grid.grid
        self.backend, self.support, self.precision = backend, term.scan_grid.support, sigma**-2
        self.pair = (projector or backend.projector)(term.geometry, grid, self.support)
        self.precondition = Preconditioner(backend, grid.shape, term.hessian, self.precision)
        self.weights = self.pair.pack(backend.asarray(term.weights))
        self.x = self._confined(start.copy())
        self.residual = self.pair.pack(backend.asarray(term.projections))
        self.residual -= self.pair.forward(self.x)
        self.data_gradient = self.pair.back(self.weights * self.residual)

    def __call__(self, target: Array, steps: int) -> Array:
        """Take `steps` steps towards P(`target`). The answer is `x` itself."""
        backend = self.backend
        direction, previous = backend.xp.zeros_like(self.x), None
        for _ in range(steps):
            gradient = self._confined(target - self.x)
            gradient *= self.precision
            gradient += self.data_gradient
            conditioned = self._confined(self.precondition(gradient))
            previous = backend.cg_direction(direction, conditioned, gradient, previous)
            del gradient, conditioned
            # ASTRA's back projector is not an exact transpose, so the step is a line search.
            projected = self.pair.forward(direction)
            backend.cg_step(
                self.x, direction, target, self.precision, self.residual, projected, self.weights
            )
            self.data_gradient.fill(0)
            self.pair.back(projected, self.data_gradient)
            del projected
        return self.x

    def _confined(self, volume: Array) -> Array:
        if self.support is not None:
            volume *= self.support
        return volume
