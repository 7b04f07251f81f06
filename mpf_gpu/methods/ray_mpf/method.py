"""The method `ray-mpf`: solve for the matrix alone, from weighted rays, and put the metal back."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from statistics import fmean

from mpf_gpu.core import Array, Geometry, note
from mpf_gpu.core.options import Settings
from mpf_gpu.fusion.data_term import DataTerm, hessian_diagonal
from mpf_gpu.fusion.pixel_weights import WEIGHT_SETTINGS, WeightSettings
from mpf_gpu.methods.confidence import confidence_of, warn_if_poor
from mpf_gpu.methods.consensus import (
    LOOP_SETTINGS,
    SEARCH,
    Fusion,
    LoopSettings,
    check_denoiser,
    solve_consensus,
)
from mpf_gpu.methods.consensus_cost import consensus_cost
from mpf_gpu.methods.cost import Cost, Sizes
from mpf_gpu.methods.initial import (
    Initial,
    average,
    initial_fdks,
    make_solution,
    weights_in_view,
)
from mpf_gpu.methods.mpf import fuse_measured
from mpf_gpu.methods.protocol import Problem, Solution
from mpf_gpu.methods.ray_mpf.first_estimate import first_estimate, metal_settings
from mpf_gpu.methods.ray_mpf.materials import remove_ringing
from mpf_gpu.methods.ray_mpf.start import Start, ray_models, streak_free_start


class RayMpf:
    """A part with no metal is fused as by `mpf`."""

    name, uses = "ray-mpf", LOOP_SETTINGS | WEIGHT_SETTINGS

    def check(self, geometries: Sequence[Geometry], settings: Settings) -> None:
        """Refuse a denoiser that is not installed."""
        check_denoiser(settings)

    def cost(self, sizes: Sizes, settings: Settings) -> Cost:
        """Count an agent for each scan, and the three volumes that describe the metal."""
        return consensus_cost(sizes, settings, at_once=len(sizes.views), extra_volumes=3)

    def solve(self, problem: Problem) -> Solution:
        """Find the metal, clear its streaks from the start, and fuse the corrected rays."""
        problem, initial, fdks = initial_fdks(problem)
        used = metal_settings(problem.options.settings, initial)
        if (first := first_estimate(problem, initial, fdks, used)) is None:
            weights = weights_in_view(problem)
            mean = average(problem, fdks, weights)
            del fdks
            return _fuse_without_metal(problem, initial, mean, weights, used)
        del fdks
        start, weights = streak_free_start(problem, initial, first, used.tau_metal), first.weights
        del first
        # The rays' own weights now do most of the choosing, so the loop takes half of α.
        problem.backend.xp.sqrt(weights, out=weights)
        weights /= weights.sum(axis=0)
        settings = replace(problem.options.settings, method=self.name).completed(used)
        return _fuse_matrix(problem, initial, settings, start, weights)


def _fuse_without_metal(
    problem: Problem, initial: Initial, start: Array, weights: Array, used: WeightSettings
) -> Solution:
    settings = replace(problem.options.settings, method="mpf")
    solution = fuse_measured(problem, initial, settings, start, weights)
    note(f"No metal was found above {used.tau_metal:.3g} /mm, so the method mpf was used.")
    recorded = solution.settings | {"metal_levels": [], "tau_metal": used.tau_metal}
    return replace(solution, confidence=confidence_of(problem, None), settings=recorded)


def _fuse_matrix(
    problem: Problem, initial: Initial, settings: Settings, start: Start, weights: Array
) -> Solution:
    backend, support, metal = problem.backend, problem.layout.support, start.metal
    terms, coefficients, gain = _matrix_terms(problem, initial, start)
    defaults = LoopSettings(
        iterations=9,
        tolerance=0.0 if settings.iterations else 2e-3,
        inner_iterations=2,
        sigma=(2.5 * fmean(term.hessian for term in terms)) ** -0.5,
        # The solve sharpens, so its noise is about three times an FDK's.
        denoiser_sigma=max(0.06 * initial.matrix_mu, 3.3 * start.noise),
        beta=0.7,
        rho=0.9,
    )
    loop, constraint = (
        settings.override(defaults),
        partial(remove_ringing, backend, initial.matrix_mu),
    )
    settings = settings.completed(loop)
    fusion = Fusion("Fusing", start.image, support, weights, loop, settings, True, constraint)
    volume, history = solve_consensus(problem, fusion, terms)
    if loop.denoiser == "bm4d":
        # The estimate is a mean over the agents, so it still has some of the scans' noise.
        volume = backend.bm4d(volume, 0.4 * loop.denoiser_sigma, SEARCH)[0] * support
    volume = constraint(volume.copy())
    volume *= gain
    weighted = any(scan.weights is not None for scan in problem.scans)
    confidence = confidence_of(problem, metal.fraction) if weighted else start.confidence
    warn_if_poor(problem, confidence, metal.fraction, volume > initial.matrix_mu / 2)
    volume += metal.fraction * (metal.measured - volume)
    solution = make_solution(problem, initial, settings, volume, history, weights)
    found = {"metal_levels": metal.attenuations[:20], "host_hardening": coefficients}
    return replace(solution, confidence=confidence, settings=solution.settings | found)


def _matrix_terms(
    problem: Problem, initial: Initial, start: Start
) -> tuple[list[DataTerm], list[float], float]:
    """Return the data terms, the hardening coefficients, and the gain back to measured units."""
    terms, coefficients, measured, linear = [], [], 0.0, 0.0
    models = ray_models(problem, initial, start.image, start.metal, linearise=start.piecewise)
    for k, model in enumerate(models):
        problem.progress("Weighing the rays", k, len(problem.scans))
        geometry, scan_grid = problem.scans[k].geometry, problem.layout.scan_grids[k]
        rays, weights = model.matrix_rays()
        hessian = hessian_diagonal(
            problem.backend, rays, weights, geometry, scan_grid.grid.voxel_mm
        )
        terms.append(DataTerm(rays, weights, geometry, scan_grid, hessian))
        coefficients.append(model.hardening.coefficient)
        measured, linear = measured + model.sums[0], linear + model.sums[1]
    problem.progress("Weighing the rays", len(terms), len(terms))
    return terms, coefficients, measured / linear if measured > 0 and linear > 0 else 1.0
