"""Which part of the circle a scan's views cover, however its angles were listed."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mpf_gpu.core import ConeBeam, Floats
from mpf_gpu.core.cone_beam import centre_px

# The views beside a narrower gap stand in for those that it lacks.
OPENING_DEG = 20.0


@dataclass(frozen=True)
class Orbit:
    """An arc from `start_deg` towards rising angles. Each view stands for `shares_deg` of it."""

    start_deg: float
    arc_deg: float
    step_deg: float
    shares_deg: Floats

    @property
    def closed(self) -> bool:
        """Whether the views go all the way round."""
        return self.arc_deg >= 360

    def depth_deg(self, angles_deg: Floats) -> Floats:
        """Return how far each angle is from the nearer end of an open arc; 0 outside it."""
        along = (angles_deg - self.start_deg) % 360
        return np.maximum(np.minimum(along, self.arc_deg - along), 0.0)


def orbit_of(angles_deg: Floats, opening_deg: float = OPENING_DEG) -> Orbit:
    """Return the orbit. It is open if one gap is wider than `opening_deg` and than all others."""
    order = np.argsort(angles_deg % 360, kind="stable")
    turned = (angles_deg % 360)[order]
    gaps = np.diff(turned, append=turned[0] + 360)
    # From here on the widest gap comes last, so that no run of repeats straddles the ends.
    first = int(gaps.argmax()) + 1
    order, turned, gaps = np.roll(order, -first), np.roll(turned, -first), np.roll(gaps, -first)
    step = _typical(gaps[:-1])
    is_open = gaps[-1] > max(opening_deg, 2 * gaps[:-1].max(initial=0.0))
    if is_open:
        gaps[-1] = step
    cells = (gaps + np.roll(gaps, 1)) / 2
    repeat = np.concatenate([[0], np.cumsum(gaps[:-1] > step / 100)])
    shares = np.empty_like(cells)
    shares[order] = (np.bincount(repeat, cells) / np.bincount(repeat))[repeat]
    return Orbit(
        float(turned[0] - gaps[-1] / 2), float(gaps.sum()) if is_open else 360.0, step, shares
    )


def spread_views(angles_deg: Floats, most: int) -> NDArray[np.intp]:
    """Return the indices of at most `most` views, spread over the orbit and in order along it."""
    along = (angles_deg - orbit_of(angles_deg).start_deg) % 360
    order = np.unique(along.round(4) % 360, return_index=True)[1]
    return order[:: math.ceil(len(order) / most)]


def fan_deg(geometry: ConeBeam, columns: Floats) -> Floats:
    """Return the angle from the central ray to each column of a derotated detector."""
    across_mm = (columns - centre_px(geometry)[1]) * geometry.pixel_mm
    return np.degrees(np.arctan2(across_mm, geometry.source_detector_mm))


def opposite_deg(angles_deg: Floats, fans_deg: Floats) -> Floats:
    """Return the view that sees the same line from its other end, at the opposite fan angle."""
    return angles_deg + 180 - 2 * fans_deg


def _typical(gaps: Floats) -> float:
    """Return the usual step between views, ignoring repeats; one degree for a lone view."""
    steps = gaps[gaps > gaps.sum() / (10 * len(gaps) + 1)]
    return float(np.median(steps)) if steps.size else 1.0
