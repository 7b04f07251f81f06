"""The public FDK of one scan."""

from dataclasses import replace

from mpf_gpu.backends import select_backend
from mpf_gpu.backends.selection import place_like
from mpf_gpu.core import Array, Grid, Scan
from mpf_gpu.core.checks import of_type
from mpf_gpu.core.geometry import check_source_is_outside
from mpf_gpu.correction.bad_pixels import correct_bad_pixels
from mpf_gpu.correction.checks import check_scan
from mpf_gpu.correction.scan import readout_of
from mpf_gpu.operators.initial_volume import initial_volume
from mpf_gpu.operators.orientation import require_circle, simplify_scan


def fdk(scan: Scan, grid: Grid, *, device: str = "auto") -> Array:
    """Reconstruct one scan by filtered back projection (Feldkamp, Davis and Kress).

    A short scan, an offset detector and a part that is wider than the detector are told from the
    data. Nothing is calibrated: where `centre_px` or `roll_deg` is `None`, the detector is taken to
    be centred and level.

    Args:
        scan: Its angles may be any, in any order. Its pose is not used.
        grid: In the scan's own coordinates.
        device: "auto", "cpu", "cuda" or "cuda:N".

    Returns:
        Attenuation in 1/mm, `[z, y, x]`, on the device of the projections.

    Raises:
        InputError: The projections cannot be used, or the source lies inside the grid.
        DeviceError: The device is not there, or its memory ran out.
    """
    geometry = of_type("scan", scan, Scan).geometry
    check_source_is_outside(geometry, of_type("grid", grid, Grid))
    name = scan.name or "The scan"
    require_circle(geometry, scan.name or "this scan")
    backend = select_backend(device, scan.projections)
    with backend.active():
        circle = simplify_scan(
            backend, replace(scan, projections=backend.asarray(scan.projections), weights=None)
        )
        readout = readout_of(circle)
        projections, bad = correct_bad_pixels(backend, circle.projections, name, readout)
        bad.report(name)
        check_scan(backend, projections, circle.geometry, name, readout)
        volume = initial_volume(backend, projections, circle.geometry, grid)
        return place_like(volume, scan.projections)
