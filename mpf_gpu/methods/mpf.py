"""The methods that the paper compares."""

from dataclasses import dataclass, field, replace
from statistics import fmean
from typing import Any

import numpy as np

from mpf_gpu.backends import Backend
from mpf_gpu.core import Array, Pose
from mpf_gpu.core.options import Settings
from mpf_gpu.fusion.data_term import DataTerm, measured_term
from mpf_gpu.fusion.pixel_weights import distortion_weights
from mpf_gpu.fusion.scan_grid import ScanGrid
from mpf_gpu.methods.consensus import Fusion, History
from mpf_gpu.methods.initial import FirstLook, Problem, averaged, say
from mpf_gpu.operators.sampling import sample


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a method made, on the common grid. `findings` join the settings in the result."""

    volume: Array
    settings: Settings
    history: History
    pixel_weights: Array | None = None
    confidence: Array | None = None
    findings: dict[str, Any] = field(default_factory=dict)


def joint(problem: Problem, look: FirstLook, settings: Settings) -> Outcome:
    """`mpf` and `pixel-mpf`: one loop over all the scans."""
    settings, weights = _weights(problem, look, settings)
    start = averaged(problem, look.volumes, weights)
    look.volumes.clear()
    terms = [_term(problem, look, k) for k in range(len(problem.scans))]
    settings = _loop_settings(settings, look, [term.hessian for term in terms])
    fusion = Fusion("Fusing", terms, start, problem.layout.support, weights, settings)
    volume, history = problem.solve(fusion)
    return Outcome(volume, settings, history, weights)


def separate(problem: Problem, look: FirstLook, settings: Settings) -> Outcome:
    """`pnp`, `average` and `pixel-average`: each scan solved alone in its frame, then averaged."""
    backend, count = problem.backend, len(problem.scans)
    settings, weights = _weights(problem, look, settings)
    hessians = [_term(problem, look, k).hessian for k in range(count)]
    settings = _loop_settings(settings, look, hessians)
    histories = []
    for k, scan_grid in enumerate(problem.layout.scan_grids):
        own = look.fixture_mask[k]
        start = (
            scan_grid.to_scan(backend, look.volumes[k]) if own is None else own
        ) * scan_grid.support
        alone = ScanGrid(Pose(), scan_grid.grid, scan_grid.grid, scan_grid.support)
        terms = [replace(_term(problem, look, k), scan_grid=alone, fixture_start=None)]
        fusion = Fusion(f"Solving scan {k + 1}", terms, start, scan_grid.support, None, settings)
        volume, history = problem.solve(fusion)
        look.volumes[k] = scan_grid.to_common(backend, volume)
        histories.append(history)
    return Outcome(averaged(problem, look.volumes, weights), settings, _merged(histories), weights)


def _term(problem: Problem, look: FirstLook, k: int) -> DataTerm:
    scan_grid = problem.layout.scan_grids[k]
    return measured_term(problem.backend, problem.scans[k], scan_grid, look.fixture_mask[k])


def weight_settings(
    backend: Backend, settings: Settings, first: Array, matrix_mu: float
) -> Settings:
    """The settings, with those of the pixel weights worked out from a `first` volume."""
    bright = sample(backend, first[first > 3 * matrix_mu])
    # At half of the metal's level, the mask leaves out the glare around it.
    half = float(np.percentile(bright, 60)) / 2 if bright.size else 0.0
    return settings.with_defaults(
        alpha=20.0, tau_metal=max(3 * matrix_mu, half), tau_object=matrix_mu / 2
    )


def _weights(problem: Problem, look: FirstLook, settings: Settings) -> tuple[Settings, Array]:
    if not settings.method.startswith("pixel-"):
        return settings, say(problem)
    settings = weight_settings(problem.backend, settings, look.mean, look.matrix_mu)
    weights = distortion_weights(
        problem.backend,
        look.mean > settings.number("tau_metal"),
        look.mean > settings.number("tau_object"),
        [scan.geometry for scan in problem.scans],
        problem.layout.scan_grids,
        settings.number("alpha"),
        settings.epsilon,
    )
    return settings, say(problem, weights)


def _loop_settings(settings: Settings, look: FirstLook, hessians: list[float]) -> Settings:
    # These methods fit the metal's errors as they converge, so they are held back and stop early.
    return settings.with_defaults(
        iterations=6,
        tolerance=0.0 if settings.iterations else 2e-3,
        inner_iterations=2,
        sigma=(6.5 * fmean(hessians)) ** -0.5,
        denoiser_sigma=max(0.055 * look.matrix_mu, look.noise),
        beta=1.0,
        rho=0.5,
    )


def _merged(histories: list[History]) -> History:
    """For each iteration, the worst of the solves that ran it, and their time together."""
    merged = []
    for index in range(max(map(len, histories))):
        steps = [history[index] for history in histories if index < len(history)]
        worst = {key: max(step[key] for step in steps) for key in steps[0]}
        merged.append(worst | {"seconds": sum(step["seconds"] for step in steps)})
    return merged
