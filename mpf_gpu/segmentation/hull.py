"""Where a scan may have seen material. A voxel that clear rays cross is air, and needs no work."""

import math

import numpy as np

from mpf_gpu.backends import Backend
from mpf_gpu.core import Array, Geometry, Grid, Scan, VectorBeam
from mpf_gpu.core.cone_beam import centre_px, pixel_at_axis_mm
from mpf_gpu.core.geometry import views_per_voxel
from mpf_gpu.operators.binning import bin_projections
from mpf_gpu.operators.filters import dilate
from mpf_gpu.operators.initial_volume import initial_volume
from mpf_gpu.operators.sampling import sample
from mpf_gpu.operators.vector_orbit import field_grid
from mpf_gpu.segmentation.levels import noise_level

# A stray clear ray must not carve the part, so it takes this share of a voxel's views.
_AIR_VIEWS = 0.04


class Hull:
    """A coarse FDK of one derotated scan, in its own frame.

    Attributes:
        grid: All that the scan's rays cross around the axis.
        air: The voxels that are surely air.
        filled: The voxels that some ray crossed, less those.
        volume: A coarse FDK.
        reaches_edge: Whether anything shades the detector's outermost pixels.
    """

    def __init__(self, backend: Backend, scan: Scan) -> None:
        views, detector = views_per_voxel(scan.geometry), scan.geometry.detector_shape
        factor = coarsening(scan.geometry)
        projections, geometry = bin_projections(
            backend,
            scan.projections,
            scan.geometry,
            factor,
            max(views * factor // max(detector), 1),
        )
        shaded = projections > air_threshold(backend, projections)
        truncated = bool(shaded[:, :, 0].any() & shaded[:, :, -1].any())
        edges = shaded[:, 0], shaded[:, -1], shaded[:, :, 0], shaded[:, :, -1]
        self.reaches_edge = any(bool(edge.any()) for edge in edges)
        self.backend, self.grid = backend, _field(geometry, truncated)
        self._pair = backend.projector(geometry, self.grid)
        self._shaded = self._pair.pack(backend.asarray(shaded))
        self.volume = initial_volume(backend, projections, geometry, self.grid)
        rays = self._pair.back(backend.xp.ones_like(self._shaded))
        self.air = rays - self._pair.back(self._shaded) > _AIR_VIEWS * rays + 1e-4 * rays.max()
        if (missed := self.unexplained(~self.air)) is not None:
            # A thin sheet is clear face on, but not edge on.
            self.air &= ~(missed & (self.volume > 2 * noise_level(backend, self.volume, rays > 0)))
        self.filled = ~self.air & (rays > 1e-3 * rays.max())

    def unexplained(self, material: Array) -> Array | None:
        """Return the voxels on shaded rays that miss `material`; `None` with no such rays."""
        path = self._pair.forward(self.backend.asarray(dilate(material)))
        stray = self._shaded * (path < 0.01 * self.grid.voxel_mm)
        if float(stray.sum()) <= 2e-4 * float(self._shaded.sum()):
            return None
        votes = self._pair.back(stray)
        return votes > 1e-3 * votes.max()


def coarsening(geometry: Geometry) -> int:
    """Return how many pixels wide a voxel of the hull is."""
    side = max(geometry.detector_shape)
    return max(round(side / min(max(side / 2, 48), 128)), 1)


def air_threshold(backend: Backend, projections: Array) -> float:
    """Return the line integral under which a ray met nothing."""
    values = sample(backend, projections, 50_000)
    darkest = np.percentile(values, 99.5)
    if darkest < values.max() / 20:
        # The part shades only a few pixels.
        darkest = values.max()
    if darkest <= 0:
        return math.inf
    typical = float(np.median(values[values > darkest / 10]))
    # The air's own level may have drifted, but a ray that is well shaded is never air.
    air = float(np.clip(np.percentile(values, 5), 0, 0.02 * typical))
    noise = noise_level(backend, projections, projections < typical / 10)
    return air + min(max(4 * noise, min(0.01, 0.015 * typical)), typical / 10)


def _field(geometry: Geometry, truncated: bool) -> Grid:
    """Return the field of view with the ends of the cone, and room for a part that overflows."""
    if isinstance(geometry, VectorBeam):
        return field_grid(geometry, 1.5 if truncated else 1.0)
    (rows, cols), (row, col) = geometry.detector_shape, centre_px(geometry)
    voxel, source = pixel_at_axis_mm(geometry), geometry.source_object_mm
    reach = (max(col, cols - 1 - col) + 0.5) * voxel
    radius = min(reach * (1.5 if truncated else 1.0) + voxel, 0.6 * source)
    low, high = (np.array([-0.5, rows - 0.5]) - row) * voxel
    low, high = low - abs(low) * radius / source, high + abs(high) * radius / source
    width = max(math.floor(2 * radius / voxel), 1)
    return Grid((math.ceil((high - low) / voxel), width, width), voxel, (0, 0, (low + high) / 2))
