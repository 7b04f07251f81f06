"""Reconstruct one scan coarsely around its part, with the size of its streaks and other errors."""

import math
from dataclasses import dataclass

import numpy as np

from mpf_gpu.backends import Backend
from mpf_gpu.backends.chunks import small_slices
from mpf_gpu.core import Array, Geometry, Grid, InputError, Scan, VectorBeam
from mpf_gpu.core.cone_beam import centre_px
from mpf_gpu.core.geometry import (
    bin_geometry,
    central_rays,
    crop_detector,
    pixel_at_axis_mm,
    select_views,
    views_per_voxel,
)
from mpf_gpu.core.grid import coarsen, corners_mm, crop_grid
from mpf_gpu.operators.binning import bin_projections
from mpf_gpu.operators.field_of_view import seen_fraction
from mpf_gpu.operators.filters import binomial_blur, bounding_box, dilate, halve
from mpf_gpu.operators.initial_volume import initial_volume
from mpf_gpu.operators.vector_orbit import field_grid
from mpf_gpu.registration.field import Field, coarser
from mpf_gpu.segmentation.levels import matrix_attenuation

_SURVEY_VOXELS = 40
# Voxels across the smaller part in the search, and at most across the larger.
_SEARCH_VOXELS, _MOST_SEARCH_VOXELS = 88, 160
# Pixels across the part at which the last refinement bins once more.
_BINNINGS = (170, 500, 900)
_EXTRA_ROWS = 12
# Variances in pixels²: of a usual spot and scintillator, and of a pixel that is read linearly.
_DETECTOR_BLUR, _SAMPLING_BLUR = 0.35, 0.25
_SEEN = 0.97
# Above this many times the matrix attenuation, a voxel hardens the beam enough to throw streaks.
_DENSE = 2.0
# The line integral at which hardening and scatter flatten a detector's response.
_SATURATION = 2.0


@dataclass(frozen=True)
class Survey:
    """A very coarse FDK of all that a scan saw.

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

    @property
    def is_cut(self) -> bool:
        """Whether the material reaches the border of what the scan saw."""
        border = dilate(np.pad(self.seen.values < 1, 1, constant_values=True))[1:-1, 1:-1, 1:-1]
        return bool((self.value.values[border] > 0.5).any())


@dataclass(frozen=True, eq=False)
class CoarseVolume:
    """One scan in its own frame, in units of its matrix attenuation.

    Attributes:
        value: A slightly blurred FDK.
        blur_error: Up to a factor, what blur before the logarithm takes from `value`.
        streaks: How large its streaks may be, in voxels of twice the size.
        seen: 1 where all views reach, on the grid of `streaks`.
        cone: The sine of the angle around the axis in which the scan misses frequencies.
        pixel_mm: At the axis, before any binning for this volume.
        blur_mm2: The variance of the blur that the size of the pixels causes, roughly.
    """

    value: Field
    blur_error: Field
    streaks: Field
    seen: Field
    cone: float
    pixel_mm: float
    blur_mm2: float


def survey(backend: Backend, scan: Scan, name: str) -> Survey:
    """Find the part in the whole field of view."""
    grid = _field_of_view(scan.geometry)
    seen = backend.asarray(_seen(backend, scan.geometry, grid))
    volume = initial_volume(backend, *_thinned(backend, scan, grid.voxel_mm), grid) * seen
    matrix_mu = matrix_attenuation(backend, volume, grid.voxel_mm)
    box = bounding_box(backend, binomial_blur(volume) > 0.3 * matrix_mu, 1)
    if box is None or matrix_mu <= 0:
        raise InputError(f"{name} shows no part to register. Check its images and its geometry.")
    value, mask = (Field(backend.to_host(a), grid) for a in (volume / np.float32(matrix_mu), seen))
    return Survey(scan, name, matrix_mu, crop_grid(grid, box), value, mask)


def voxel_sizes_mm(first: Survey, second: Survey) -> tuple[float, float, float]:
    """Return the voxel of the search, that of the last refinement, and a finer one for ties."""
    pixel = max(pixel_at_axis_mm(one.scan.geometry) for one in (first, second))
    small, large = sorted(float(np.cbrt(s.box.size)) * s.box.voxel_mm for s in (first, second))
    coarse = max(pixel, small / _SEARCH_VOXELS, large / _MOST_SEARCH_VOXELS)
    binning = 1 + sum(large / pixel > across for across in _BINNINGS)
    fine = pixel * binning if pixel * binning < 0.75 * coarse else coarse
    finest = pixel * math.ceil(binning / 2)
    return coarse, fine, finest if finest < 0.75 * fine else fine


def detail_volume(backend: Backend, found: Survey, voxel_mm: float) -> Field:
    """Return the `value` of `coarse_volume` alone."""
    return _reconstruct(backend, found, *_thinned(backend, found.scan, voxel_mm, 1.5), voxel_mm)


def coarse_volume(
    backend: Backend, found: Survey, voxel_mm: float, extended: bool = False
) -> CoarseVolume:
    """Reconstruct the survey's box. With `extended`, the part carries on beyond the last rows."""
    projections, geometry = _thinned(backend, found.scan, voxel_mm, views_a_column=1.5)
    if extended:
        _, rows, cols = geometry.projections_shape
        projections = backend.xp.pad(projections, ((0, 0), (_EXTRA_ROWS,) * 2, (0, 0)), "edge")
        geometry = crop_detector(geometry, slice(-_EXTRA_ROWS, rows + _EXTRA_ROWS), slice(0, cols))
    value = _reconstruct(backend, found, projections, geometry, voxel_mm)
    error = _reconstruct(backend, found, _blur_error(backend, projections), geometry, voxel_mm)
    half = coarser(value.grid)
    seen = backend.asarray(_seen(backend, found.scan.geometry, half))
    streaks = _streaks(backend, found, backend.asarray(halve(value.values)) * seen, half)
    cone = float(np.clip(_missing_cone(found), 0.05, 0.25))
    maps = [Field(backend.to_host(one), half) for one in (streaks, seen)]
    pixel, binned = (pixel_at_axis_mm(one) for one in (found.scan.geometry, geometry))
    blur_mm2 = _DETECTOR_BLUR * pixel**2 + _SAMPLING_BLUR * binned**2
    return CoarseVolume(value, error, maps[0], maps[1], cone, pixel, blur_mm2)


def _reconstruct(
    backend: Backend, found: Survey, projections: Array, geometry: Geometry, voxel_mm: float
) -> Field:
    shape = np.array(found.box.shape) * found.box.voxel_mm / voxel_mm
    grid = Grid(4 * np.ceil(shape / 4 + 1), voxel_mm, found.box.centre_mm)
    volume = initial_volume(backend, projections, geometry, grid)
    volume /= np.float32(found.matrix_mu)
    return Field(backend.to_host(binomial_blur(volume)), grid)


def _blur_error(backend: Backend, projections: Array) -> Array:
    """Return what line integrals lose when intensities are blurred, and not they themselves."""
    xp, error = backend.xp, backend.xp.empty_like(projections)
    for views in small_slices(backend, projections.shape):
        integrals = xp.clip(projections[views], -20, 20)
        error[views] = xp.log(binomial_blur(xp.exp(-integrals), 1, (1, 2)))
        error[views] += binomial_blur(integrals, 1, (1, 2))
    return error


def _missing_cone(found: Survey) -> float:
    """Return the sine of the angle by which the rays through the part's ends climb."""
    if isinstance(geometry := found.scan.geometry, VectorBeam):
        return float(np.median(np.abs(central_rays(geometry)[:, 2])))
    height = np.abs(corners_mm(found.box)[:, 2]).max() - found.box.voxel_mm
    return float(height / geometry.source_object_mm)


def _streaks(backend: Backend, found: Survey, volume: Array, grid: Grid) -> Array:
    """Return the size of the streaks that a saturating response to the dense voxels would throw."""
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


def _thinned(
    backend: Backend, scan: Scan, voxel_mm: float, views_a_column: float = 1.0
) -> tuple[Array, Geometry]:
    thinning = _thinning(scan.geometry, voxel_mm, views_a_column)
    return bin_projections(backend, scan.projections, scan.geometry, *thinning)


def _thinning(geometry: Geometry, voxel_mm: float, views_a_column: float = 1.0) -> tuple[int, int]:
    """Return the binning and the step between views that leave enough for this voxel."""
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
