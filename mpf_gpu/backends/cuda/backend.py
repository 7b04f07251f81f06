"""One NVIDIA GPU as a backend."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from typing import Any

import cupy
import cupyx.scipy.fft
import cupyx.scipy.ndimage
import numpy as np

from mpf_gpu.backends.cuda import memory, physics, pixel_weights, solver
from mpf_gpu.backends.cuda.projector import AstraPair
from mpf_gpu.backends.cuda.resample import resample
from mpf_gpu.backends.cuda.transfers import CudaTransfers, chunks, upload
from mpf_gpu.backends.protocol import ProjectorPair, Transfers
from mpf_gpu.core import Array, Floats, Grid
from mpf_gpu.core.arrays import is_on_gpu
from mpf_gpu.core.geometry import Geometry

# Allocations are rounded up, and the driver needs some memory of its own.
_USABLE_SHARE = 0.9


class CudaBackend:
    """See `Backend` and `Gpu` for each method. `probe.usable_gpu` vouches for the GPU."""

    distortion = staticmethod(pixel_weights.distortion)
    softmax_weights = staticmethod(pixel_weights.softmax_weights)
    mann_update = staticmethod(solver.mann_update)
    cg_direction = staticmethod(solver.cg_direction)
    cg_step = staticmethod(solver.cg_step)
    ray_residuals = staticmethod(physics.ray_residuals)
    ray_gradients = staticmethod(physics.ray_gradients)
    remove_row_gains = staticmethod(physics.remove_row_gains)
    shrink_variation = staticmethod(physics.shrink_variation)

    def __init__(self, index: int) -> None:
        self.index, self.name = index, f"cuda:{index}"
        self.xp: Any = cupy
        self.ndimage: Any = cupyx.scipy.ndimage
        self.fft: Any = cupyx.scipy.fft

    def __reduce__(self) -> tuple[type["CudaBackend"], tuple[int]]:
        return CudaBackend, (self.index,)

    @contextmanager
    def active(self) -> Iterator[None]:
        try:
            with cupy.cuda.Device(self.index):
                yield
        except Exception as error:
            if memory.is_lack_of_memory(error):
                raise memory.out_of_memory(self.index, "The work stopped because") from error
            raise

    def asarray(self, array: Array) -> Array:
        with self.active():
            if is_on_gpu(array):
                return cupy.asarray(array, np.float32, order="C")
            return upload(np.asarray(array), np.float32)

    def to_host(self, array: Any) -> Any:
        return array.get() if is_on_gpu(array) else np.asarray(array)

    def free_bytes(self) -> int:
        with self.active():
            return memory.free_bytes()

    def step(self) -> AbstractContextManager[None]:
        return nullcontext()

    def release_idle_memory(self) -> None:
        with self.active():
            memory.release_idle_blocks()

    def holds(self, array: Array) -> bool:
        return memory.is_in_gpu_memory(array)

    def room(self, wanted_bytes: float) -> int:
        return int(_USABLE_SHARE * memory.room_for_arrays(wanted_bytes / _USABLE_SHARE))

    @contextmanager
    def transfers(self) -> Iterator[Transfers]:
        allocate = cupy.get_default_memory_pool().malloc
        with cupy.cuda.using_allocator(allocate), closing(CudaTransfers()) as transfers:
            yield transfers

    def projector(
        self, geometry: Geometry, grid: Grid, support: Array | None = None
    ) -> ProjectorPair:
        return AstraPair(geometry, grid, support)

    def filter_rows(self, projections: Array, response: Floats) -> Array:
        size, gain = 2 * (len(response) - 1), self.asarray(response)
        views, rows, cols = projections.shape
        result = cupy.empty(projections.shape, np.float32)
        for chunk in chunks(views, rows * size):
            spectrum = self.fft.rfft(projections[chunk], size)
            spectrum *= gain
            result[chunk] = self.fft.irfft(spectrum, size, overwrite_x=True)[..., :cols]
        return result

    def filter_slices(self, volume: Array, response: Array, plane: tuple[int, int]) -> Array:
        depth, rows, cols = volume.shape
        result = cupy.empty(volume.shape, np.float32)
        for chunk in chunks(depth, plane[0] * plane[1]):
            spectrum = self.fft.rfft2(volume[chunk], plane)
            spectrum *= response
            result[chunk] = self.fft.irfft2(spectrum, plane, overwrite_x=True)[:, :rows, :cols]
        return result

    def resample(
        self, volume: Array, index_map: Floats, shape: tuple[int, int, int], order: int
    ) -> Array:
        return resample(volume, index_map, shape, order)

    def bm4d(
        self,
        volume: Array,
        sigma: float,
        search: int,
        matches: Array | None = None,
        keep_matches: bool = False,
    ) -> tuple[Array, Array | None]:
        from mpf_gpu.backends.cuda.bm4d import bm4d

        return bm4d(volume, sigma, search, matches, keep_matches)
