"""One NVIDIA card as a `Backend`."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import cupy
import cupyx.scipy.fft
import cupyx.scipy.ndimage
import numpy as np

from mpf_gpu.backends.cuda import memory, pixel_weights, solver
from mpf_gpu.backends.cuda.projector import AstraPair
from mpf_gpu.core import Array, Floats, Geometry, Grid
from mpf_gpu.core.arrays import is_on_gpu

# Bounds an upload's staging copy, and the work area that each cached FFT plan keeps.
_PIECE_ELEMENTS = 1 << 24


class CudaBackend:
    """See `Backend` for what each method does. `probe.usable_gpu` vouches for the card."""

    distortion = staticmethod(pixel_weights.distortion)
    softmax_weights = staticmethod(pixel_weights.softmax_weights)
    mann_update = staticmethod(solver.mann_update)
    cg_direction = staticmethod(solver.cg_direction)
    cg_step = staticmethod(solver.cg_step)

    def __init__(self, gpu: int) -> None:
        self.gpu, self.name = gpu, f"cuda:{gpu}"
        self.xp: Any = cupy
        self.ndimage: Any = cupyx.scipy.ndimage
        self.fft: Any = cupyx.scipy.fft

    def __reduce__(self) -> tuple[type["CudaBackend"], tuple[int]]:
        return CudaBackend, (self.gpu,)

    @contextmanager
    def active(self) -> Iterator[None]:
        try:
            with cupy.cuda.Device(self.gpu):
                yield
        except Exception as error:
            if memory.is_lack_of_memory(error):
                raise memory.out_of_memory(self.gpu, "The work stopped because") from error
            raise

    def asarray(self, array: Array) -> Array:
        with self.active():
            if is_on_gpu(array):
                return cupy.asarray(array, np.float32, order="C")
            array = np.asarray(array)
            if array.size <= _PIECE_ELEMENTS:
                return cupy.asarray(np.asarray(array, np.float32, order="C"))
            # In one piece, CuPy would keep a copy of the whole scan in the host's pinned memory.
            result = cupy.empty(array.shape, np.float32)
            for piece in _pieces(len(array), array[0].size):
                result[piece].set(np.ascontiguousarray(array[piece], np.float32))
            return result

    def to_host(self, array: Any) -> Any:
        return array.get() if is_on_gpu(array) else np.asarray(array)

    def free_bytes(self) -> int:
        with self.active():
            return memory.free_bytes()

    def projector(self, geometry: Geometry, grid: Grid, support: Array | None = None) -> AstraPair:
        return AstraPair(geometry, grid, support)

    def filter_rows(self, projections: Array, response: Floats) -> Array:
        size, gain = 2 * (len(response) - 1), self.asarray(response)
        views, rows, cols = projections.shape
        result = cupy.empty(projections.shape, np.float32)
        for piece in _pieces(views, rows * size):
            spectrum = self.fft.rfft(projections[piece], size)
            spectrum *= gain
            result[piece] = self.fft.irfft(spectrum, size, overwrite_x=True)[..., :cols]
        return result

    def filter_slices(self, volume: Array, response: Array, plane: tuple[int, int]) -> Array:
        depth, rows, cols = volume.shape
        result = cupy.empty(volume.shape, np.float32)
        for piece in _pieces(depth, plane[0] * plane[1]):
            spectrum = self.fft.rfft2(volume[piece], plane)
            spectrum *= response
            result[piece] = self.fft.irfft2(spectrum, plane, overwrite_x=True)[:, :rows, :cols]
        return result

    def resample(
        self, volume: Array, index_map: Floats, shape: tuple[int, int, int], order: int
    ) -> Array:
        # With mode "constant", rounding in CuPy's float32 coordinates could drop a whole face.
        return self.ndimage.affine_transform(
            volume, self.asarray(index_map), output_shape=shape, order=order, mode="grid-constant"
        )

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


def _pieces(count: int, each: int) -> Iterator[slice]:
    step = max(_PIECE_ELEMENTS // each, 1)
    return (slice(first, first + step) for first in range(0, count, step))
