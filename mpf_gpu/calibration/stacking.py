"""Tell from their overlap which way the sections of a stacked scan follow one another."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from mpf_gpu.core import Floats, Pose, Scan, note, warn
from mpf_gpu.core.geometry import pixel_at_axis_mm

_VIEWS, _STRIPS = 16, 32
# One order must fit this many times as well as the other.
_CLEARLY = 1.5


def order_sections(sections: Sequence[Scan], lifts_mm: Sequence[float]) -> list[Scan]:
    """Return the sections with poses that fit their views.

    Each pose lifts the part by its entry of `lifts_mm`. If the views show that the stage went the
    other way, those lifts are negated.
    """
    steps = np.diff(lifts_mm) / pixel_at_axis_mm(sections[0].geometry)
    strips = [_strips(section) for section in sections]
    as_given, opposite = (_mismatch(strips, sign * steps) for sign in (1, -1))
    if not _CLEARLY * opposite < as_given:
        if not _CLEARLY * as_given < opposite:
            warn(
                "The overlaps do not show whether the sections run up or down the part, so the "
                "first is taken to be the top. If they come out in the wrong order, give each "
                "section a [[scan]] table and a pose in a job."
            )
        return list(sections)
    note("By their overlaps, the sections run from the bottom of the part to its top.")
    return [
        replace(scan, pose=scan.pose and Pose(None, (0, 0, -2 * lift)) @ scan.pose)
        for scan, lift in zip(sections, lifts_mm, strict=True)
    ]


def _strips(scan: Scan) -> Floats:
    """Return a few views, averaged over strips of columns to quieten their noise."""
    views, _, cols = scan.projections.shape
    picked = scan.projections[np.linspace(0, views - 1, _VIEWS).astype(int)]
    starts = np.arange(0, cols, max(cols // _STRIPS, 1))
    return np.add.reduceat(picked, starts, axis=2).astype(np.float64)


def _mismatch(strips: Sequence[Floats], steps_px: Floats) -> float:
    """Return how the overlaps differ if the part rises by these rows: 0 alike, 1 unrelated."""
    difference, total = 1e-30, 1e-30
    for (before, after), step in zip(pairwise(strips), steps_px.round().astype(int), strict=True):
        lower, upper = (before, after) if step >= 0 else (after, before)
        shared = max(lower.shape[1] - abs(step), 0)
        a, b = lower[:, :shared], upper[:, upper.shape[1] - shared :]
        difference += np.square(a - b).sum()
        total += np.square(a).sum() + np.square(b).sum()
    return difference / total
