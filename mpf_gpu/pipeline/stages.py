"""The stages that prepare scans: correct their pixels, and calibrate their geometry."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from mpf_gpu.backends import Backend
from mpf_gpu.calibration.axis import calibrate
from mpf_gpu.core import ConeBeam, Geometry, InputError, Progress, Scan, VectorBeam, silent
from mpf_gpu.core.options import Corrections
from mpf_gpu.core.scan import label
from mpf_gpu.correction.masked_rays import crop_to_lit_window, lit_window
from mpf_gpu.correction.rings import remove_rings
from mpf_gpu.correction.scan import correct_scan
from mpf_gpu.operators.derotation import derotate, derotate_weights
from mpf_gpu.operators.orientation import simplify_scan
from mpf_gpu.operators.rectification import rectify_scan
from mpf_gpu.operators.vector_orbit import mirror_circle

# A roll that moves no pixel further than this is not worth the blur of resampling.
_NO_ROLL_PX = 0.05


@dataclass(frozen=True, eq=False)
class Calibrated:
    """The `scans` derotated, their `geometries` as calibrated before that, and which had rings."""

    scans: list[Scan]
    geometries: list[Geometry]
    rings_removed: list[bool]


def scan_list(scans: Scan | Iterable[Scan]) -> list[Scan]:
    """Return what a caller passed as scans, as a list that is not empty."""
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
    """Return the scans corrected, calibrated and derotated, with the default options."""
    return calibrate_scans(backend, correct_scans(backend, scans), Corrections()).scans


def correct_scans(backend: Backend, scans: Iterable[Scan]) -> list[Scan]:
    """Return the scans on the device, checked, and with their pixels and their air corrected."""
    return [correct_scan(backend, scan, label(scan, k)) for k, scan in enumerate(scans)]


def calibrate_scans(
    backend: Backend, scans: Sequence[Scan], corrections: Corrections, progress: Progress = silent
) -> Calibrated:
    """Find each scan's axis and roll, remove the rings around that axis, and undo the roll."""
    done = Calibrated([], [], [])
    for k, scan in enumerate(scans):
        progress("Calibrating", k, len(scans))
        given, scan = scan.geometry, simplify_scan(backend, scan)
        if isinstance(geometry := scan.geometry, ConeBeam):
            geometry = calibrate(
                backend,
                scan.projections,
                geometry,
                hints=scan.hints,
                name=label(scan, k),
                window=lit_window(scan),
            )
        circle = geometry if isinstance(geometry, ConeBeam) else mirror_circle(geometry)
        projections, removed = (
            remove_rings(backend, scan.projections, circle)
            if corrections.remove_rings
            else (scan.projections, False)
        )
        scan = replace(scan, projections=projections, geometry=geometry)
        done.scans.append(derotate_scan(backend, crop_to_lit_window(backend, scan)))
        done.geometries.append(given if isinstance(given, VectorBeam) else geometry)
        done.rings_removed.append(removed)
    progress("Calibrating", len(scans), len(scans))
    return done


def derotate_scan(backend: Backend, scan: Scan) -> Scan:
    """Return the scan on a detector with no roll, where the projectors are quickest."""
    geometry = scan.geometry
    if isinstance(geometry, VectorBeam):
        return rectify_scan(backend, scan)
    if _roll_px(geometry) < _NO_ROLL_PX:
        return replace(scan, geometry=replace(geometry, roll_deg=0.0))
    projections, derotated = derotate(backend, scan.projections, geometry, ringing=False)
    weights = None if scan.weights is None else derotate_weights(backend, scan.weights, geometry)
    return replace(scan, projections=projections, geometry=derotated, weights=weights)


def _roll_px(geometry: ConeBeam) -> float:
    return abs(geometry.roll_deg or 0.0) / 57.3 * max(geometry.detector_shape) / 2
