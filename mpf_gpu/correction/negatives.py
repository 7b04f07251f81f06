"""Tell images in which the part is brighter than the air from those of a collimated beam.

Both are bright inside a dark, even surround. But a part's outline moves as it turns, and a part is
thickest near its middle, whereas a beam is bright up to its edge.
"""

from typing import Literal

import numpy as np

from mpf_gpu.core import Floats

# The surround is at least this much darker than the brightest pixels.
_LEAST_CONTRAST = 0.1
# A surround under this share of the brightest pixels may be a collimator's shadow.
_COLLIMATED = 0.2


def looks_negative(sample: Floats) -> Literal["surely", "perhaps", "no"]:
    """Judge whether the line integrals `[view, row, col]` were made from negatives."""
    light = np.exp(np.clip(np.quantile(sample, 0.002) - sample, -50, 0))
    low, surround, high = np.quantile(light[..., [0, -1]], [0.15, 0.5, 0.85])
    contrast = 1 - surround
    darker = np.quantile(light, 0.002) < surround - contrast / 4
    if contrast < _LEAST_CONTRAST or high - low > contrast / 5:
        return "no"
    bright = light > surround + contrast / 5
    crossed = bright.any(axis=2).all(axis=0)
    if darker or not crossed.any():
        return "no"
    light, bright = light[:, crossed], bright[:, crossed]
    first, last = bright.argmax(axis=2), bright.shape[2] - 1 - bright[..., ::-1].argmax(axis=2)
    travel = [
        np.median(np.ptp(np.quantile(end, [0.1, 0.9], axis=0), axis=0)) for end in (first, last)
    ]
    if min(travel) > 1.5 + 0.01 * bright.shape[2]:
        return "surely"

    def typical(share: float) -> float:
        at = np.rint(first + share * (last - first)).astype(np.intp)[..., None]
        return float(np.median(np.take_along_axis(light, at, axis=2))) - surround

    is_domed = max(typical(0.08), typical(0.92)) < 0.7 * typical(0.5)
    is_domed &= max(typical(0.3), typical(0.7)) < 1.05 * typical(0.5)
    return "perhaps" if is_domed or surround > _COLLIMATED else "no"
