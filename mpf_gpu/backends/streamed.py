"""BM4D in slabs, and a backend that takes its heavy work to a card a piece at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from mpf_gpu.backends.bm4d import TILE
from mpf_gpu.backends.chunks import even_slices
from mpf_gpu.backends.cpu import CpuBackend
from mpf_gpu.backends.projected_extent import crop_to_projected_extent
from mpf_gpu.backends.protocol import Backend, ProjectorPair
from mpf_gpu.backends.slabs import Denoised, bm4d_in_slabs, denoise_slab
from mpf_gpu.core import Array, Geometry, Grid, Scan
from mpf_gpu.core.geometry import select_views
from mpf_gpu.core.grid import crop_grid

# A slab and a batch of views each lie on the card up to four times: as given, in the projector's
# layout, and in its texture.
_PIECES_ON_GPU = 10


def fit_backend(backend: Backend, needed_bytes: float) -> Backend:
    """`backend`, or if it is a card with less than `needed_bytes` free, one that streams to it."""
    free = backend.free_bytes()
    return backend if free is None or needed_bytes <= free else StreamedBackend(backend)


class StreamedBackend(CpuBackend):
    """Arrays lie on the host. The projectors and the denoiser run on `gpu`, in pieces."""

    def __init__(self, gpu: Backend) -> None:
        super().__init__()
        self.gpu, self.name = gpu, gpu.name
        self.piece_elements = (gpu.free_bytes() or 0) // (4 * _PIECES_ON_GPU)

    @contextmanager
    def active(self) -> Iterator[None]:
        with super().active(), self.gpu.active():
            yield

    def projector(
        self, geometry: Geometry, grid: Grid, support: Array | None = None
    ) -> ProjectorPair:
        return _StreamedPair(self, geometry, grid, support)

    def bm4d(
        self,
        volume: Array,
        sigma: float,
        search: int,
        matches: Array | None = None,
        keep_matches: bool = False,
    ) -> Denoised:
        # Here a slab is there only about twice, but with a halo on each side.
        planes = 2 * self.piece_elements // volume[0].size - 2 * TILE
        return bm4d_in_slabs(
            lambda slabs: (denoise_slab(self.gpu, slab) for slab in slabs),
            planes,
            (volume, sigma, search, matches, keep_matches),
        )


@dataclass(frozen=True, eq=False)
class _StreamedPair:
    """The card's pair, summed over slabs and batches. Sinograms are `[view, row, col]`."""

    host: StreamedBackend
    geometry: Geometry
    grid: Grid
    support: Array | None

    def pack(self, projections: Array, *, copy: bool = True) -> Array:
        return np.array(projections, np.float32, order="C", copy=copy or None)

    unpack = pack

    def forward(self, volume: Array) -> Array:
        gpu, sinogram = self.host.gpu, np.zeros(self.geometry.projections_shape, np.float32)
        for planes in self._slabs():
            slab = gpu.asarray(volume[planes])
            for pair, rays in self._batches(planes, sinogram):
                rays += gpu.to_host(pair.unpack(pair.forward(slab)))
        return sinogram

    def back(self, sinogram: Array, onto: Array | None = None) -> Array:
        gpu = self.host.gpu
        volume = np.zeros(self.grid.shape, np.float32) if onto is None else onto
        for planes in self._slabs():
            slab = gpu.xp.zeros(volume[planes].shape, np.float32)
            for pair, rays in self._batches(planes, sinogram):
                slab = pair.back(pair.pack(gpu.asarray(rays)), slab)
            volume[planes] += gpu.to_host(slab)
        return volume

    def _slabs(self) -> Iterator[slice]:
        depth, rows, cols = self.grid.shape
        return even_slices(depth, self.host.piece_elements // (rows * cols))

    def _batches(self, planes: slice, sinogram: Array) -> Iterator[tuple[ProjectorPair, Array]]:
        """The card's pair for a slab and some views, and the part of `sinogram` that it shades."""
        gpu, (_, rows, cols) = self.host.gpu, self.grid.shape
        grid = crop_grid(self.grid, (planes, slice(0, rows), slice(0, cols)))
        support = None if self.support is None else gpu.xp.asarray(self.support[planes])
        scan = Scan(sinogram, self.geometry)
        if not getattr(self.geometry, "roll_deg", None):
            scan = crop_to_projected_extent(self.host, scan, grid, np.ones((1, rows, cols), bool))
        geometry, rays = scan.geometry, scan.projections
        for views in even_slices(len(rays), self.host.piece_elements // rays[0].size):
            some = select_views(geometry, views)
            yield gpu.projector(some, grid, support), rays[views]
