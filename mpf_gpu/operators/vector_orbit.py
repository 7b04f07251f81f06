"""An orbit that is given by vectors: its axis, its field, and whether it is a circle."""

import numpy as np

from mpf_gpu.core import ConeBeam, Floats, Grid, VectorBeam
from mpf_gpu.core.geometry import (
    central_rays,
    isocentre_mm,
    isocentre_w,
    pixel_at_axis_mm,
    project_points,
    view_vectors,
)
from mpf_gpu.core.grid import corners_mm, enclosing
from mpf_gpu.core.vector_beam import unit

# Vectors that were rounded for a text file stray from their circle by less than this.
_ON_THE_CIRCLE_PX = 0.05
# Views that lie further apart than this, one after the other, were not listed in order.
_WIDEST_STEP_DEG = 30.0
# The share of the way to the source that a field may reach. Its corners then stay short of it.
_MOST_REACH = 0.6


def orbit_axis(geometry: VectorBeam) -> Floats:
    """Return the unit vector about which the central rays turn. Its largest part is positive."""
    rays = central_rays(geometry)
    spread = rays - rays.mean(axis=0)
    # Where a few views leave the axis open, the slight pull of the second term makes it z.
    axis = np.linalg.eigh(spread.T @ spread + 1e-9 * np.diag([1, 1, 0]))[1][:, 0]
    return np.asarray(axis * np.sign(axis[np.abs(axis).argmax()]), np.float64)


def plane_across(axis: Floats) -> Floats:
    """Return two unit vectors that are to `axis` as x and y are to z."""
    first = np.eye(3)[int(abs(axis[0]) > 0.9)]
    first = unit(first - (first @ axis) * axis)
    return np.array([first, np.cross(axis, first)])


def view_angles_deg(geometry: VectorBeam) -> Floats:
    """Return each view's angle about the orbit's axis, as `ConeBeam.angles_deg` counts it."""
    x, y = plane_across(orbit_axis(geometry)) @ central_rays(geometry).T
    return np.asarray(np.degrees(np.unwrap(np.arctan2(-x, y))), np.float64)


def view_step(geometry: VectorBeam, wanted_deg: float) -> tuple[int, float]:
    """Return the stride that thins the views to about `wanted_deg`, and the step that results."""
    angles = view_angles_deg(geometry)
    # The mean bears a wobble of the views better than the median.
    steps = np.abs(np.diff(angles))
    if len(angles) < 2 or not 0 < steps.mean() < _WIDEST_STEP_DEG:
        return 1, float(np.diff(np.sort(angles % 180), append=180 + (angles % 180).min()).max())
    stride = max(min(int(wanted_deg / steps.mean()), len(angles) // 8), 1)
    return stride, stride * float(steps.mean())


def field_grid(geometry: VectorBeam, widen: float = 1.0) -> Grid:
    """Return the box of all that the rays cross near the axis, in voxels that match a pixel.

    With `widen`, it reaches that many times as far from the axis, for a part that overflows.
    """
    source, first, col_step, row_step = view_vectors(geometry)
    (rows, cols), voxel, w = (
        geometry.detector_shape,
        pixel_at_axis_mm(geometry),
        isocentre_w(geometry),
    )
    col = float(np.median(project_points(geometry, isocentre_mm(geometry)[None])[1]))
    col = min(max(col, 0), cols - 1)
    # The rays through the top and the bottom of the column on which the axis lies.
    rays = np.array([first + col * col_step + r * row_step for r in (-0.5, rows - 0.5)]) - source
    distance = w * float(np.median(np.linalg.norm(rays.mean(axis=0), axis=1)))
    side = (max(col, cols - 1 - col) + 0.5) * w * float(np.linalg.norm(col_step, axis=1).mean())
    radius = min(widen * side + voxel, _MOST_REACH * distance)
    while True:
        along = [source + w * (1 + sign * radius / distance) * rays for sign in (-1, 1)]
        across = [source + w * rays + sign * radius * unit(col_step) for sign in (-1, 1)]
        grid = enclosing(np.reshape(along + across, (-1, 3)), voxel)
        if radius < side / 2 or project_points(geometry, corners_mm(grid))[2].min() > 0.05 * w:
            return grid
        radius *= 0.9


def as_circle(geometry: VectorBeam) -> ConeBeam | str:
    """Return the `ConeBeam` that has the same rays, or else say in words why there is none."""
    source, _, col_step, row_step = view_vectors(geometry)
    tolerance = _ON_THE_CIRCLE_PX * pixel_at_axis_mm(geometry)
    radii = np.hypot(source[:, 0], source[:, 1])
    if np.abs(source[:, 2]).max() > tolerance:
        return "its source leaves the plane z = 0, as on a helix or with a leaning axis"
    row, col, w = (np.median(a) for a in project_points(geometry, np.zeros((1, 3))))
    if np.ptp(radii) > 2 * tolerance or not w > 0:
        return "its source does not keep one distance from the z axis"
    # A detector that is said to lie before the axis is moved back along its rays.
    to_axis, scale = float(radii.mean()), max(float(w), 1.0)
    circle = ConeBeam(
        to_axis,
        to_axis / min(float(w), 1.0),
        scale * float(np.linalg.norm(col_step, axis=1).mean()),
        geometry.detector_shape,
        np.degrees(np.unwrap(np.arctan2(source[:, 0], -source[:, 1]))),
        (row, col),
        float(np.degrees(np.arctan2(col_step[:, 2].mean(), row_step[:, 2].mean()))),
    )
    for r in (0, geometry.detector_shape[0]):
        for c in (0, geometry.detector_shape[1]):
            ours, theirs = (
                start + c * across + r * down - origin
                for origin, start, across, down in (view_vectors(circle), view_vectors(geometry))
            )
            if np.abs(ours - scale * theirs).max() > _ON_THE_CIRCLE_PX * circle.pixel_mm:
                return "its detector shifts or leans, or its pixels are not square"
    return circle


def mirror_circle(geometry: VectorBeam) -> ConeBeam:
    """Return a circle of unit size whose axis falls on the detector where this orbit's does."""
    _, _, col_step, row_step = view_vectors(geometry)
    axis = orbit_axis(geometry)
    centre = np.nan_to_num(project_points(geometry, isocentre_mm(geometry)[None])[:2])
    roll = np.degrees(np.arctan2(np.mean(unit(col_step) @ axis), np.mean(unit(row_step) @ axis)))
    centre_px = np.median(centre, axis=(1, 2))
    return ConeBeam(1, 1, 1, geometry.detector_shape, view_angles_deg(geometry), centre_px, roll)
