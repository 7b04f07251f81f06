"""Make the agents of a solve. `solver.Solver` runs their consensus."""

from dataclasses import dataclass, replace
from functools import partial

from mpf_gpu.backends import Backend
from mpf_gpu.backends.cpu.memory import outside_budget
from mpf_gpu.backends.streamed import StreamedBackend
from mpf_gpu.core import Array
from mpf_gpu.core.options import Denoiser, Settings
from mpf_gpu.fusion.agents import Bm4dAgent, DenoiserAgent, ScanAgent
from mpf_gpu.fusion.consensus import Agent
from mpf_gpu.fusion.data_term import DataTerm
from mpf_gpu.fusion.prox import Prox
from mpf_gpu.operators.arrays import to_device
from mpf_gpu.operators.denoise import tampere_bm4d
from mpf_gpu.runtime.local import Crew, StatefulAgent

History = list[dict[str, float]]

SEARCH = 4
"""How far BM4D looks for similar blocks. Nearer ones overlap, and share their noise."""
_REFRESH = 4


@dataclass(eq=False)
class Fusion:
    """All that one run of the loop needs. Volumes are on the terms' common grid.

    Attributes:
        terms: One for each scan. A solve empties the list, so that no sinogram is held twice.
        weights: M, or `None` for equal weights.
        settings: With a value for each symbol of the loop.
        move_change: Whether the agents resample only their change.
        constraint: What the prior does, in place, to each denoised volume.
    """

    stage: str
    terms: list[DataTerm]
    start: Array
    support: Array
    weights: Array | None
    settings: Settings
    move_change: bool = False
    constraint: Agent | None = None


def make_agents(crew: Crew, fusion: Fusion, start: Array) -> list[StatefulAgent]:
    """Each scan's agent, warm at `start`, and then the prior."""
    terms = list(fusion.terms) if crew.may_lose_workers else fusion.terms
    # A user's denoiser stays here, so it need not be one that can be sent to a worker.
    settings = replace(fusion.settings, denoiser="bm4d")
    rest = (start, fusion.support, settings, fusion.move_change)
    agents = [crew.hire(scan_agent, terms.pop(0), *rest) for _ in range(len(terms))]
    return [*agents, _prior(crew.denoising, fusion)]


def scan_agent(
    backend: Backend,
    term: DataTerm,
    start: Array,
    support: Array | None,
    settings: Settings,
    move_change: bool = False,
) -> ScanAgent:
    """The agent of one scan, warm at `start`."""
    start = term.scan_grid.to_scan(backend, start)
    if term.fixture_start is not None:
        start = backend.xp.where(term.scan_grid.fixture_mask, term.fixture_start, start)
    prox = Prox(backend, term, start, settings.number("sigma"))
    steps = int(settings.number("inner_iterations"))
    return ScanAgent(backend, prox, term.scan_grid, support, steps, move_change)


def _prior(backend: Backend, fusion: Fusion) -> StatefulAgent:
    settings, support, constraint = fusion.settings, fusion.support, fusion.constraint
    sigma = settings.number("denoiser_sigma")
    if settings.denoiser == "bm4d":
        return Bm4dAgent(backend, sigma, support, SEARCH, _REFRESH, constraint)
    return DenoiserAgent(partial(_denoised, backend, settings.denoiser), sigma, support, constraint)


def _denoised(backend: Backend, denoiser: Denoiser, volume: Array, sigma: float) -> Array:
    if isinstance(denoiser, str):
        return tampere_bm4d(backend, volume, sigma)
    device = backend.gpu if isinstance(backend, StreamedBackend) else backend
    return call_on_copy(
        backend, "the denoiser", lambda v: denoiser(device.asarray(v), sigma), volume
    )


def call_on_copy(backend: Backend, name: str, function: Agent, volume: Array) -> Array:
    """What a user's function makes of a volume, which it cannot spoil."""
    copy = volume.copy()
    with outside_budget():
        returned = function(copy)
    return to_device(backend, f"what {name} returned", returned, volume.shape)
