"""The GPU's projectors, over slabs of the volume and batches of views."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from mpf_gpu.backends.chunks import even_slices
from mpf_gpu.backends.protocol import Gpu, ProjectorPair, Transfers
from mpf_gpu.core import Array, Grid
from mpf_gpu.core.geometry import Geometry, crop_detector, select_views, shaded_pixels
from mpf_gpu.core.grid import corners_mm, crop_grid

# A batch is on the GPU as fetched, with the next one, packed, weighted, and as a texture.
_BATCH_COPIES = 5.2
_MOST_BATCH_RAYS = 1 << 26
_TEXTURE_COPIES, _SUPPORT_COPIES = 1.1, 0.25


@dataclass(frozen=True, eq=False)
class PiecewisePair:
    """A `ProjectorPair` whose sinograms are `[view, row, col]`. `xp` makes its results."""

    gpu: Gpu
    xp: Any
    geometry: Geometry
    grid: Grid
    support: Array | None
    # For each slab so far: what `_crop` returned, and the pair of each batch of views.
    _slabs: dict[tuple[int, int], tuple[Any, ...]] = field(default_factory=dict, init=False)

    def pack(self, projections: Array, *, copy: bool = True) -> Array:
        """Return the same values."""
        return projections.astype(np.float32, order="C", copy=copy)

    unpack = pack

    def forward(self, volume: Array) -> Array:
        """Return the line integrals, summed over the slabs."""
        sinogram = self.xp.empty(self.geometry.projections_shape, np.float32)
        fetched = (not self.gpu.holds(volume)) + _SUPPORT_COPIES * (self.support is not None)
        slabs, batch_rays = self._cut(_TEXTURE_COPIES + (self.support is not None), fetched)
        if add := len(slabs) > 1:
            sinogram.fill(0)

        def project(planes: slice, slab: Array, support: Array | None) -> None:
            slab = slab if support is None else slab * support
            for pair, rays in self._batches(planes, sinogram, batch_rays):
                transfers.store(rays, pair.unpack(pair.forward(slab)), add)

        with self.gpu.transfers() as transfers:
            transfers.overlap((partial(project, z), volume[z], self._support(z)) for z in slabs)
        return sinogram

    def back(self, sinogram: Array, onto: Array | None = None) -> Array:
        """Return the back projection, added to `onto` if that is given."""
        volume = self.xp.empty(self.grid.shape, np.float32) if onto is None else onto
        slabs, batch_rays = self._cut(_SUPPORT_COPIES, 1)
        with self.gpu.transfers() as transfers:
            for planes in slabs:
                slab = self._back_slab(transfers, planes, sinogram, batch_rays)
                transfers.store(volume[planes], slab, add=onto is not None)
        return volume

    def _back_slab(self, transfers: Transfers, planes: slice, sinogram: Array, most: int) -> Array:
        slab = self.gpu.xp.zeros((planes.stop - planes.start, *self.grid.shape[1:]), np.float32)

        def add(pair: ProjectorPair, rays: Array) -> None:
            pair.back(pair.pack(rays), slab)

        batches = self._batches(planes, sinogram, most)
        transfers.overlap((partial(add, pair), rays) for pair, rays in batches)
        if self.support is not None:
            slab *= transfers.fetch(self.support[planes])
        return slab

    def _support(self, planes: slice) -> Array | None:
        return None if self.support is None else self.support[planes]

    def _cut(self, working: float, moving: float) -> tuple[list[slice], int]:
        """Return the slabs, and the most rays in a batch.

        A slab needs `working` copies of itself, and `moving` copies that cross the bus. Those are
        there twice if there are several slabs, as one is copied while another is worked on.
        """
        shape, whole = self.geometry.projections_shape, 4 * self.grid.size * (working + moving)
        ray_bytes, rays = 4 * _BATCH_COPIES, min(math.prod(shape), _MOST_BATCH_RAYS)
        room: float = self.gpu.room(whole + ray_bytes * rays)
        rays = max(min(rays, int(room / 4 / ray_bytes)), shape[1] * shape[2])
        room -= ray_bytes * rays
        depth, plane = self.grid.shape[0], 4 * math.prod(self.grid.shape[1:])
        most = depth if whole <= room else int(room / (plane * (working + 2 * moving)))
        return list(even_slices(depth, most)), rays

    def _batches(
        self, planes: slice, sinogram: Array, most: int
    ) -> Iterator[tuple[ProjectorPair, Array]]:
        """Yield the GPU's pair for a slab and some views, with the rays that the slab shades."""
        if (key := (planes.start, planes.stop)) not in self._slabs:
            self._slabs[key] = *self._crop(planes), {}
        grid, geometry, (down, across), pairs = self._slabs[key]
        for views in even_slices(len(sinogram), most // math.prod(geometry.detector_shape)):
            if (key := (views.start, views.stop)) not in pairs:
                pairs[key] = self.gpu.projector(select_views(geometry, views), grid)
            yield pairs[key], sinogram[views, down, across]

    def _crop(self, planes: slice) -> tuple[Grid, Geometry, tuple[slice, slice]]:
        """Return a slab's grid, and the part of the detector that it shades."""
        depth, rows, cols = self.grid.shape
        if planes.stop - planes.start == depth:
            return self.grid, self.geometry, (slice(None), slice(None))
        grid = crop_grid(self.grid, (planes, slice(0, rows), slice(0, cols)))
        # Interpolation reaches into the voxels around the slab.
        around = Grid(np.add(grid.shape, 2), grid.voxel_mm, grid.centre_mm)
        window = shaded_pixels(self.geometry, corners_mm(around))
        return grid, crop_detector(self.geometry, *window), window
