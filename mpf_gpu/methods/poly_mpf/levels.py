"""The levels from coarse to fine, and how each scan is sampled on one."""

import math
from dataclasses import dataclass

import numpy as np

from mpf_gpu.backends import Backend
from mpf_gpu.core import Floats, Grid, Pose
from mpf_gpu.core.geometry import (
    Geometry,
    bin_geometry,
    binning_for,
    pixel_at_axis_mm,
    project_points,
    shaded_pixels,
)
from mpf_gpu.methods.poly_mpf.fields import Region
from mpf_gpu.operators.fdk.back_projection import ramp_response
from mpf_gpu.operators.filters import erode

# A coarse level leaves out views while it keeps this many for each pixel of the part's width.
_VIEWS_A_PIXEL = 1.3
# So does a round with slack on the finest level. Its strong prior bridges the gaps.
_SPARSE_VIEWS_A_PIXEL = 0.75
# The curvature is smooth, so this many views of a voxel are enough to tell it.
_CURVATURE_VIEWS = 60
_OUTLINE_POINTS = 2000


@dataclass(frozen=True)
class Sampling:
    """How one scan is sampled on one level.

    Attributes:
        factor, view_step, window: The binning, the views that are used, and the binned rows and
            columns that are kept.
        curvature_step: One in so many of those views sets the step sizes.
        pixel_mm: A binned pixel's width at the axis.
        densest: The highest frequency, in cycles a pixel, at which the views leave no gaps.
        gain: AᵀFA is about this times the identity, where F is the `ramp`.
        shaded_below: A ray that transmits less has crossed the part.
    """

    factor: int
    view_step: int
    window: tuple[slice, slice]
    curvature_step: int
    pixel_mm: float
    densest: float
    gain: float
    finest: bool
    shaded_below: float

    def ramp(self, cols: int) -> Floats:
        """Return the response of F, in cycles a mm, for rows of this length."""
        return np.minimum(ramp_response(cols), self.densest) / self.pixel_mm


def coarse_factors(grid: Grid, least_voxels: int) -> list[int]:
    """Return how many voxels of `grid` make one of each coarse level, from the coarsest on."""
    # Even a small part has one, since that is where the exterior is solved.
    octaves = max(int(math.log2(max(grid.size ** (1 / 3), max(grid.shape) / 3) / least_voxels)), 1)
    return [2**octave for octave in range(octaves, 0, -1)]


def outline_mm(backend: Backend, region: Region) -> Floats:
    """Return the (x, y, z) of an even spread of the region's outermost voxels."""
    mask = np.pad(backend.to_host(region.mask), 1)
    points = np.argwhere(mask & ~erode(mask))[:, ::-1] - 1
    ends = np.concatenate([f(points @ _DIRECTIONS.T, axis=0) for f in (np.argmin, np.argmax)])
    points = np.vstack([points[:: len(points) // _OUTLINE_POINTS + 1], points[ends]])
    return np.asarray(region.grid.origin_mm + points * region.grid.voxel_mm, np.float64)


_DIRECTIONS = np.indices((3, 3, 3)).reshape(3, -1).T[14:] - 1.0


def sampling_of(
    geometry: Geometry,
    pose: Pose,
    points_mm: Floats,
    voxel_mm: float,
    finest: bool,
    sparse: bool,
    typical_depth: float,
) -> Sampling:
    """Choose the sampling for voxels of this size.

    `points_mm` outline the part. The finest level has all of the views, unless it is `sparse`.
    """
    factor = binning_for(geometry, voxel_mm)
    binned, points = bin_geometry(geometry, factor), pose.apply(points_mm)
    (rows, cols), pixel = binned.detector_shape, pixel_at_axis_mm(binned)
    row, col, _ = project_points(binned, points)
    # On a helix, only some of the views see any one voxel.
    seeing = ((np.abs(row - (rows - 1) / 2) < rows / 2 + 1) & (np.abs(col - cols / 2) < cols)).sum(
        0
    )
    views = int(seeing.max()) or len(row)
    width = max(float(np.ptp(col, axis=1).max()), 1.0)
    step = max(int(views / (_VIEWS_A_PIXEL * width)), 1)
    window = (slice(0, rows), slice(0, cols))
    if finest:
        step = max(round(views / (_SPARSE_VIEWS_A_PIXEL * width)), 1) if sparse else 1
        # A coarse level needs the other rays too, to tell the exterior from the part.
        spans = zip(shaded_pixels(binned, points), (rows, cols), strict=True)
        down, across = (slice(max(s.start - 2, 0), min(s.stop + 2, n)) for s, n in spans)
        window = down, across
    return Sampling(
        factor=factor,
        view_step=step,
        window=window,
        curvature_step=max(views // step // _CURVATURE_VIEWS, 1),
        pixel_mm=pixel,
        densest=views / step / (math.pi * width),
        gain=views / step * voxel_mm**3 / (math.pi * pixel**2),
        finest=finest,
        shaded_below=math.exp(-0.2 * typical_depth),
    )
