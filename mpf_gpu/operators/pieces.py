"""BM4D in slabs, and a backend that takes its heavy work to a card a piece at a time."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from mpf_gpu.backends import Backend
from mpf_gpu.backends.bm4d import SIDE, STEP, TILE, reference_blocks
from mpf_gpu.backends.cpu import CpuBackend
from mpf_gpu.backends.protocol import ProjectorPair
from mpf_gpu.geometry import Array, ConeBeam, Grid, Scan
from mpf_gpu.geometry.grid import cropped
from mpf_gpu.operators.chunks import even_slices
from mpf_gpu.operators.denoise import bm4d_slabs
from mpf_gpu.operators.shadow import cropped_to_shadow

Denoised = tuple[Array, Array | None]
Slab = tuple[Array, float, int, Array | None, bool]
"""The arguments of `Backend.bm4d`, on the host."""

# A slab and a batch of views each lie on the card up to four times: as given, in the projector's
# layout, and in its texture.
_PIECES_ON_CARD = 10


def bm4d_in_slabs(
    denoise_each: Callable[[Iterator[Slab]], Iterable[Denoised]], planes: int, whole: Slab
) -> Denoised:
    """`Backend.bm4d` of the `whole`, to the bit, from slabs that keep about `planes` each."""
    volume, sigma, search, matches, keep_matches = whole
    cuts = list(bm4d_slabs(len(volume), planes, search))
    slabs = (
        (
            volume[read],
            sigma,
            search,
            _slab_matches(matches, read, len(volume), search),
            keep_matches,
        )
        for read, _ in cuts
    )
    result, found = np.empty_like(volume), None
    for (read, keep), (slab, groups) in zip(cuts, denoise_each(slabs), strict=True):
        result[read][keep] = slab[keep]
        if groups is not None:
            if found is None:
                layers = reference_blocks(max(len(volume), SIDE))
                found = np.zeros((layers, *groups.shape[1:]), groups.dtype)
            # The next slab writes over the layers of this one's upper halo.
            own = groups[keep.start // STEP :]
            found[(read.start + keep.start) // STEP :][: len(own)] = own
    return result, found


def _slab_matches(matches: Array | None, read: slice, depth: int, search: int) -> Array | None:
    """A slab's share of the matches, less those that may point beyond a cut."""
    if matches is None:
        return None
    planes = read.stop - read.start
    own = matches[read.start // STEP :][: reference_blocks(max(planes, SIDE))].copy()
    if read.start > 0:
        own[: math.ceil(search / STEP)] = 0
    if read.stop < depth:
        own[(planes - SIDE - search) // STEP + 1 :] = 0
    return own


def denoised_slab(backend: Backend, slab: Slab) -> Denoised:
    """`backend.bm4d`, from the host and back to it."""
    volume, sigma, search, matches, keep_matches = slab
    known = None if matches is None else backend.xp.asarray(matches)
    result, found = backend.bm4d(backend.asarray(volume), sigma, search, known, keep_matches)
    return backend.to_host(result), None if found is None else backend.to_host(found)


def fitted_backend(backend: Backend, needed_bytes: float) -> Backend:
    """`backend`, or if it is a card with less than `needed_bytes` free, one that streams to it."""
    free = backend.free_bytes()
    return backend if free is None or needed_bytes <= free else StreamedBackend(backend)


class StreamedBackend(CpuBackend):
    """Arrays lie on the host. The projectors and the denoiser run on `card`, in pieces."""

    def __init__(self, card: Backend) -> None:
        super().__init__()
        self.card, self.name = card, card.name
        self.piece_elements = (card.free_bytes() or 0) // (4 * _PIECES_ON_CARD)

    @contextmanager
    def active(self) -> Iterator[None]:
        with super().active(), self.card.active():
            yield

    def projector(
        self, geometry: ConeBeam, grid: Grid, support: Array | None = None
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
            lambda slabs: (denoised_slab(self.card, slab) for slab in slabs),
            planes,
            (volume, sigma, search, matches, keep_matches),
        )


@dataclass(frozen=True, eq=False)
class _StreamedPair:
    """The card's pair, summed over slabs and batches. Sinograms are `[view, row, col]`."""

    host: StreamedBackend
    geometry: ConeBeam
    grid: Grid
    support: Array | None

    def pack(self, projections: Array, *, copy: bool = True) -> Array:
        return np.array(projections, np.float32, order="C", copy=copy or None)

    unpack = pack

    def forward(self, volume: Array) -> Array:
        card, sinogram = self.host.card, np.zeros(self.geometry.projections_shape, np.float32)
        for planes in self._slabs():
            slab = card.asarray(volume[planes])
            for pair, rays in self._batches(planes, sinogram):
                rays += card.to_host(pair.unpack(pair.forward(slab)))
        return sinogram

    def back(self, sinogram: Array, onto: Array | None = None) -> Array:
        card = self.host.card
        volume = np.zeros(self.grid.shape, np.float32) if onto is None else onto
        for planes in self._slabs():
            slab = card.xp.zeros(volume[planes].shape, np.float32)
            for pair, rays in self._batches(planes, sinogram):
                slab = pair.back(pair.pack(card.asarray(rays)), slab)
            volume[planes] += card.to_host(slab)
        return volume

    def _slabs(self) -> Iterator[slice]:
        depth, rows, cols = self.grid.shape
        return even_slices(depth, self.host.piece_elements // (rows * cols))

    def _batches(self, planes: slice, sinogram: Array) -> Iterator[tuple[ProjectorPair, Array]]:
        """The card's pair for a slab and some views, and the part of `sinogram` that it shades."""
        card, (_, rows, cols) = self.host.card, self.grid.shape
        grid = cropped(self.grid, (planes, slice(0, rows), slice(0, cols)))
        support = None if self.support is None else card.xp.asarray(self.support[planes])
        scan = Scan(sinogram, self.geometry)
        if not self.geometry.roll_deg:
            scan = cropped_to_shadow(self.host, scan, grid, np.ones((1, rows, cols), bool))
        geometry, rays = scan.geometry, scan.projections
        for views in even_slices(len(rays), self.host.piece_elements // rays[0].size):
            some = replace(geometry, angles_deg=geometry.angles_deg[views])
            yield card.projector(some, grid, support), rays[views]
