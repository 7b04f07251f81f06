"""One scan as a volume around its part, and how far each voxel of it can be believed."""

import math
from dataclasses import dataclass

import numpy as np

from mpf_gpu.backends import Backend
from mpf_gpu.core import Array, Geometry, Grid, InputError, Scan, VectorBeam
from mpf_gpu.core.cone_beam import centre_px
from mpf_gpu.core.geometry import (
    bin_geometry,
    central_rays,
    pixel_at_axis_mm,
    select_views,
    views_per_voxel,
)
from mpf_gpu.core.grid import coarsen, corners_mm, crop_grid
from mpf_gpu.operators.binning import bin_projections
from mpf_gpu.operators.field_of_view import seen_fraction
from mpf_gpu.operators.filters import binomial_blur, bounding_box, halve
from mpf_gpu.operators.initial_volume import initial_volume
from mpf_gpu.operators.vector_orbit import field_grid
from mpf_gpu.registration.field import Field, coarser
from mpf_gpu.segmentation.levels import matrix_attenuation

_SURVEY_VOXELS = 40
_SEEN = 0.97
# In units of the host. Above this a voxel hardens the beam more than its surroundings do.
_DENSE = 2.0
# The line integral at which hardening and scatter flatten a panel's response.
_SATURATION = 2.0


@dataclass(frozen=True)
class Survey:
    """A first, coarse look at all that a scan saw.

    Attributes:
        matrix_mu: The attenuation of the commonest material.
        box: Around all material.
        value: In units of `matrix_mu`, and zero where `seen` is.
    """

    scan: Scan
    name: str
    matrix_mu: float
    box: Grid
    value: Field
    seen: Field


@dataclass(frozen=True, eq=False)
class CoarseVolume:
    """In the scan's own frame, and in units of its host's attenuation.

    Attributes:
        value: A slightly blurred FDK.
        uncertainty: How large its streaks may be, in voxels of twice the size.
        seen: 1 where all views reach, on the grid of `uncertainty`.
        cone: The sine of the angle around the axis in which the scan misses frequencies.
    """

    value: Field
    uncertainty: Field
    seen: Field
    cone: float


def survey(backend: Backend, scan: Scan, name: str) -> Survey:
    """Find the part in the whole field of view."""
    grid = _field_of_view(scan.geometry)
    seen = backend.asarray(_seen(backend, scan.geometry, grid))
    volume = _fdk(backend, scan, grid) * seen
    matrix_mu = matrix_attenuation(backend, volume, grid.voxel_mm)
    box = bounding_box(backend, binomial_blur(volume) > 0.3 * matrix_mu, 1)
    if box is None or matrix_mu <= 0:
        raise InputError(f"{name} shows no part to register. Check its images and its geometry.")
    value, mask = (Field(backend.to_host(a), grid) for a in (volume / np.float32(matrix_mu), seen))
    return Survey(scan, name, matrix_mu, crop_grid(grid, box), value, mask)


def coarse_volume(backend: Backend, found: Survey, voxel_mm: float) -> CoarseVolume:
    """Reconstruct the survey's box."""
    shape = np.array(found.box.shape) * found.box.voxel_mm / voxel_mm
    grid = Grid(4 * np.ceil(shape / 4 + 1), voxel_mm, found.box.centre_mm)
    volume = _fdk(backend, found.scan, grid, views_a_column=1.5)
    volume /= np.float32(found.matrix_mu)
    half = coarser(grid)
    seen = backend.asarray(_seen(backend, found.scan.geometry, half))
    uncertainty = _streaks(backend, found, halve(volume) * seen, half)
    return CoarseVolume(
        Field(backend.to_host(binomial_blur(volume)), grid),
        Field(backend.to_host(uncertainty), half),
        Field(backend.to_host(seen), half),
        float(np.clip(_missing_cone(found), 0.05, 0.25)),
    )


def _missing_cone(found: Survey) -> float:
    """Return the sine of the angle by which the rays through the part's ends climb."""
    if isinstance(geometry := found.scan.geometry, VectorBeam):
        return float(np.median(np.abs(central_rays(geometry)[:, 2])))
    height = np.abs(corners_mm(found.box)[:, 2]).max() - found.box.voxel_mm
    return float(height / geometry.source_object_mm)


def _streaks(backend: Backend, found: Survey, volume: Array, grid: Grid) -> Array:
    """The size of the streaks that a saturating response to the dense voxels would throw."""
    xp = backend.xp
    dense = volume > _DENSE
    if not dense.any():
        return xp.zeros_like(volume)
    factor, step = _thinning(found.scan.geometry, grid.voxel_mm)
    geometry = bin_geometry(found.scan.geometry, factor)
    geometry = select_views(geometry, slice(0, None, step))
    pair = backend.projector(geometry, grid, dense)
    depth = pair.unpack(pair.forward((volume - 1) * dense * np.float32(found.matrix_mu)))
    lost = depth * depth / (depth + np.float32(_SATURATION))
    ramp = np.fft.rfftfreq(1 << (2 * geometry.detector_shape[1] - 1).bit_length()).astype(
        np.float64
    )
    # An FDK of the loss, but with no view allowed to cancel another: the true loss is unknown.
    pair = backend.projector(geometry, grid)
    streaks = pair.back(pair.pack(abs(backend.filter_rows(lost, ramp))))
    scale = np.pi / views_per_voxel(geometry) * pixel_at_axis_mm(geometry) / grid.voxel_mm**3
    return streaks * np.float32(scale / found.matrix_mu)


def _fdk(backend: Backend, scan: Scan, grid: Grid, views_a_column: float = 1.0) -> Array:
    thinning = _thinning(scan.geometry, grid.voxel_mm, views_a_column)
    projections, geometry = bin_projections(backend, scan.projections, scan.geometry, *thinning)
    return initial_volume(backend, projections, geometry, grid)


def _thinning(geometry: Geometry, voxel_mm: float, views_a_column: float = 1.0) -> tuple[int, int]:
    """The binning and the step between views that leave enough for this voxel."""
    views, (rows, cols) = views_per_voxel(geometry), geometry.detector_shape
    factor = max(
        min(math.floor(voxel_mm / pixel_at_axis_mm(geometry) + 0.3), rows // 2, cols // 2), 1
    )
    return factor, max(int(views / views_a_column / max(cols / factor, 32)), 1)


def _seen(backend: Backend, geometry: Geometry, grid: Grid) -> Array:
    share = seen_fraction(backend, geometry, grid)
    return share >= _SEEN * share.max()


def _field_of_view(geometry: Geometry) -> Grid:
    if isinstance(geometry, VectorBeam):
        field = field_grid(geometry)
        return coarsen(field, max(round(np.cbrt(field.size) / _SURVEY_VOXELS), 1))
    (rows, cols), (row, col) = geometry.detector_shape, centre_px(geometry)
    pixel = pixel_at_axis_mm(geometry)
    width = min(2 * max(col, cols - 1 - col) + 1, 1.2 * geometry.source_object_mm / pixel)
    sides = np.array([rows, width, width])
    factor = max(round(np.cbrt(sides.prod()) / _SURVEY_VOXELS), 1)
    return Grid(np.ceil(sides / factor), pixel * factor, (0, 0, ((rows - 1) / 2 - row) * pixel))
