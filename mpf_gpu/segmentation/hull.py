"""Where one scan shows material: what clear rays do not carve away, and what is too faint to.

A visual hull is blind to streaks, so it keeps whatever is dense, however dark its FDK. What casts
no clear shadow (foam, a fine wire, a foil) is sought in FDKs, which add up the views' evidence.
"""

import math
from dataclasses import dataclass

import numpy as np

from mpf_gpu.backends import Backend
from mpf_gpu.core import Array, Geometry, Grid, Scan, VectorBeam
from mpf_gpu.core.cone_beam import centre_px
from mpf_gpu.core.geometry import pixel_at_axis_mm
from mpf_gpu.operators.field_of_view import seen_fraction
from mpf_gpu.operators.filters import blur, dilate
from mpf_gpu.operators.initial_volume import initial_volume
from mpf_gpu.operators.vector_orbit import field_grid
from mpf_gpu.segmentation.levels import matrix_attenuation, noise_level
from mpf_gpu.segmentation.regions import joined_to, regions_of
from mpf_gpu.segmentation.shadows import Views, bin_views

IN_FULL = 0.95
"""A voxel that was seen from fewer of the directions than this has a smeared FDK."""
# A stray clear ray must not carve the part, so it takes this share of a voxel's views.
_AIR_VIEWS = 0.04
# FDK continues a truncated shadow to twice the field's radius, so the hull goes as far.
_OVERFLOW = 2.0
# The FDK of a halo stays under what would reach this share of the air's threshold across the field.
_HALO = 0.7
# Bulk that is lighter than this share of the matrix can't be told from a detector's flaws.
_LIGHTEST = 0.008
_SIGMAS = 5.0
_FEWEST_LOOSE_VOXELS = 6


@dataclass(frozen=True, eq=False)
class Hull:
    """A coarse look at one scan, in its own frame.

    Attributes:
        views: The scan, binned to the voxels of `grid`.
        grid: The field of view, with room around it if the part overflows it.
        seen: For each voxel, the share of the directions from which it was measured.
        well_seen: The voxels that were measured from all of them.
        volume: The FDK.
        faint_volume: The FDK without the visual hull's shadows, and so without its streaks.
        streaks: For each slice, `[z, 1, 1]`, how far streaks take `volume` from the truth.
        matrix_mu: The attenuation of the commonest material; 0 if there is none.
        shaded: The visual hull: the voxels that rays cross, but no clear ones.
        faint: The voxels where the FDKs show something that need not cast a clear shadow.
        certain: Those, and the voxels of the visual hull that are not dark in the FDK.
        air: The voxels that clear rays cross, and that are not `faint`.
    """

    views: Views
    grid: Grid
    seen: Array
    well_seen: Array
    volume: Array
    faint_volume: Array
    streaks: Array
    matrix_mu: float
    shaded: Array
    faint: Array
    certain: Array
    air: Array

    @property
    def material(self) -> Array:
        """The voxels that may hold material."""
        return self.shaded | self.faint


def find_hull(backend: Backend, scan: Scan) -> Hull:
    """Carve a derotated scan's field of view with its clear rays."""
    factor = coarsening(scan.geometry)
    views = bin_views(backend, scan, factor)
    overflows = views.overflows(backend)
    if overflows and factor > 1:
        views = bin_views(backend, scan, 3 * factor // 2)
    grid = _field(views.geometry, _OVERFLOW if overflows else 1.0)
    seen, shaded, carved, dimmed = _carve(backend, views, grid)
    well_seen = seen > IN_FULL * float(seen.max())
    volume = initial_volume(backend, views.projections, views.geometry, grid)
    matrix_mu = matrix_attenuation(backend, volume * (shaded & well_seen), grid.voxel_mm)
    dense = volume > matrix_mu / 3
    # A thin wall passes for clear face on. Unlike a streak, it does dim those rays a little.
    shaded = joined_to(backend, shaded | dense & dimmed & well_seen, shaded)
    outside = carved & well_seen & ~dilate(shaded, 2)
    streaks = _streaks(volume, outside)

    bridged = views.without_shadows(backend, shaded & well_seen, grid)
    faint_volume = initial_volume(backend, bridged, views.geometry, grid)
    halo = _HALO * views.threshold / (max(views.geometry.detector_shape) * grid.voxel_mm)
    lightest = max(halo, _LIGHTEST * matrix_mu)
    faint = _faint(backend, faint_volume, outside, lightest, volume > matrix_mu / 12) & well_seen
    # A foil that stands out from the part is seen edge on only by rays through the part.
    ridges = backend.xp.minimum(volume, 2 * (volume - blur(volume, 2, (1, 2))))
    faint |= outside & (ridges > backend.xp.maximum(2 * streaks, matrix_mu / 10))
    regions = regions_of(backend, faint)
    attached = regions.sums(dilate(shaded, 3)) > 0
    faint = regions.mask(attached | (regions.sums() >= _FEWEST_LOOSE_VOXELS))
    # Close to the part few rays show such a thing alone, so there the plain FDK continues it.
    for _ in range(3):
        faint |= dilate(faint, corners=True) & carved & well_seen & (volume > matrix_mu / 12)

    # Rays that only graze a corner pass for clear.
    dense &= dilate(shaded, 2) & (shaded | well_seen)
    certain = faint | dense & (shaded | (volume > 2 * streaks))
    certain |= shaded & ~dilate(dense, 2) & (volume > 4 * halo)
    shaded |= dense
    masks = shaded, faint, certain, carved & ~shaded & ~faint
    return Hull(views, grid, seen, well_seen, volume, faint_volume, streaks, matrix_mu, *masks)


def coarsening(geometry: Geometry) -> int:
    """Return how many pixels wide a voxel of the hull is, if the part stays in the field."""
    side = max(geometry.detector_shape)
    return max(round(side / min(max(side / 2, 48), 128)), 1)


def _carve(backend: Backend, views: Views, grid: Grid) -> tuple[Array, Array, Array, Array]:
    """Return each voxel's share of the directions, and three masks.

    They are the visual hull, what clear rays cross, and where those rays are dimmed on average.
    """
    pair, ones = backend.projector(views.geometry, grid), backend.xp.ones_like(views.projections)
    seen, rays = seen_fraction(backend, views.geometry, grid), pair.back(pair.pack(ones))
    least = 1e-3 * float(rays.max())
    if not views.lit.all():
        seen /= rays + 1e-3 * least
        rays = pair.back(pair.pack(ones * views.lit))
        seen *= rays
    clear = backend.asarray((views.projections <= views.threshold) & views.known)
    carved = pair.back(pair.pack(clear)) > _AIR_VIEWS * rays + 0.1 * least
    dimmed = pair.back(pair.pack(clear * (views.projections - views.threshold / 3))) > 0
    return seen, (rays > least) & ~carved, carved, dimmed


def _streaks(volume: Array, air: Array) -> Array:
    """Return the size of the streaks in each slice: air's darkest voxel, as it should be 0."""
    return dilate(-(volume * air).min(axis=(1, 2)), 2)[:, None, None]


def _faint(backend: Backend, volume: Array, air: Array, lightest: float, hinted: Array) -> Array:
    """Return the voxels that stand out from noise and streaks, alone or as part of some bulk.

    Less will do for the `hinted` voxels, where the plain FDK shows something too.
    """
    xp, noise, smooth = backend.xp, noise_level(backend, volume, air), blur(volume)
    thin = volume > max(_SIGMAS * noise, 4 * lightest)
    thin |= hinted & (volume > max(_SIGMAS * noise / 2, lightest))
    # The blur lowers the noise about five times.
    least = xp.maximum(_streaks(smooth, air), max(_SIGMAS * noise / 5, lightest))
    return thin | (smooth > least)


def _field(geometry: Geometry, widening: float) -> Grid:
    """Return a box around what the rays cross within `widening` times the field's radius."""
    if isinstance(geometry, VectorBeam):
        return field_grid(geometry, widening)
    (rows, cols), (row, col) = geometry.detector_shape, centre_px(geometry)
    voxel, source = pixel_at_axis_mm(geometry), geometry.source_object_mm
    reach = (max(col, cols - 1 - col) + 0.5) * voxel
    radius = min(widening * reach + voxel, 0.6 * source)
    low, high = (np.array([-0.5, rows - 0.5]) - row) * voxel
    low, high = low - abs(low) * radius / source, high + abs(high) * radius / source
    width = max(math.floor(2 * radius / voxel), 1)
    return Grid((math.ceil((high - low) / voxel), width, width), voxel, (0, 0, (low + high) / 2))
