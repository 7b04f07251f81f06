"""Find the axis of rotation on the panel from the projections."""

import math
from collections.abc import Collection
from dataclasses import replace

from mpf_gpu.backends.protocol import Backend
from mpf_gpu.estimate.mirror import Pairs, refine, search
from mpf_gpu.estimate.opposite_rays import opposite_views, spun_view, thumbnails
from mpf_gpu.geometry import Array, ConeBeam
from mpf_gpu.geometry.cone_beam import centre_px
from mpf_gpu.operators.orbit import orbit_of


def calibrate(
    backend: Backend,
    projections: Array,
    geometry: ConeBeam,
    *,
    hints: Collection[str] = (),
    name: str = "The scan",
) -> ConeBeam:
    """The geometry with `centre_px` and `roll_deg` filled in."""
    find_col = geometry.centre_px is None or "centre_px" in hints
    find_roll = geometry.roll_deg is None or "roll_deg" in hints
    if not (find_col or find_roll):
        return geometry
    row, col = centre_px(geometry)
    if orbit_of(geometry.angles_deg).closed:
        factor = 1
        mean = spun_view(backend, projections, geometry.angles_deg, 256)
        pairs = Pairs.of(mean[None, None])
    else:
        factor = math.ceil(geometry.detector_shape[1] / 256)
        pairs = opposite_views(*thumbnails(backend, projections, geometry, factor, 256), 1, 8)
    axis = refine(pairs, search(pairs, (row + 0.5) / factor - 0.5)).axis.scaled(factor)
    return replace(
        geometry,
        centre_px=(row, axis.col if find_col else col),
        roll_deg=axis.roll_deg if find_roll else geometry.roll_deg,
    )
