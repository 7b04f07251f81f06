"""Find the line integral that clear air reads in each view, which drifts with the tube.

Air is the brightest plateau of a view. A part that fills the view has a brightest place too, but
that is the end of a slope, or it appears at once when the last air leaves the view.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from mpf_gpu.correction.cells import Cells, Mask, Values, masked_median

# Glare and scatter ripple the air by this much. A foam holder is several times darker.
_RIPPLE = 0.004
# Air covers at least this share of a view that is said to have some.
_LEAST_SHARE = 0.005
# How much air may brighten from the detector's middle to its side: always, and by the glare of a
# shadow that takes all the light.
_MOST_SLOPE, _GLARE_SLOPE = 0.02, 0.1
# A plateau darker than the first is air only if it is distinct, and past the second it never is.
_DIM, _DARKEST = 0.1, math.log(4)
_DISTINCT_SHARE = 0.04
# A step in the level from view to view that is this large must show in the whole view.
_JUMP = 0.03
# Glare reaches about this share of the detector's width from a shadow.
_GLARE_REACH = 0.12


@dataclass(frozen=True)
class AirLevels:
    """The line integral of each view's air.

    Attributes:
        levels: Measured, interpolated between the views that have air, or 0 if none has.
        measured: Which views have clear air.
        error: The standard error of a measured level.
    """

    levels: Values
    measured: Mask
    error: float


def find_air_levels(cells: Cells) -> AirLevels:
    """Return the level of air in each view. The views are in the order in which they were taken."""
    values, views = cells.values, np.arange(len(cells.values))
    noise = cells.noise
    smooth = ndimage.uniform_filter1d(values, 3, axis=1, mode="nearest")
    floor, low, top = np.quantile(smooth, [_LEAST_SHARE, 0.05, 0.98], axis=(1, 2)).astype(
        np.float32
    )
    width = 2 * noise + min(_RIPPLE, 0.05 * float(np.median(top - floor))) + 1e-6
    levels = floor + noise
    for _ in range(2):
        air = cells.usable & (smooth < (levels + width)[:, None, None])
        levels = np.minimum(masked_median(values, air), top)
    count = air.sum(axis=(1, 2))
    measured = count >= max(_LEAST_SHARE * air[0].size, 2)
    levels = np.where(measured, masked_median(values, _far_from_shadow(air, cells.usable)), 0)
    measured &= _is_plateau(values, air, levels, noise) & (levels < _DARKEST)
    # In a part that fills the view, the brightest place is small, and merges into what is around.
    beside = (cells.usable & ~air & (smooth < (levels + 1.6 * width)[:, None, None])).sum(
        axis=(1, 2)
    )
    is_distinct = (count > _DISTINCT_SHARE * air[0].size) & (count > 6 * beside)
    is_distinct &= top - levels - 2 * noise > levels / 15
    measured &= (levels < _DIM) | is_distinct
    measured[measured] = _follows_the_tube(values[measured], levels[measured])
    measured &= (levels[measured] < _DIM).any() or measured.mean() > 0.75
    if measured.any():
        levels = np.interp(views, views[measured], levels[measured])
        error = 2 * noise / math.sqrt(float(np.median(count[measured])))
    else:
        levels, error = np.zeros(len(views)), 0.0
    # Even where no air can be measured, no ray is brighter than air.
    levels = np.where(measured, levels, np.minimum(levels, low + 2 * noise))
    return AirLevels(levels.astype(np.float32), measured, error)


def _far_from_shadow(air: Mask, usable: Mask) -> Mask:
    """Return the half of each view's air that the shadow's glare and scatter reach least."""
    nearness = (usable & ~air).astype(np.float32)
    for axis in (1, 2, 1, 2):
        size = 2 * round(1.2 * _GLARE_REACH * air.shape[2]) + 1
        nearness = ndimage.uniform_filter1d(nearness, size, axis=axis, mode="reflect")
    return air & (nearness <= masked_median(nearness, air)[:, None, None] + 1e-4)


def _is_plateau(values: Values, air: Mask, levels: Values, noise: float) -> Mask:
    """Tell the views whose `air` is level from those where a wide part thins towards the sides."""
    half = values.shape[2] / 2
    outward = np.sign(np.arange(1, values.shape[2]) - half).astype(np.float32)
    pairs = air[..., 1:] & air[..., :-1]
    count = pairs.sum(axis=(1, 2))
    rises = (np.diff(values) * -outward * pairs).sum(axis=(1, 2)) * half
    shade = 1 - np.exp(np.minimum(levels[:, None, None] - values, 0)).mean(axis=(1, 2))
    allowed = _MOST_SLOPE + _GLARE_SLOPE * shade
    spread = 3 * math.sqrt(2) * noise * half
    alone = (count > 0) & (rises <= allowed * count + spread * np.sqrt(count))
    # Noise hides a slope in one view that all of them together show.
    together = (rises - allowed * count)[alone].sum() <= spread * math.sqrt(count[alone].sum())
    return np.asarray(alone & together)


def _follows_the_tube(values: Values, levels: Values) -> Mask:
    """Return which views have air, and not the face of a plate that has covered the detector.

    When the tube flickers, the whole view follows the level. When the last air leaves the view,
    the level jumps alone, and stays wrong until it jumps back.
    """
    if len(levels) < 2:
        return np.ones(len(levels), bool)
    steps = np.diff(levels)
    jumps = np.flatnonzero(np.abs(steps) > _JUMP)
    whole = np.median(values[jumps + 1] - values[jumps], axis=(1, 2)) if jumps.size else 0
    jumps = jumps[np.abs(steps[jumps] - whole) > np.abs(steps[jumps]) / 2]
    raised = np.r_[False, steps[jumps] > 0] | np.r_[steps[jumps] < 0, False]
    return np.asarray(~raised[np.searchsorted(jumps, np.arange(len(levels)))])
