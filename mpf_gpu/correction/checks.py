"""Faults in a scan's geometry and values, raised once before the work starts."""

import numpy as np

from mpf_gpu.backends import Backend
from mpf_gpu.core import Array, ConeBeam, Floats, Geometry, InputError, VectorBeam, warn
from mpf_gpu.core.grid import coarsen
from mpf_gpu.core.readout import Readout
from mpf_gpu.correction.negatives import looks_negative
from mpf_gpu.correction.units import check_fan
from mpf_gpu.operators.derotation import derotated_geometry
from mpf_gpu.operators.fdk.redundancy import reaches_px
from mpf_gpu.operators.field_of_view import seen_fraction
from mpf_gpu.operators.orbit import OPENING_DEG, fan_deg, orbit_of, spread_views
from mpf_gpu.operators.vector_orbit import field_grid

# No detector tells exp(-50) from darkness.
_DARKEST = 50.0
_SURVEY_CELLS, _WHOLE_ORBIT = 16, 0.9


def check_scan(
    backend: Backend,
    projections: Array,
    geometry: Geometry,
    name: str,
    readout: Readout | None = None,
) -> None:
    """Refuse a geometry that can give no volume, and warn of unlikely angles and values."""
    if isinstance(geometry, ConeBeam):
        _refuse_the_impossible(geometry, name)
    elif len(geometry.vectors) > 1 and not np.ptp(geometry.vectors[:, :3], axis=0).any():
        raise InputError(
            f"{name}: the source is at the same place in every view. Give the vectors in a frame "
            "that turns with the part."
        )
    views, rows, _ = projections.shape
    some_rows = slice(None, None, max(rows // 32, 1))
    sample = backend.to_host(projections[:: max(views // 16, 1), some_rows])
    sample = np.nan_to_num(sample.astype(np.float64), posinf=0, neginf=0)
    if isinstance(geometry, ConeBeam):
        of_orbit = check_fan(geometry, f"{name}: ") or _angles_warning(geometry, sample)
    else:
        of_orbit = _orbit_warning(backend, geometry)
    if readout is None or readout.gain is None:
        values = _values_warning(sample) or _negatives(sample, name)
    elif readout.has_flat:
        values = _negatives(sample, name)
    else:
        # An estimate of the air means nothing in a negative.
        values = _negatives(sample - np.log(np.maximum(readout.gain[some_rows], 1e-30)), name)
    for warning in (of_orbit, values):
        if warning:
            warn(f"{name}: {warning}")


def _refuse_the_impossible(geometry: ConeBeam, name: str) -> None:
    if len(geometry.angles_deg) > 1 and len(spread_views(geometry.angles_deg, 2)) == 1:
        raise InputError(
            f"{name}: every view is at {geometry.angles_deg[0]:g} degrees, so the part never "
            "turns. Check the step in angles_deg."
        )
    if min(reaches_px(derotated_geometry(geometry))) <= 0:
        raise InputError(
            f"{name}: centre_px puts the axis of rotation off the detector, where no view sees it. "
            "Give (row, col) in pixels from the first pixel, or leave centre_px out."
        )


def _angles_warning(geometry: ConeBeam, sample: Floats) -> str | None:
    span = float(np.ptp(geometry.angles_deg))
    if 0 < span <= 4.01 * np.pi:
        return (
            f"angles_deg spans only {span:.3g} degrees, so the angles look like radians. "
            "Give them in degrees, for instance with numpy.degrees."
        )
    orbit = orbit_of(geometry.angles_deg)
    needed = 180 + _fan_of_shadow_deg(geometry, sample)
    if orbit.arc_deg < needed - orbit.step_deg / 2:
        return (
            f"the views cover an arc of {orbit.arc_deg:.0f} degrees, but a complete short scan of "
            f"this part needs {needed:.0f} (180 plus the fan). Check the step in angles_deg, or "
            "expect shading and smeared edges."
        )
    widest = float(orbit.shares_deg.max())
    if widest > max(OPENING_DEG, 4 * orbit.step_deg):
        return (
            f"the angles have gaps of {widest:.0f} degrees or more between views that are "
            f"otherwise {orbit.step_deg:.3g} apart. Expect streaks, and check angles_deg."
        )
    return None


def _orbit_warning(backend: Backend, geometry: VectorBeam) -> str | None:
    field = field_grid(geometry)
    cells = coarsen(field, max(np.cbrt(field.size) / _SURVEY_CELLS, 1))
    if (best := float(seen_fraction(backend, geometry, cells).max())) < _WHOLE_ORBIT:
        return (
            f"no place is seen over more than {180 * best:.0f} of the 180 degrees that it needs. "
            "Expect shading and smeared edges. Check the vectors, or lower the helix's pitch."
        )
    return None


def _fan_of_shadow_deg(geometry: ConeBeam, sample: Floats) -> float:
    """Return the fan that the part fills, which may be much less than the detector's."""
    darkest = sample.max(axis=(0, 1))
    shaded = np.flatnonzero(darkest >= 0.2 * darkest.mean())
    return 2 * float(np.abs(fan_deg(geometry, shaded.astype(np.float64))).max(initial=0))


def _negatives(sample: Floats, name: str) -> str | None:
    """Refuse images that surely are negatives, and return a warning if they may be."""
    verdict = looks_negative(sample)
    message = (
        "the part is brighter than the air around it. If the images hold line integrals, set "
        "line_integrals = true. If they are negatives, export them again without inverting them."
    )
    if verdict == "surely":
        raise InputError(f"{name}: {message}")
    return f"it looks as if {message}" if verdict == "perhaps" else None


def _values_warning(sample: Floats) -> str | None:
    low, high = np.percentile(sample, [0.5, 99.5])
    # The detector's sides mostly see air, where a line integral is least and a count is most.
    air = max(np.median(sample[..., 0]), np.median(sample[..., -1]))
    air_is_brightest = high - air < (air - low) / 2
    if low > _DARKEST or (air > _DARKEST and air_is_brightest):
        return (
            f"the projections reach {high:.5g} and look like raw counts, not line integrals. "
            "Pass -log((counts - dark) / (flat - dark))."
        )
    if air_is_brightest and abs(air - 1) < 0.15:
        return (
            "the projections are near 1 in air and fall behind the part, so they look like "
            "transmissions, not line integrals. Pass -log(transmission)."
        )
    if low < 0 and high - air < (air - low) / 4 and abs(air) < -low / 4:
        return (
            f"the projections fall to {low:.3g} behind the part, where line integrals rise. "
            "Pass -log(transmission), with its minus sign."
        )
    return None
