"""The public FDK of one scan."""

from mpf_gpu.backends import select_backend
from mpf_gpu.backends.selection import place_like
from mpf_gpu.core import Array, Grid, Scan
from mpf_gpu.core.checks import of_type
from mpf_gpu.core.cone_beam import check_source_is_outside
from mpf_gpu.correction.bad_pixels import correct_bad_pixels
from mpf_gpu.correction.checks import check_scan
from mpf_gpu.operators.fdk.back_projection import filtered_back_projection


def fdk(scan: Scan, grid: Grid, *, device: str = "auto") -> Array:
    """The scan's attenuation in 1/mm, `[z, y, x]` on a grid in the scan's own frame.

    The angles may be any, in any order. A short scan, an offset panel and a part that is wider than
    the panel are told from the data. Nothing is calibrated: where `centre_px` or `roll_deg` is
    `None`, the panel is taken to be centred and level.
    """
    geometry = of_type("scan", scan, Scan).geometry
    check_source_is_outside(geometry, of_type("grid", grid, Grid))
    name = scan.name or "The scan"
    backend = select_backend(device, scan.projections)
    with backend.active():
        projections = correct_bad_pixels(backend, backend.asarray(scan.projections), name)
        check_scan(backend, projections, geometry, name)
        volume = filtered_back_projection(backend, projections, geometry, grid)
        return place_like(volume, scan.projections)
