"""The pixel-weighted mean of the initial FDKs, and the metal that stands out of its streaks."""

from collections.abc import Sequence
from dataclasses import dataclass

from mpf_gpu.core import Array
from mpf_gpu.core.options import Settings
from mpf_gpu.fusion.pixel_weights import WeightSettings, distortion_weights
from mpf_gpu.methods.confidence import margin_voxels
from mpf_gpu.methods.initial import Initial, average, weights_in_view
from mpf_gpu.methods.protocol import Problem
from mpf_gpu.operators.filters import blur, dilate, erode
from mpf_gpu.segmentation.metal import Metal, find_metal


@dataclass(frozen=True, eq=False)
class FirstEstimate:
    """On the common grid: the pixel `weights`, the `volume` that they give, and its `metal`."""

    weights: Array
    volume: Array
    metal: Metal


def metal_settings(settings: Settings, initial: Initial) -> WeightSettings:
    """Return the settings that find the metal: as given, or else from the data."""
    # Titanium in aluminium is at 2.5, and the densest plastics beside others are at 2.
    least = max(2.2 * initial.matrix_mu, initial.matrix_mu + 7 * initial.noise)
    return settings.override(WeightSettings(tau_metal=least, tau_object=initial.matrix_mu / 2))


def first_estimate(
    problem: Problem, initial: Initial, fdks: Sequence[Array], settings: WeightSettings
) -> FirstEstimate | None:
    """Average the FDKs with pixel weights, and segment the metal; `None` if there is none."""
    least, brightest = settings.tau_metal, float(initial.mean.max())
    if brightest <= least:
        return None
    weights = distortion_weights(
        problem.backend,
        initial.mean > max(least, 0.1 * brightest),
        initial.mean > settings.tau_object,
        problem.geometries,
        problem.layout.scan_grids,
        settings.alpha,
        settings.epsilon,
        coarse=True,
    )
    weights = weights_in_view(problem, weights)
    volume = average(problem, fdks, weights)
    # On a fine grid, the streaks along an insert's flat face are bright, but thin.
    thickest = (margin_voxels(problem) - 3) ** 3
    metal = find_metal(problem.backend, volume, initial.matrix_mu, least, thickest=thickest)
    if metal is None:
        return None
    _fill_dark_streaks(problem, volume, fdks, weights, initial.matrix_mu)
    return FirstEstimate(weights, volume, metal)


def _fill_dark_streaks(
    problem: Problem, volume: Array, fdks: Sequence[Array], weights: Array, matrix_mu: float
) -> None:
    """Fill dark streaks, in place, with the matrix attenuation where some scan shows material.

    A streak would pass for air, and mislead the fit of the metal.
    """
    smooth = blur(volume, 2)
    for k, fdk in enumerate(fdks):
        one = blur(fdk, 2)
        band = (one > 0.7 * matrix_mu) & (one > smooth + 0.3 * matrix_mu)
        band &= smooth < 0.7 * matrix_mu
        # A pore that one pose hides is small, and must stay.
        band &= dilate(erode(band), 3)
        band &= (weights[k] > 0) & (volume < matrix_mu) & problem.layout.support
        volume[band] = matrix_mu
