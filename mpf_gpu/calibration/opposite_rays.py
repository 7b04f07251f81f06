"""Images that are mirror images about the axis, made from a scan's views."""

import math
from dataclasses import replace

import numpy as np

from mpf_gpu.backends import Backend
from mpf_gpu.backends.chunks import small_slices
from mpf_gpu.calibration.symmetry import Pairs
from mpf_gpu.core import Array, ConeBeam
from mpf_gpu.operators.binning import bin_projections, mean_view
from mpf_gpu.operators.derotation import derotate
from mpf_gpu.operators.orbit import fan_deg, orbit_of, spread_views


def mean_projection(
    backend: Backend, projections: Array, geometry: ConeBeam, factor: int, most: int
) -> tuple[Pairs, ConeBeam]:
    """Return the mean of up to `most` views, binned and derotated, and its geometry.

    Over a full circle it is the shadow of the part turned about the axis, so it is its own mirror
    image, however wide the cone, and whether or not the part fits the detector.
    """
    views = spread_views(geometry.angles_deg, most)
    mean = mean_view(backend, projections, views, orbit_of(geometry.angles_deg[views]).shares_deg)
    image, coarse = thumbnails(
        backend, mean[None], replace(geometry, angles_deg=np.zeros(1)), factor, 1
    )
    return Pairs.of(image[None]), coarse


def thumbnails(
    backend: Backend, projections: Array, geometry: ConeBeam, factor: int, most: int
) -> tuple[Array, ConeBeam]:
    """Return up to `most` binned, derotated views in NumPy, and their geometry."""
    views = spread_views(geometry.angles_deg, most)
    pieces = []
    for some in small_slices(backend, (len(views), *projections.shape[1:])):
        block = projections[backend.xp.asarray(views[some])]
        coarse = replace(geometry, angles_deg=geometry.angles_deg[views[some]])
        block, coarse = bin_projections(backend, block, coarse, factor)
        pieces.append(block)
    coarse = replace(coarse, angles_deg=geometry.angles_deg[views])
    small, derotated = derotate(backend, backend.xp.concatenate(pieces), coarse, 1)
    return backend.to_host(small), derotated


def opposite_views(views: Array, geometry: ConeBeam, sense: int, most: int) -> Pairs:
    """Return up to `most` pairs of images, whose columns are the same rays from either end.

    `views` are in NumPy. With `sense` -1 the part turns the other way. A wrong centre only turns
    both images of a pair by the same small angle.
    """
    orbit = orbit_of(geometry.angles_deg)
    along = (geometry.angles_deg - orbit.start_deg) % 360
    order = along.argsort()
    along = along[order]
    columns = np.arange(views.shape[2])
    fans = sense * fan_deg(geometry, columns.astype(np.float64))
    if orbit.closed:
        first, span = 0.0, 180.0
        along, order = np.append(along, along[0] + 360), np.append(order, order[0])
    else:
        spare = float(np.ptp(fans)) / 4
        first, span = along[0] - fans.mean() - spare, np.ptp(along) - 180 + 2 * spare
        # Short of half a turn, the one pair reaches equally far past both ends.
        first, span = first + min(span, 0) / 2, max(span, 0)
    count = min(max(math.ceil(span / orbit.step_deg), 1), most)
    directions = first + span * (np.arange(count) + 0.5) / count
    wanted = np.add.outer([0, 180], directions)[..., None] + fans
    if orbit.closed:
        wanted = (wanted - along[0]) % 360 + along[0]
    at = np.interp(wanted, along, np.arange(len(along)))
    before = np.minimum(at.astype(np.intp), len(along) - 2)
    early, late = (views[order[before + k], :, columns] for k in (0, 1))
    images = early + (late - early) * (at - before).astype(np.float32)[..., None]
    # A scan that stops a step short of half a turn has only its two end views to compare.
    slack = np.clip((180 + orbit.step_deg / 2 - np.ptp(along)) / 2, 1e-6, orbit.step_deg)
    measured = (wanted >= along[0] - slack) & (wanted <= along[-1] + slack)
    measured &= np.diff(along)[before] < 4 * orbit.step_deg
    # Seen from the near side and the far, a feature is magnified by about this much more or less.
    parallax = math.radians(float(np.abs(fans).max())) / 2
    return Pairs.of(np.ascontiguousarray(images.swapaxes(2, 3)), measured, parallax)
