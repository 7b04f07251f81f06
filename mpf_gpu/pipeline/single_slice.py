"""A scan on a detector of only a few rows, which gives slices and no volume.

The methods need neighbours along the axis. So the outer rows are repeated, as if the part went on
unchanged, and the result keeps only the slices that were measured.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpf_gpu.backends import Backend
from mpf_gpu.core import ConeBeam, Geometry, Grid, InputError, Pose, Scan, note, warn
from mpf_gpu.core.cone_beam import centre_px, pixel_at_axis_mm
from mpf_gpu.core.geometry import crop_detector
from mpf_gpu.core.grid import axes_mm, corners_mm
from mpf_gpu.fusion.scan_grid import ScanGrid, on_lattice
from mpf_gpu.methods.layout import Layout
from mpf_gpu.operators.orbit import fan_deg

_MOST_ROWS = 7
_REPEATS = 3
# A column is shaded if it ever reads this share of the darkest ray.
_SHADED = 0.05
_MARGIN_PX = 4


def is_single_slice(scans: Sequence[Scan], grid: Grid | None) -> bool:
    """Tell whether these are one level scan of a few central rows, with no more asked of it."""
    scan, geometry = scans[0], scans[0].geometry
    rows = geometry.detector_shape[0]
    if len(scans) == 1 and isinstance(geometry, ConeBeam) and rows <= _MOST_ROWS:
        low, high = _ends_mm(geometry)
        z = np.zeros(1) if grid is None else axes_mm(grid)[0]
        is_level = abs(geometry.roll_deg or 0) < 1 and abs(low + high) < high - low + 1e-9
        is_posed = scan.pose is not None and (
            scan.pose.euler_deg.any() or scan.pose.translation_mm.any()
        )
        if is_level and not is_posed and low - 1e-9 <= z[0] and z[-1] <= high + 1e-9:
            return True
    if any(scan.geometry.detector_shape[0] < 2 for scan in scans):
        raise InputError(
            "A detector of one row gives one slice. Give that scan alone, with no pose, and with "
            "no grid or one of a single slice."
        )
    return False


def repeat_rows(backend: Backend, scan: Scan) -> Scan:
    """Return the scan with its first and last rows repeated."""
    rows, cols = scan.geometry.detector_shape
    picks = backend.xp.asarray(np.clip(np.arange(-_REPEATS, rows + _REPEATS), 0, rows - 1))
    assert isinstance(scan.geometry, ConeBeam)
    taller = crop_detector(scan.geometry, slice(-_REPEATS, rows + _REPEATS), slice(0, cols))
    return replace(
        scan,
        projections=backend.asarray(scan.projections[:, picks]),
        weights=None if scan.weights is None else scan.weights[:, picks],
        geometry=replace(taller, roll_deg=0.0),
        hints={*scan.hints, *(["centre_px"] if scan.geometry.centre_px is None else [])}
        - {"roll_deg"},
        readout=None,
    )


def measured_rows(geometry: Geometry) -> Geometry:
    """Return the geometry of a scan from `repeat_rows`, less the repeats."""
    rows, cols = geometry.detector_shape
    return crop_detector(geometry, slice(_REPEATS, rows - _REPEATS), slice(0, cols))


def lay_out_slice(backend: Backend, scan: Scan, grid: Grid | None) -> Layout:
    """Return the layout for a scan from `repeat_rows`: a disc that holds the part's shadow."""
    geometry = scan.geometry
    assert isinstance(geometry, ConeBeam)
    rows, voxel = geometry.detector_shape[0] - 2 * _REPEATS, pixel_at_axis_mm(geometry)
    radius, (low, high) = _radius_mm(backend, scan, geometry), _ends_mm(geometry)
    if grid is None:
        side = 2 * math.ceil(radius / voxel)
        grid = Grid((rows, side, side), voxel, (0, 0, (low + high) / 2))
    note(
        f"The detector has {rows} row{'s' * (rows > 1)}, so the part was taken to go on unchanged."
    )
    # The outermost rays climb on their way through the disc.
    height = max(-low, high) * (1 + radius / geometry.source_object_mm)
    box = corners_mm(Grid((1, 1, 1), 2.0)) * (radius, radius, height)
    common = on_lattice(box, grid)
    _, y, x = axes_mm(common)
    disc = np.broadcast_to(np.hypot(y[:, None], x) <= radius, common.shape)
    support = backend.xp.asarray(disc.copy())
    return Layout(grid, common, support, [ScanGrid(Pose(), common, common, support)], [None])


def _ends_mm(geometry: ConeBeam) -> tuple[float, float]:
    row, voxel = centre_px(geometry)[0], pixel_at_axis_mm(geometry)
    return (-0.5 - row) * voxel, (geometry.detector_shape[0] - 0.5 - row) * voxel


def _radius_mm(backend: Backend, scan: Scan, geometry: ConeBeam) -> float:
    """Return how far the part reaches from the axis, with a margin."""
    darkest = backend.to_host(scan.projections.mean(axis=1).max(axis=0))
    shaded = darkest > _SHADED * darkest.max()
    fans = np.radians(np.abs(fan_deg(geometry, np.flatnonzero(shaded).astype(np.float64))))
    radius = geometry.source_object_mm * math.sin(float(fans.max()))
    if shaded[0] and shaded[-1]:
        warn(
            "The part is truncated: it is wider than the field of view, so grey values may be "
            "off, most of all at the rim. Lower the magnification."
        )
        return min(1.5 * radius, 0.6 * geometry.source_object_mm)
    return 1.05 * radius + _MARGIN_PX * pixel_at_axis_mm(geometry)
