"""FDK's weights for lines that a scan measured twice: over each line's rays they sum to one."""

import numpy as np

from mpf_gpu.core import ConeBeam, Floats
from mpf_gpu.core.cone_beam import centre_px
from mpf_gpu.operators.orbit import Orbit, fan_deg, opposite_deg

_TAPER_DEG = 40.0


def reaches_px(geometry: ConeBeam) -> tuple[float, float]:
    """Return the distance from the central ray to each side edge of the detector."""
    centre = centre_px(geometry)[1]
    return centre + 0.5, geometry.detector_shape[1] - 0.5 - centre


def short_scan_weights(geometry: ConeBeam, orbit: Orbit, columns: Floats) -> Floats:
    """Return Parker-like weights `[view, col]` for any arc: a ray deeper in it counts for more."""
    angles = geometry.angles_deg[:, None]
    here = _ease(orbit.depth_deg(angles) / _TAPER_DEG)
    there = _ease(orbit.depth_deg(opposite_deg(angles, fan_deg(geometry, columns))) / _TAPER_DEG)
    return here / np.maximum(here + there, 1e-30)


def offset_detector_weights(geometry: ConeBeam, columns: Floats) -> Floats:
    """Return weights `[col]` for a full circle: 0 at the nearer edge, 1 past its mirror image."""
    left, right = reaches_px(geometry)
    near = min(left, right)
    outward = (columns - centre_px(geometry)[1]) * (1 if left < right else -1)
    blend = min(near, max(abs(left - right), (left + right) / 10))
    shared = _ease((near - np.abs(outward)) / max(blend, 0.5)) / 2
    return np.where(outward < 0, shared, 1 - shared)


def _ease(x: Floats) -> Floats:
    return np.sin(np.pi / 2 * np.clip(x, 0, 1)) ** 2
