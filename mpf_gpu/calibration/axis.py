"""Find the axis of rotation on the detector, and the sense of rotation, from the projections."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from mpf_gpu.backends import Backend
from mpf_gpu.calibration.consistency import find_inconsistency
from mpf_gpu.calibration.opposite_rays import mean_projection, opposite_views, thumbnails
from mpf_gpu.calibration.symmetry import WIDEST_ROLL_DEG, Axis, Fit, Pairs, across, locate, mirrored
from mpf_gpu.core import Array, ConeBeam, warn
from mpf_gpu.core.cone_beam import centre_px
from mpf_gpu.core.geometry import crop_detector
from mpf_gpu.operators.orbit import orbit_of, spread_views

# The work is done on at most this many views and, binned, about this many columns.
_VIEWS = 256
_MEAN_PX, _PAIRED_PX, _SENSE_PX = 400, 256, 100
_PAIRS = 6
_FEWEST_PX = 12
_MIN_CORRELATION = 0.5
# A roll that moves no pixel further than this is not worth the blur of resampling.
_STRAIGHT_PX = 0.06
# How many times less misfit the other sense must leave. A short scan has few rays to judge by.
_CLEARLY_FULL, _CLEARLY_SHORT = 1.6, 4.0
# Below this a misfit is rounding and noise, as on a part that is the same from every side.
_NO_MISFIT = 1e-4


@dataclass(frozen=True)
class _Roll:
    """The roll that is assumed, and whether it must be kept."""

    deg: float
    is_given: bool


@dataclass(frozen=True)
class _Finding:
    """The axis, from the assumed central ray. `correlation` is 0 where the fit means nothing."""

    shift_px: float
    roll_deg: float
    correlation: float
    wrong_sense: bool = False


def calibrate(
    backend: Backend,
    projections: Array,
    geometry: ConeBeam,
    *,
    hints: Collection[str] = (),
    name: str = "The scan",
    window: tuple[slice, slice] | None = None,
) -> ConeBeam:
    """Return the geometry with `centre_px` and `roll_deg` found, or corrected if they are hints.

    The central row is never changed. With "sense" in `hints`, the angles may come back negated.
    Only the rows and columns of `window` are looked at.
    """
    find_col = geometry.centre_px is None or "centre_px" in hints
    find_roll = geometry.roll_deg is None or "roll_deg" in hints
    roll_deg = geometry.roll_deg or 0.0
    geometry = replace(geometry, centre_px=centre_px(geometry), roll_deg=roll_deg)
    # A steep roll is taken out of the images first. A slight one is left for the fit.
    turned = roll_deg if abs(roll_deg) > WIDEST_ROLL_DEG else 0.0
    found = _Finding(0.0, 0.0, 0.0)
    window = window or (slice(0, geometry.detector_shape[0]), slice(0, geometry.detector_shape[1]))
    projections, seen = projections[:, window[0], window[1]], crop_detector(geometry, *window)
    rows, cols = seen.detector_shape
    if rows > 1 and cols >= _FEWEST_PX and len(spread_views(geometry.angles_deg, _VIEWS)) > 1:
        examine = _on_full_scan if orbit_of(geometry.angles_deg).closed else _on_short_scan
        roll = _Roll(roll_deg - turned, is_given=not find_roll)
        found = examine(backend, projections, replace(seen, roll_deg=turned), roll)
    has_axis = found.correlation >= _MIN_CORRELATION
    if has_axis:
        seen = replace(_shifted(seen, found.shift_px, turned), roll_deg=turned + found.roll_deg)
    if fault := find_inconsistency(backend, projections, seen, has_axis or not find_col):
        warn(f"{name}: {fault}")
        found = replace(found, wrong_sense=False)
    if not has_axis:
        if (find_col or find_roll) and not fault:
            _warn_of_no_axis(name)
        return geometry
    if found.wrong_sense:
        geometry = _report_wrong_sense(geometry, "sense" in hints, name)
    if find_roll:
        geometry = replace(geometry, roll_deg=turned + found.roll_deg)
    if find_col:
        return _shifted(geometry, found.shift_px, turned)
    if found.correlation > 0.9 and abs(found.shift_px) > 1.5:
        warn(
            f"{name}: the projections put the axis {abs(found.shift_px):.1f} pixels (after any "
            "binning) from centre_px, which was kept. If edges come out doubled, leave centre_px "
            "out, and it will be found."
        )
    return geometry


def _shifted(geometry: ConeBeam, shift_px: float, roll_deg: float) -> ConeBeam:
    """Return the geometry with its central ray moved across an axis that has this roll."""
    (row, col), angle = centre_px(geometry), math.radians(roll_deg)
    centre = (row - shift_px * math.sin(angle), col + shift_px * math.cos(angle))
    return replace(geometry, centre_px=centre)


def _on_full_scan(
    backend: Backend, projections: Array, geometry: ConeBeam, roll: _Roll
) -> _Finding:
    factor = _factor(geometry, _MEAN_PX)
    mean, coarse = mean_projection(backend, projections, geometry, factor, _VIEWS)
    found = _find(mean, coarse, factor, roll)
    if found.correlation < 0.97:
        on_side = locate(mean.transposed(), centre_px(coarse)[1])
        if 5 * (1 - on_side.correlation) < 1 - found.correlation:
            return replace(found, correlation=0.0)
    factor = _factor(geometry, _SENSE_PX)
    views, coarse = thumbnails(backend, projections, geometry, factor, _VIEWS // 2)
    row, col = centre_px(coarse)
    axis = Axis(row, col + found.shift_px / factor, found.roll_deg)
    given, other = (
        _misfit(opposite_views(views, coarse, sense, _PAIRS), axis, closed=True)
        for sense in (1, -1)
    )
    return replace(found, wrong_sense=given > _CLEARLY_FULL * other)


def _on_short_scan(
    backend: Backend, projections: Array, geometry: ConeBeam, roll: _Roll
) -> _Finding:
    """Find the axis for each sense, as the sense decides which rays are opposite."""
    factor = _factor(geometry, _PAIRED_PX)
    views, coarse = thumbnails(backend, projections, geometry, factor, _VIEWS)
    senses = [opposite_views(views, coarse, sense, _PAIRS) for sense in (1, -1)]
    found = _find(senses[0], coarse, factor, roll)
    row, col = centre_px(coarse)
    given = _misfit(senses[0], Axis(row, col + found.shift_px / factor, found.roll_deg))
    if given > _CLEARLY_SHORT * _NO_MISFIT:
        rival = locate(senses[1], row, found.roll_deg)
        if given > _misfit(senses[1], rival.axis):
            other = _find(senses[1], coarse, factor, roll)
            axis = Axis(row, col + other.shift_px / factor, other.roll_deg)
            if other.correlation > _MIN_CORRELATION and given > _CLEARLY_SHORT * _misfit(
                senses[1], axis
            ):
                return replace(other, wrong_sense=True)
    return found


def _factor(geometry: ConeBeam, width_px: int) -> int:
    rows, cols = geometry.detector_shape
    return min(math.ceil(cols / width_px), rows // 2)


def _find(pairs: Pairs, coarse: ConeBeam, factor: int, roll: _Roll) -> _Finding:
    fit = _fit(pairs, coarse, factor, roll)
    shift_px = (fit.axis.col - centre_px(coarse)[1]) * factor
    return _Finding(shift_px, fit.axis.roll_deg, fit.correlation if fit.col_error < 0.25 else 0.0)


def _fit(pairs: Pairs, coarse: ConeBeam, factor: int, roll: _Roll) -> Fit:
    """Fit the axis, and keep the assumed roll if it was given or the data agree with it."""
    row = centre_px(coarse)[0]
    if roll.is_given or min(coarse.detector_shape) < 2 * _FEWEST_PX:
        return locate(pairs, row, roll.deg)
    fit = locate(pairs, row)
    slight = math.degrees(_STRAIGHT_PX / (factor * max(coarse.detector_shape) / 2))
    if abs(fit.axis.roll_deg) <= slight and math.isfinite(fit.roll_error):
        return locate(pairs, row, 0.0)
    if abs(fit.axis.roll_deg - roll.deg) <= 2 * fit.roll_error:
        return locate(pairs, row, roll.deg)
    return fit


def _misfit(pairs: Pairs, axis: Axis, *, closed: bool = False) -> float:
    """Return the share of the detail near the central row that differs from its mirror image."""
    first, second, seen, v, _ = mirrored(pairs, axis)
    weights = seen / (1 + (10 * v / pairs.images.shape[3]) ** 2)
    misfit, both = across(first - second), across(first + second)
    if closed:
        misfit -= misfit.mean(axis=0)  # The detector's fixed pattern says nothing of the sense.
    detail = float((weights * both**2).sum())
    return _NO_MISFIT + (float((weights * misfit**2).sum()) / detail if detail else 0.0)


def _report_wrong_sense(geometry: ConeBeam, may_change: bool, name: str) -> ConeBeam:
    if may_change:
        warn(
            f"{name}: the other sense of rotation fits the projections better than that of the "
            "scanner's file, so the angles were negated. Give angles_deg to overrule this."
        )
        return replace(geometry, angles_deg=np.negative(geometry.angles_deg))
    warn(
        f"{name}: the other sense of rotation fits the projections better. The angles were kept, "
        "so expect a blurred or mirrored volume. Negate angles_deg, or check flip_cols."
    )
    return geometry


def _warn_of_no_axis(name: str) -> None:
    warn(
        f"{name}: the axis of rotation could not be found, as too few rays match their opposites. "
        "The axis and the roll were left as the scanner gave them, or else centred and level. "
        "Check that the axis runs up and down the images (see transpose) and that angles_deg is "
        "right, or give centre_px and roll_deg."
    )
