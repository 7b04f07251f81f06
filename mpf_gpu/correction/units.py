"""Catch lengths that were given in a unit other than mm, from the geometry alone."""

import math
from collections.abc import Sequence

from mpf_gpu.core import ConeBeam, Geometry, Grid, InputError
from mpf_gpu.core.geometry import pixel_at_axis_mm

# No tube opens wider than the first, and no flat detector takes in more than the second.
_WIDEST_FAN_DEG, _WIDE_FAN_DEG = 170.0, 90.0
# A beam this narrow is parallel, and then magnifies nothing.
_NARROWEST_FAN_DEG = 0.05
_FINEST_VOXEL_PX = 1 / 50
_ADVICE = "Check the units: pixel_mm, source_object_mm and source_detector_mm are all in mm."


def check_fan(geometry: ConeBeam, prefix: str = "") -> str | None:
    """Refuse a fan that no scanner has, and return a warning if it is merely unlikely."""
    width_mm = geometry.pixel_mm * geometry.detector_shape[1]
    fan_deg = 2 * math.degrees(math.atan2(width_mm / 2, geometry.source_detector_mm))
    message = (
        f"a detector {width_mm:.4g} mm wide at {geometry.source_detector_mm:g} mm from the source "
        f"makes a fan of {fan_deg:.3g} degrees. {_ADVICE}"
    )
    if fan_deg > _WIDEST_FAN_DEG:
        raise InputError(prefix + message)
    too_narrow = fan_deg < _NARROWEST_FAN_DEG and geometry.magnification > 1.2
    return message if fan_deg > _WIDE_FAN_DEG or too_narrow else None


def check_voxel(grid: Grid, geometries: Sequence[Geometry]) -> None:
    """Refuse a voxel far finer than any scan's pixels, or wider than every scan's field."""
    finest = min(pixel_at_axis_mm(geometry) for geometry in geometries)
    widest = max(pixel_at_axis_mm(one) * max(one.detector_shape) for one in geometries)
    if not _FINEST_VOXEL_PX * finest < grid.voxel_mm < widest:
        raise InputError(
            f"The grid's voxel_mm is {grid.voxel_mm:g}, but at the axis a pixel is {finest:.3g} mm "
            f"and the field {widest:.3g} mm wide. Check the units: every length is in mm."
        )
