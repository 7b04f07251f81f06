"""The proximal map and the consensus loop, for a researcher who brings agents of their own."""

from collections.abc import Callable, Sequence
from functools import partial

from mpf_gpu.backends import Backend, select_backend
from mpf_gpu.backends.selection import place_like
from mpf_gpu.core import Array, Grid, InputError, Pose, Scan
from mpf_gpu.core.arrays import is_on_gpu
from mpf_gpu.core.checks import of_type
from mpf_gpu.core.options import Settings
from mpf_gpu.core.result import History
from mpf_gpu.correction.scan import correct_scan
from mpf_gpu.fusion.agents import ScanAgent, scan_agent
from mpf_gpu.fusion.consensus import Consensus, is_finished
from mpf_gpu.fusion.data_term import measured_term
from mpf_gpu.fusion.scan_grid import ScanGrid, grid_around
from mpf_gpu.methods.consensus import call_on_copy
from mpf_gpu.operators.arrays import to_device


class ProximalMap:
    """One scan's agent, F(v) = T⁻¹ argmin_x ½ ‖y - A x‖²_Λ + ‖x - T v‖² / (2σ²).

    It takes and gives volumes on `grid`, in the common frame. Each call takes `inner_iterations`
    conjugate-gradient steps from where the last one ended. The scan is taken as it is: no pose is
    the identity, and nothing is calibrated. By default 1/σ² is about twice the diagonal of
    this scan's AᵀΛA; the agents of one consensus should share it.

    Args:
        scan: Line integrals, with the ray weights Λ if it has any.
        grid: That of the volumes, `[z, y, x]` in 1/mm.
        sigma: σ, in 1/mm.
        inner_iterations: Conjugate-gradient steps in each call.
        device: "auto", "cpu", "cuda" or "cuda:N".

    Raises:
        InputError: An argument has the wrong type or shape, or is not finite.
        DeviceError: The device is not there, or its memory ran out.
    """

    def __init__(
        self,
        scan: Scan,
        grid: Grid,
        *,
        sigma: float | None = None,
        inner_iterations: int = 3,
        device: str = "auto",
    ) -> None:
        of_type("scan", scan, Scan)
        of_type("grid", grid, Grid)
        settings = Settings(sigma=sigma, inner_iterations=inner_iterations)
        self._grid, self._backend = grid, select_backend(device, scan.projections)
        pose = scan.pose or Pose()
        with self._backend.active():
            scan = correct_scan(self._backend, scan, "The scan")
            self._term = measured_term(
                self._backend, scan, ScanGrid(pose, grid, grid_around(pose, grid))
            )
        self._sigma: float = settings.sigma or (2 * self._term.hessian) ** -0.5
        self._steps = inner_iterations
        self._agent: ScanAgent | None = None

    @property
    def sigma(self) -> float:
        """σ, as given or chosen."""
        return self._sigma

    def __call__(self, volume: Array) -> Array:
        """Return a volume near `volume` that fits the scan better, `[z, y, x]` in 1/mm."""
        backend = self._backend
        with backend.active():
            v = to_device(backend, "volume", volume, self._grid.shape)
            self._agent = self._agent or scan_agent(
                backend, self._term, v, None, self._sigma, self._steps
            )
            return place_like(self._agent(v), volume)


def consensus(
    agents: Sequence[Callable[[Array], Array]],
    start: Array,
    *,
    weights: Array | None = None,
    beta: float = 1.0,
    rho: float = 0.5,
    iterations: int | None = None,
    tolerance: float | None = None,
) -> tuple[Array, History]:
    """Find the volume on which the agents agree, by Mann iteration. It runs where `start` lies.

    Args:
        agents: Functions from a volume to a better one: one for each scan, then the prior.
        start: Every agent's first input.
        weights: `[scan, z, y, x]`, summing to 1 over the scans. By default they are equal.
        beta: The weight of the prior against that of all the scans.
        rho: The Mann step, between 0 and 1.
        iterations: Run exactly this many, unless `tolerance` is given too. By default, up to 100.
        tolerance: Stop once the history's `residual` and `change` are both under this.

    Returns:
        The volume, and a history like that of `reconstruct`.

    Raises:
        InputError: A setting or the weights cannot be used, or an agent returned another shape.
    """
    settings = Settings(beta=beta, rho=rho, iterations=iterations, tolerance=tolerance)
    if (tolerance := settings.tolerance) is None:
        tolerance = 0.0 if iterations else 1e-3
    if not isinstance(agents, Sequence) or len(agents) < 2 or not all(map(callable, agents)):
        raise InputError("agents must be a list of at least two functions, with the prior last.")
    backend = select_backend("auto" if is_on_gpu(start) else "cpu", start)
    with backend.active():
        start = to_device(backend, "start", start)
        if weights is not None:
            weights = _checked_weights(backend, weights, (len(agents) - 1, *start.shape))
        guarded = [partial(_called, backend, k, agent) for k, agent in enumerate(agents)]
        loop = Consensus(backend, guarded, start, weights, float(beta), float(rho))
        while not is_finished(loop.history, iterations or 100, tolerance):
            loop.step()
    return loop.estimate, loop.history


def _called(backend: Backend, index: int, agent: Callable[[Array], Array], volume: Array) -> Array:
    return call_on_copy(backend, f"agent {index + 1}", agent, volume)


def _checked_weights(backend: Backend, weights: Array, shape: tuple[int, ...]) -> Array:
    if not hasattr(weights, "__len__") or len(weights) != shape[0]:
        raise InputError(
            f"weights must have shape {shape}: one volume for each agent but the last."
        )
    weights = backend.xp.stack([to_device(backend, "weights", w, shape[1:]) for w in weights])
    if float(weights.min()) < 0 or float(abs(weights.sum(axis=0) - 1).max()) > 1e-3:
        raise InputError("weights must not be negative, and must sum to 1 over the scans.")
    return weights
