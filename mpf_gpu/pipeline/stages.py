"""Make scans fit to solve: checked, mended, calibrated and upright, on the device."""

from collections.abc import Iterable
from dataclasses import replace

from mpf_gpu.backends import Backend
from mpf_gpu.calibration.axis import calibrate
from mpf_gpu.core import Array, ConeBeam, InputError, Progress, Scan, silent
from mpf_gpu.core.scan import label
from mpf_gpu.correction.bad_pixels import correct_bad_pixels
from mpf_gpu.correction.checks import check_scan
from mpf_gpu.correction.detector import correct_detector
from mpf_gpu.correction.masked_rays import fill_masked_rays
from mpf_gpu.correction.rings import remove_rings
from mpf_gpu.operators.derotation import derotate, derotate_weights

# A roll that moves no pixel further than this is not worth the blur of resampling.
_NO_ROLL_PX = 0.05


def scan_list(scans: Scan | Iterable[Scan]) -> list[Scan]:
    """What a caller passed as scans, as a list that is not empty."""
    found = list(scans) if isinstance(scans, Iterable) else [scans]
    if not found:
        raise InputError("There are no scans. Give at least one.")
    for scan in found:
        if not isinstance(scan, Scan):
            raise InputError(
                f"scans must be a list of Scan, but holds a {type(scan).__name__}. "
                "Make each with Scan(projections, geometry), or use load_job(path).scans."
            )
    return found


def prepare_scans(backend: Backend, scans: Iterable[Scan]) -> list[Scan]:
    """The scans, calibrated and upright."""
    return [derotate_scan(backend, scan) for scan in calibrated_scans(backend, scans)[0]]


def calibrated_scans(
    backend: Backend, scans: Iterable[Scan], rings: bool = True, progress: Progress = silent
) -> tuple[list[Scan], list[bool]]:
    """The scans with a full geometry and clean pixels, and which of them had rings."""
    checked = [checked_scan(backend, scan, label(scan, k)) for k, scan in enumerate(scans)]
    had_rings = []
    for k, scan in enumerate(checked):
        progress("Calibrating", k, len(checked))
        geometry = calibrate(
            backend, scan.projections, scan.geometry, hints=scan.hints, name=label(scan, k)
        )
        projections, removed = (
            remove_rings(backend, scan.projections, geometry)
            if rings
            else (scan.projections, False)
        )
        checked[k] = replace(scan, projections=projections, geometry=geometry)
        had_rings.append(removed)
    progress("Calibrating", len(checked), len(checked))
    return checked, had_rings


def derotate_scan(backend: Backend, scan: Scan) -> Scan:
    """The scan on a panel with no roll, where the projectors are quickest."""
    geometry = scan.geometry
    if _roll_px(geometry) < _NO_ROLL_PX:
        return replace(scan, geometry=replace(geometry, roll_deg=0.0))
    projections, derotated = derotate(backend, scan.projections, geometry, ringing=False)
    weights = None if scan.weights is None else derotate_weights(backend, scan.weights, geometry)
    return replace(scan, projections=projections, geometry=derotated, weights=weights)


def _roll_px(geometry: ConeBeam) -> float:
    return abs(geometry.roll_deg or 0.0) / 57.3 * max(geometry.detector_shape) / 2


def checked_scan(backend: Backend, scan: Scan, name: str) -> Scan:
    """The scan on the device, with its bad pixels mended."""
    if min(scan.geometry.projections_shape) < 2:
        raise InputError(
            f"{name} has (views, rows, cols) = {scan.geometry.projections_shape}. A volume needs "
            "at least two of each."
        )
    given, weights = backend.asarray(scan.projections), scan.weights
    projections = given
    if weights is not None:
        weights = _checked_weights(backend, weights, name)
        projections = fill_masked_rays(backend, projections, weights)
    projections = correct_bad_pixels(backend, projections, name)
    if not float(projections.max()) > max(float(projections.min()), 0):
        raise InputError(f"{name} shows nothing: no ray is shaded. Check its images and its flat.")
    check_scan(backend, projections, scan.geometry, name)
    scan = replace(scan, projections=projections, weights=weights)
    return correct_detector(backend, scan, name, overwrite=projections is not given)


def _checked_weights(backend: Backend, weights: Array, name: str) -> Array:
    weights = backend.asarray(weights)
    if not 0 <= float(weights.min()) <= float(weights.max()) < float("inf") or not weights.any():
        raise InputError(f"{name}: weights must be finite, not negative, and not all zero.")
    return weights
