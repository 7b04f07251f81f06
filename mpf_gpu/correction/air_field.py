"""Find how unevenly the beam lights the detector, where no flat has evened it out.

A beam falls off from its middle, so the line integral that air reads is a convex function on the
detector. A part only adds to it. Air is therefore what lies on the lower convex hull of the views.
"""

import numpy as np
from scipy import ndimage
from scipy.spatial import ConvexHull, QhullError

from mpf_gpu.correction.air_estimate import fit_beam
from mpf_gpu.correction.cells import Cells, Mask, Values, cell_edges

# Air may lie this far above the hull: always, and as a share of the beam's fall-off there.
_RIPPLE, _RIPPLE_SHARE = 0.004, 0.1
# No beam falls off faster than this over half the detector, but the edge of a part does.
_STEEPEST = 3.0
_LEAST_SHARE = 0.05
_FEWEST_CELLS = 8


def find_air_field(cells: Cells, log_gain: Values, least: float) -> tuple[Values, Mask] | None:
    """Return air's line integral in each cell of a typical view, and the cells that show air.

    It is `None` if that varies by less than `least`.
    `log_gain` is the logarithm of the estimate by which the reader divided each cell.
    """
    if min(log_gain.shape) < _FEWEST_CELLS:
        return None
    some = slice(None, None, len(cells.values) // 64 + 1)
    values, usable = cells.values[some], cells.usable[some].mean(axis=0) > 0.9
    noise = cells.noise
    if usable.mean() < _LEAST_SHARE:
        return None
    values = values - _drift(values[:, usable])[:, None, None]
    bright, typical = np.quantile(values, [0.1, 0.5], axis=0).astype(np.float32)
    # What the turning part shades in half of the views is left to interpolation.
    steady = usable & (typical - bright < 3 * noise + _RIPPLE)
    if steady.mean() < _LEAST_SHARE:
        return None
    beam = typical - log_gain
    air = _on_lower_hull(beam, steady, 2 * noise + _RIPPLE)
    # Air is the brightest thing in view, even where that is saturated.
    if air.mean() < _LEAST_SHARE or beam[air].min() > beam.min() + 0.1 + 3 * noise:
        return None
    if np.ptp(np.quantile(typical[air], [0.05, 0.95])) < least + 3 * noise:
        return None
    trend = -fit_beam(-beam, air)
    return np.asarray(trend + _spread(beam - trend, air) + log_gain, np.float32), air


def _drift(values: Values) -> Values:
    """Return how each view of `[view, cell]` differs from the rest, in the steadiest cells."""
    change = values - np.median(values, axis=0)
    unrest = np.abs(change - np.median(change, axis=1)[:, None]).mean(axis=0)
    return np.asarray(np.median(change[:, unrest <= np.quantile(unrest, 0.25)], axis=1))


def _on_lower_hull(beam: Values, steady: Mask, width: float) -> Mask:
    """Return the `steady` cells near the lower convex hull that join up with the brightest."""
    rows, cols = np.nonzero(steady)
    # A point far above makes a solid of the hull even if `beam` is a plane.
    points = np.vstack([np.column_stack([rows, cols, beam[steady]]), [rows[0], cols[0], 1e3]])
    try:
        planes = ConvexHull(points).equations
    except QhullError:  # The cells lie on one line.
        return np.zeros_like(steady)
    a, b, c, d = planes[planes[:, 2] < -1e-3].T[..., None]
    hull = np.zeros_like(beam)
    hull[steady] = (-(a * rows + b * cols + d) / c).max(axis=0)
    fall = hull - hull[steady].min()
    slope = np.hypot(*np.gradient(beam)) * max(beam.shape) / 2
    near = steady & (beam - hull < width + _RIPPLE_SHARE * fall) & (slope < _STEEPEST)
    # The hull touches a part that runs off the detector, but only beyond the part's edge.
    regions, _ = ndimage.label(near)
    sizes = np.bincount(regions.ravel())
    bright = np.unique(regions[near & (fall < 0.1)])
    air: Mask = np.isin(regions, bright[sizes[bright] >= _FEWEST_CELLS])
    return air


def _spread(values: Values, known: Mask) -> Values:
    """Return `values` smoothed where they are `known`, and continued from there without a slope."""
    total, weight = np.zeros((2, *values.shape))
    for k, sigma in enumerate((1, 2, 4, 8, 16)):
        total += 0.03**k * ndimage.gaussian_filter(values * known, sigma, mode="nearest")
        weight += 0.03**k * ndimage.gaussian_filter(1.0 * known, sigma, mode="nearest")
    return np.asarray(total / np.maximum(weight, 1e-30), np.float32)


def to_pixels(field: Values, shape: tuple[int, int]) -> Values:
    """Interpolate an image of cells to the detector's pixels, and continue it to the edges."""
    field = np.pad(field, 1, mode="reflect", reflect_type="odd")
    places = []
    for pixels in shape:
        edges = cell_edges(pixels)
        middles = np.pad((edges[1:] + edges[:-1] - 1) / 2, 1, mode="reflect", reflect_type="odd")
        places.append(np.interp(np.arange(pixels), middles, np.arange(len(middles))))
    at = np.meshgrid(*places, indexing="ij")
    return np.asarray(ndimage.map_coordinates(field, at, order=1), np.float32)
