"""Consensus equilibrium as a solver with checkpoints, for the methods that are built on it."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, fields
from functools import partial
from typing import Any, Protocol

from mpf_gpu.backends import Backend
from mpf_gpu.backends.cpu.memory import outside_budget
from mpf_gpu.backends.streamed import StreamedBackend
from mpf_gpu.core import Array, Grid, Pose, note
from mpf_gpu.core.options import Denoiser, Settings
from mpf_gpu.core.result import History
from mpf_gpu.fusion.agents import Bm4dAgent, DenoiserAgent, scan_agent
from mpf_gpu.fusion.consensus import Agent, Consensus, is_finished
from mpf_gpu.fusion.data_term import DataTerm
from mpf_gpu.methods.execution import SavedState
from mpf_gpu.methods.protocol import Problem
from mpf_gpu.methods.split_projector import SplitPair
from mpf_gpu.operators.arrays import to_device
from mpf_gpu.operators.denoise import require_tampere, tampere_bm4d
from mpf_gpu.operators.resample import transform_volume
from mpf_gpu.operators.sampling import sample

SEARCH = 4
"""How far BM4D looks for similar blocks. Nearer ones overlap, and share their noise."""
_REFRESH = 4


@dataclass(frozen=True)
class LoopSettings:
    """The symbols of the consensus loop, each with a value. `reconstruct` explains them."""

    iterations: int
    tolerance: float
    inner_iterations: int
    sigma: float
    denoiser_sigma: float
    beta: float
    rho: float
    denoiser: Denoiser = "bm4d"


LOOP_SETTINGS = frozenset(field.name for field in fields(LoopSettings))


@dataclass(frozen=True, eq=False)
class Fusion:
    """What one consensus solve starts from. Volumes are on the common grid of its data terms.

    Attributes:
        stage: The name of its progress bar.
        weights: The pixel weights M, or `None` for equal ones.
        settings: As the result will record them.
        move_change: Whether the agents resample only their change.
        constraint: What the prior does, in place, to each denoised volume.
    """

    stage: str
    start: Array
    support: Array
    weights: Array | None
    loop: LoopSettings
    settings: Settings
    move_change: bool = False
    constraint: Agent | None = None


def check_denoiser(settings: Settings) -> None:
    """Refuse a denoiser that is not installed."""
    if settings.denoiser == "bm4d-tampere":
        require_tampere()


def solve_consensus(
    problem: Problem, fusion: Fusion, terms: list[DataTerm]
) -> tuple[Array, History]:
    """Return the volume on which the scans' agents and the prior agree, and the history.

    The list `terms` is handed over. Each term leaves it as its agent packs the rays into the
    projector's layout, so that they are never held twice.
    """
    arrays = [fusion.start] + [a for term in terms for a in (term.projections, term.weights)]
    grids = [asdict(g) for term in terms for g in (term.scan_grid.common, term.scan_grid.grid)]
    samples = [(array.shape, sample(problem.backend, array, 1000)) for array in arrays]
    del arrays
    solver = problem.run_loop(
        partial(_ConsensusSolver, problem, fusion, terms),
        stage=fusion.stage,
        steps=fusion.loop.iterations,
        setup=[fusion.settings.plain(), grids, samples],
        state_bytes=3 * (len(terms) + 1) * fusion.start.nbytes,
    )
    history, tolerance = solver.history, fusion.loop.tolerance
    if (gap := max(history[-1]["residual"], history[-1]["change"])) >= tolerance > 0:
        note(
            f"{fusion.stage} stopped at its limit of {len(history)} iterations, with a residual of "
            f"{gap:.2g} against a tolerance of {tolerance:g}."
        )
    return solver.estimate, history


class _StatefulAgent(Protocol):
    def __call__(self, volume: Array) -> Array: ...

    def state(self) -> dict[str, Array]: ...

    def restore(self, state: Mapping[str, Array]) -> None: ...


class _ConsensusSolver:
    """It makes its agents only when they are needed: a finished checkpoint needs none."""

    def __init__(self, problem: Problem, fusion: Fusion, terms: list[DataTerm]) -> None:
        self._backend, self._executor, self._fusion = problem.backend, problem.executor, fusion
        self._terms = list(terms) if problem.executor.may_lose_workers else terms
        self._grid = terms[0].scan_grid.common
        # With workers to spare, each agent stays here and has all of them project its views.
        self._split = problem.executor.workers > len(terms)
        self._agents: list[_StatefulAgent] = []
        self._consensus: Consensus | None = None
        self.history: History = []
        self.estimate, self.finished = fusion.start, False

    def step(self) -> None:
        consensus, loop = self._consensus or self._start(), self._fusion.loop
        consensus.step(map if self._split else self._executor.map)
        self.estimate = consensus.estimate
        self.finished = is_finished(self.history, loop.iterations, loop.tolerance)

    def state(self) -> Iterator[tuple[str, Any]]:
        yield from {"grid": asdict(self._grid), "estimate": self.estimate}.items()
        if self._consensus and not self.finished:
            for k, agent in enumerate(self._agents):
                yield f"input{k}", self._consensus.inputs[k]
                yield from ((f"agent{k}.{name}", array) for name, array in agent.state().items())

    def restore(self, state: SavedState) -> None:
        self.estimate, self.finished = self._volume(state, "estimate"), state.finished
        if self.finished:
            return
        consensus = self._start()
        for k, agent in enumerate(self._agents):
            consensus.inputs[k] = self._volume(state, f"input{k}")
            # Under another set-up an agent's state means nothing, so it stays warm at the estimate.
            if state.exact:
                names = [name for name in state if name.startswith(f"agent{k}.")]
                agent.restore({name.partition(".")[2]: state[name] for name in names})

    def _start(self) -> Consensus:
        fusion, loop, start = self._fusion, self._fusion.loop, self.estimate
        rest = (start, fusion.support, loop.sigma, loop.inner_iterations, fusion.move_change)
        make = partial(self._executor.create, scan_agent)
        if self._split:
            projector = partial(SplitPair, self._backend, self._executor)
            make = partial(scan_agent, self._backend, projector=projector)
        while self._terms:
            self._agents.append(make(self._terms.pop(0), *rest))
        # The prior stays in this process, so a user's denoiser need not be picklable.
        self._agents.append(_prior(self._executor.denoising, fusion))
        consensus = Consensus(
            self._backend, self._agents, start, fusion.weights, loop.beta, loop.rho
        )
        consensus.history, self._consensus = self.history, consensus
        return consensus

    def _volume(self, state: SavedState, name: str) -> Array:
        volume = self._backend.asarray(state[name])
        if not state.exact:
            saved_grid = Grid(**state["grid"])
            volume = transform_volume(self._backend, volume, Pose(), saved_grid, self._grid, 1)
            volume *= self._fusion.support
        return volume


def _prior(backend: Backend, fusion: Fusion) -> _StatefulAgent:
    denoiser, sigma = fusion.loop.denoiser, fusion.loop.denoiser_sigma
    if denoiser == "bm4d":
        return Bm4dAgent(backend, sigma, fusion.support, SEARCH, _REFRESH, fusion.constraint)
    return DenoiserAgent(
        partial(denoise, backend, denoiser), sigma, fusion.support, fusion.constraint
    )


def denoise(backend: Backend, denoiser: Denoiser, volume: Array, sigma: float) -> Array:
    """Apply the `bm4d` package, or a caller's denoiser."""
    if isinstance(denoiser, str):
        return tampere_bm4d(backend, volume, sigma)
    device = backend.gpu if isinstance(backend, StreamedBackend) else backend
    return call_on_copy(
        backend, "the denoiser", lambda v: denoiser(device.asarray(v), sigma), volume
    )


def call_on_copy(backend: Backend, name: str, function: Agent, volume: Array) -> Array:
    """Call a user's function on a copy of `volume`, and check what it returns."""
    with backend.step():
        copy = volume.copy()
        with outside_budget():
            returned = function(copy)
    return to_device(backend, f"what {name} returned", returned, volume.shape)
