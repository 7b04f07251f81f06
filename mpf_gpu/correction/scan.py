"""Check one scan and correct its pixels, in the order in which the steps need each other."""

from dataclasses import replace

from mpf_gpu.backends import Backend
from mpf_gpu.core import Array, InputError, Scan
from mpf_gpu.core.readout import Readout
from mpf_gpu.correction.bad_pixels import correct_bad_pixels
from mpf_gpu.correction.checks import check_scan
from mpf_gpu.correction.detector import correct_detector
from mpf_gpu.correction.masked_rays import fill_masked_rays


def correct_scan(backend: Backend, scan: Scan, name: str) -> Scan:
    """Return the scan on the device, with air at 0 and no weight on the rays that can't be used.

    The projections are copied at most once. Messages call the scan `name`.
    """
    views, _, cols = scan.geometry.projections_shape
    if min(views, cols) < 2:
        raise InputError(
            f"{name} has (views, rows, cols) = {scan.geometry.projections_shape}. A slice needs "
            "at least two views and two columns."
        )
    given, weights, readout = backend.asarray(scan.projections), scan.weights, readout_of(scan)
    projections = given
    if weights is not None:
        weights = _checked_weights(backend, weights, name)
        projections = fill_masked_rays(backend, projections, weights)
    projections, bad = correct_bad_pixels(backend, projections, name, readout)
    if not float(projections.max()) > max(float(projections.min()), 0):
        raise InputError(f"{name} shows nothing: no ray is shaded. Check its images and its flat.")
    check_scan(backend, projections, scan.geometry, name, readout)
    scan = replace(scan, projections=projections, weights=weights, readout=readout)
    scan = correct_detector(backend, scan, name, bad.always, overwrite=projections is not given)
    bad.report(name, scan.readout.lit if scan.readout else None)
    return scan


def readout_of(scan: Scan) -> Readout:
    """Return what the reader knows, or nothing if the projections have since changed shape."""
    readout = scan.readout
    if readout is None or readout.dead is None:
        return Readout()
    return readout if readout.dead.shape == scan.geometry.detector_shape else Readout()


def _checked_weights(backend: Backend, weights: Array, name: str) -> Array:
    weights = backend.asarray(weights)
    if not 0 <= float(weights.min()) <= float(weights.max()) < float("inf") or not weights.any():
        raise InputError(f"{name}: weights must be finite, not negative, and not all zero.")
    return weights
