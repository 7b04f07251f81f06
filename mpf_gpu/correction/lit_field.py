"""Find the part of the detector that the beam lights, inside a collimator or a round field.

The lit field is convex, and its surround is dark in every view. A part can also darken the
detector's edge in every view, but it does so from one end, with the base that it stands on.
"""

import math

import numpy as np
from scipy import ndimage
from scipy.spatial import ConvexHull

from mpf_gpu.correction.cells import Mask, Values

# Shares of the open beam: the lit field is above the first, and a surround under the second.
_LIT, _SURROUND = 0.4, 0.2
# A dark band at one end of the axis is a shutter up to this share of the rows, and else a part.
_WIDEST_SHUTTER = 1 / 8
# The penumbra lies within this share of the detector's width from the surround.
_PENUMBRA = 0.04


def find_lit_field(beam: Values, is_flat: bool) -> Mask | None:
    """Return the pixels that the beam lights, or `None` if it lights them all.

    `beam` is the flat if `is_flat`, and otherwise each pixel's highest transmission.
    """
    beam = beam / max(float(np.quantile(beam, 0.98)), 1e-30)
    rim = np.ones(beam.shape, bool)
    rim[1:-1, 1:-1] = False
    if beam[rim].min() > _LIT:
        return None
    outside = ~_convex_hull(beam > _LIT)
    if not (outside & rim).any() or np.median(beam[outside & rim]) > _SURROUND:
        return None
    # A wide part is under _LIT too, so the edge is drawn just above the surround's own level.
    outside = ~_convex_hull(beam > np.clip(2.5 * np.median(beam[outside & rim]), 0.06, _LIT))
    if not outside.any() or outside.all():
        return None
    at_both_ends = outside[0].any() and outside[-1].any()
    if not (is_flat or at_both_ends or outside.any(axis=1).mean() <= _WIDEST_SHUTTER):
        return None
    return ~_with_penumbra(outside, beam)


def _convex_hull(mask: Mask) -> Mask:
    """Return the convex hull of `mask`, lone pixels aside."""
    mask = ndimage.uniform_filter(mask.astype(np.float32), 3, mode="nearest") * mask > 0.4
    rows = np.flatnonzero(mask.any(axis=1))
    if not rows.size:
        return mask
    first, last = mask[rows].argmax(axis=1), mask.shape[1] - 1 - mask[rows, ::-1].argmax(axis=1)
    # Each pixel counts as a small square, so that a single row has a hull too.
    corners = [
        np.column_stack([rows + down, cols])
        for down in (-0.1, 0.1)
        for cols in (first - 0.1, last + 0.1)
    ]
    a, b, c = ConvexHull(np.vstack(corners)).equations.T[..., None]
    row, col = np.arange(mask.shape[0]), np.arange(mask.shape[1])
    bounds = -(a * row + c) / np.where(np.abs(b) < 1e-9, 1, b)
    left = np.where(b <= -1e-9, bounds, -np.inf).max(axis=0)[:, None]
    right = np.where(b >= 1e-9, bounds, np.inf).min(axis=0)[:, None]
    between = ((row >= rows[0]) & (row <= rows[-1]))[:, None]
    return np.asarray(between & (col >= left) & (col <= right))


def _with_penumbra(outside: Mask, beam: Values) -> Mask:
    """Grow `outside` up the slope of the field's edge, and by one more pixel."""
    width = max(beam.shape)
    reach = 2 * math.ceil(width / 100) + 1
    smooth = ndimage.uniform_filter(beam, reach // 4 | 1, mode="nearest")
    rising = smooth < 0.85 * ndimage.maximum_filter(smooth, reach, mode="nearest")
    outside = ndimage.binary_dilation(outside, iterations=math.ceil(_PENUMBRA * width), mask=rising)
    return np.asarray(ndimage.binary_dilation(outside, iterations=math.ceil(width / 250)))
