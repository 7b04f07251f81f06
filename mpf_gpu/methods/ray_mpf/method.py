"""`ray-mpf`: solve for the host alone, from the rays that can be trusted; put the metal back."""

from dataclasses import replace
from functools import partial
from statistics import fmean

from mpf_gpu.core import Array, note
from mpf_gpu.core.options import Settings
from mpf_gpu.fusion.data_term import DataTerm, hessian_diagonal
from mpf_gpu.fusion.pixel_weights import distortion_weights
from mpf_gpu.methods.consensus import SEARCH, Fusion
from mpf_gpu.methods.initial import FirstLook, Problem, averaged, say
from mpf_gpu.methods.mpf import Outcome, joint
from mpf_gpu.methods.ray_mpf.confidence import confidence_of, margin_voxels, warn_if_poor
from mpf_gpu.methods.ray_mpf.materials import remove_ringing
from mpf_gpu.methods.ray_mpf.start import Start, corrections, streak_free_start
from mpf_gpu.operators.filters import blur
from mpf_gpu.segmentation.metal import Metal, find_metal


def metal_settings(settings: Settings, look: FirstLook) -> Settings:
    """The settings, with those that find the metal where none were given."""
    # Titanium in aluminium is at 2.5, and the densest plastics beside others are at 2.
    least = max(2.2 * look.matrix_mu, look.matrix_mu + 7 * look.noise)
    return settings.with_defaults(alpha=20.0, tau_metal=least, tau_object=look.matrix_mu / 2)


def first_metal(
    problem: Problem, look: FirstLook, settings: Settings
) -> tuple[Array, Array, Metal] | None:
    """The pixel weights, the FDKs averaged with them, and the metal in that, if any."""
    least = settings.number("tau_metal")
    if float(look.mean.max()) <= least:
        return None
    weights = distortion_weights(
        problem.backend,
        look.mean > max(least, 0.1 * float(look.mean.max())),
        look.mean > settings.number("tau_object"),
        [scan.geometry for scan in problem.scans],
        problem.layout.scan_grids,
        settings.number("alpha"),
        settings.epsilon,
        coarse=True,
    )
    weights = say(problem, weights)
    first = averaged(problem, look.volumes, weights)
    # On a fine grid, the streaks along an insert's flat face are bright, but thin.
    thickest = (margin_voxels(problem) - 3) ** 3
    metal = find_metal(problem.backend, first, look.matrix_mu, least, thickest=thickest)
    return None if metal is None else (weights, first, metal)


def ray_mpf(problem: Problem, look: FirstLook, given: Settings) -> Outcome:
    """Also "auto". A part with no metal fuses as `mpf`."""
    backend, support = problem.backend, problem.layout.support
    settings = replace(metal_settings(given, look), method="ray-mpf")
    if (found := first_metal(problem, look, settings)) is None:
        plain = joint(problem, look, replace(given, method="mpf"))
        confidence = confidence_of(problem, None)
        note(f"No metal was found above {settings.tau_metal:.3g} /mm, so the method mpf was used.")
        searched = {"metal_levels": [], "tau_metal": settings.number("tau_metal")}
        return replace(plain, confidence=confidence, findings=searched)
    weights, first, metal = found
    look.fixture_mask[:] = [
        own if own is None else _fixture(problem, look, own) for own in look.fixture_mask
    ]
    start = streak_free_start(problem, look, first, metal, weights, settings.number("tau_metal"))
    del found, first
    metal = start.metal
    terms, coefficients, gain = _matrix_terms(problem, look, start)
    settings = settings.with_defaults(
        iterations=9,
        tolerance=0.0 if settings.iterations else 2e-3,
        inner_iterations=2,
        sigma=(2.5 * fmean(term.hessian for term in terms)) ** -0.5,
        # The solve sharpens, so its noise is about three times an FDK's.
        denoiser_sigma=max(0.06 * look.matrix_mu, 3.3 * start.noise),
        beta=0.7,
        rho=0.9,
    )
    # The rays' own weights now do most of the choosing, so the loop takes half of α.
    backend.xp.sqrt(weights, out=weights)
    weights /= weights.sum(axis=0)
    constraint = partial(remove_ringing, backend, look.matrix_mu)
    fusion = Fusion("Fusing", terms, start.image, support, weights, settings, True, constraint)
    volume, history = problem.solve(fusion)
    if settings.denoiser == "bm4d":
        # The estimate is a mean over the agents, so it still has some of the scans' noise.
        polish = 0.4 * settings.number("denoiser_sigma")
        volume = backend.bm4d(volume, polish, SEARCH)[0] * support
    volume = constraint(volume.copy())
    volume *= gain
    weighted = any(scan.weights is not None for scan in problem.scans)
    confidence = confidence_of(problem, metal) if weighted else start.confidence
    warn_if_poor(problem, confidence, metal, volume > look.matrix_mu / 2)
    volume += metal.fraction * (metal.measured - volume)
    findings = {"metal_levels": metal.attenuations[:20], "host_hardening": coefficients}
    return Outcome(volume, settings, history, weights, confidence, findings)


def _fixture(problem: Problem, look: FirstLook, fdk: Array) -> Array:
    """A start for what one scan alone saw: sharp where it is solid, elsewhere free of streaks."""
    smooth = blur(fdk, 2)
    return problem.backend.xp.where(
        smooth > look.matrix_mu / 5, problem.backend.xp.maximum(fdk, 0), smooth
    )


def _matrix_terms(
    problem: Problem, look: FirstLook, start: Start
) -> tuple[list[DataTerm], list[float], float]:
    """The terms, each scan's bend, and the gain from the image's units to the measured ones."""
    terms, coefficients, measured, linear = [], [], 0.0, 0.0
    models = corrections(problem, look, start.image, start.metal, linearise=start.piecewise)
    for k, model in enumerate(models):
        problem.progress("Weighing the rays", k, len(problem.scans))
        geometry, scan_grid = problem.scans[k].geometry, problem.layout.scan_grids[k]
        rays, weights = model.matrix_rays()
        hessian = hessian_diagonal(
            problem.backend, rays, weights, geometry, scan_grid.grid.voxel_mm
        )
        terms.append(DataTerm(rays, weights, geometry, scan_grid, hessian, look.fixture_mask[k]))
        coefficients.append(model.hardening.coefficient)
        measured, linear = measured + model.sums[0], linear + model.sums[1]
    problem.progress("Weighing the rays", len(terms), len(terms))
    return terms, coefficients, measured / linear if measured > 0 and linear > 0 else 1.0
