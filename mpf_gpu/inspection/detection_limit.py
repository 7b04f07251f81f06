"""What could have been missed: the smallest pore that would have been listed, place by place."""

import math

import numpy as np
from scipy import special

from mpf_gpu.core import Array
from mpf_gpu.inspection.measure import CLEAR
from mpf_gpu.inspection.noise import CELL
from mpf_gpu.inspection.survey import Survey

_STATED_FRACTION = 0.97
# A pore at a threshold passes half of the time, and a denoiser shrinks it first. It needs this
# many times the signal to pass nine times in ten; `python -m benchmarks.detection` checks that.
_MARGIN = 2.0
_FULL_CONTRAST = 0.95


def smallest_pores(
    survey: Survey, significance: float, min_contrast: float, min_diameter_mm: float
) -> Array:
    """Return a diameter in mm for each cell: 0 if not searched, and infinite if no ray saw it."""
    maps, voxel = survey.maps, survey.cells.voxel_mm / CELL
    contrast = np.maximum(np.minimum(significance * maps["noise"], CLEAR), min_contrast)
    contrast = np.maximum(np.minimum(_MARGIN * contrast, _FULL_CONTRAST), min_contrast)
    # The middle of a blurred ball has the contrast P(χ²₃ < (radius / σ)²).
    in_volume = 2 * survey.facts["blur_mm"] * np.sqrt(2 * special.gammaincinv(1.5, contrast))
    in_rays = np.cbrt(6 / math.pi * _MARGIN * significance * maps["ray_noise"])
    smallest = np.maximum(np.maximum(in_volume, in_rays), max(min_diameter_mm, voxel))
    return np.where(maps["interior"] > 0, smallest, 0).astype(np.float32)


def detection_limit(survey: Survey, smallest: Array) -> tuple[float, str]:
    """Return the diameter that holds for nearly all of the part's interior, and a sentence."""
    searched, facts = survey.maps["interior"] > 0, survey.facts
    if not searched.any():
        return math.inf, "The volume shows no material thick enough to be searched for pores."
    sizes, voxels = smallest[searched], survey.maps["interior"][searched].astype(float)
    finite = np.isfinite(sizes)
    if not finite.any():
        return math.inf, "No ray crossed the part, so a pore of any size could have been missed."
    size = np.quantile(
        sizes[finite], _STATED_FRACTION, weights=voxels[finite], method="inverted_cdf"
    )
    step = 10.0 ** (math.floor(math.log10(size)) - 1)
    size = float(f"{math.ceil(size / step - 1e-4) * step:.2g}")
    holds = math.floor(100 * voxels[sizes <= size * 1.0001].sum() / voxels.sum())
    rest = 1 - voxels.sum() * (survey.cells.voxel_mm / CELL) ** 3 / facts["part_mm3"]
    return size, (
        f"No pore above {size:g} mm would have been missed in {holds}% of the part's interior. "
        f"The interior leaves out the metal and a layer of {facts['skin_mm']:.2g} mm at each "
        f"surface, which are {rest:.0%} of the part."
    )
