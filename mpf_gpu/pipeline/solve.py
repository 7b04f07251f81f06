"""Make the agents, and run their consensus."""

from dataclasses import dataclass
from functools import partial

from mpf_gpu.backends import Backend
from mpf_gpu.fusion.agents import Bm4dAgent, DenoiserAgent, ScanAgent
from mpf_gpu.fusion.consensus import Agent, Consensus
from mpf_gpu.fusion.data_term import DataTerm
from mpf_gpu.fusion.prox import Prox
from mpf_gpu.geometry import Array
from mpf_gpu.operators.arrays import to_device
from mpf_gpu.operators.denoise import tampere_bm4d
from mpf_gpu.pipeline.settings import Denoiser, Settings
from mpf_gpu.progress import Progress

History = list[dict[str, float]]

TUNE = {"search": 4, "refresh": 4}


@dataclass(eq=False)
class Fusion:
    """All that one run of the loop needs. Volumes are on the terms' common grid.

    Attributes:
        terms: One for each scan. `solve` empties the list, so that no sinogram is held twice.
        weights: M, or `None` for equal weights.
        settings: With a value for each symbol of the loop.
        move_change: Whether the agents resample only their change.
    """

    stage: str
    terms: list[DataTerm]
    start: Array
    support: Array
    weights: Array | None
    settings: Settings
    move_change: bool = False


def solve(backend: Backend, fusion: Fusion, progress: Progress) -> tuple[Array, History]:
    """The volume on which the agents settle, and how they got there."""
    settings = fusion.settings
    most, tolerance = int(settings.number("iterations")), settings.number("tolerance")
    progress(fusion.stage, 0, most)
    agents: list[Agent] = []
    while fusion.terms:
        term = fusion.terms.pop(0)
        agents.append(
            scan_agent(backend, term, fusion.start, fusion.support, settings, fusion.move_change)
        )
        del term
    agents.append(_prior(backend, settings, fusion.support))
    beta, rho = settings.number("beta"), settings.number("rho")
    loop = Consensus(backend, agents, fusion.start, fusion.weights, beta, rho)
    while not loop.finished(most, tolerance):
        loop.step()
        done = len(loop.history)
        progress(fusion.stage, done, done if loop.finished(most, tolerance) else most)
    return loop.estimate, loop.history


def scan_agent(
    backend: Backend,
    term: DataTerm,
    start: Array,
    support: Array | None,
    settings: Settings,
    move_change: bool = False,
) -> ScanAgent:
    """The agent of one scan, warm at `start`."""
    start = term.frame.to_own(backend, start)
    if term.private_start is not None:
        start = backend.xp.where(term.frame.private, term.private_start, start)
    prox = Prox(backend, term, start, settings.number("sigma"))
    steps = int(settings.number("inner_iterations"))
    return ScanAgent(backend, prox, term.frame, support, steps, move_change)


def _prior(backend: Backend, settings: Settings, support: Array) -> Agent:
    sigma = settings.number("denoiser_sigma")
    if settings.denoiser == "bm4d":
        return Bm4dAgent(backend, sigma, support, TUNE["search"], TUNE["refresh"])
    return DenoiserAgent(partial(_denoised, backend, settings.denoiser), sigma, support)


def _denoised(backend: Backend, denoiser: Denoiser, volume: Array, sigma: float) -> Array:
    if isinstance(denoiser, str):
        return tampere_bm4d(backend, volume, sigma)
    return called_on_copy(backend, "the denoiser", lambda v: denoiser(v, sigma), volume)


def called_on_copy(backend: Backend, name: str, function: Agent, volume: Array) -> Array:
    """What a user's function makes of a volume, which it cannot spoil."""
    return to_device(backend, f"what {name} returned", function(volume.copy()), volume.shape)
