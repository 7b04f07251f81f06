"""The backend protocol on the host. `protocol.py` says what each method does."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np
import scipy.fft
import scipy.ndimage

from mpf_gpu.backends import _cpu
from mpf_gpu.backends.cpu.bm4d import bm4d
from mpf_gpu.backends.cpu.machine import configure
from mpf_gpu.backends.cpu.projector import KernelPair, RolledPair
from mpf_gpu.backends.cpu.resample import resample_into
from mpf_gpu.backends.protocol import ProjectorPair, Scalar
from mpf_gpu.core import Array, ConeBeam, DeviceError, Floats, Geometry, Grid
from mpf_gpu.core.arrays import is_on_gpu


class CpuBackend:
    """The host's cores."""

    name = "cpu"
    xp: Any = np
    ndimage: Any = scipy.ndimage
    fft: Any = scipy.fft

    def __init__(self) -> None:
        configure()

    def __reduce__(self) -> tuple[type["CpuBackend"], tuple[()]]:
        # Another process has its own cores to count.
        return CpuBackend, ()

    @property
    def isa(self) -> str:
        """The instruction set in use: "avx512", "avx2" or "portable"."""
        return _cpu.isa()

    @property
    def threads(self) -> int:
        """How many threads a kernel uses."""
        return _cpu.thread_count()

    @contextmanager
    def active(self) -> Iterator[None]:
        try:
            with scipy.fft.set_workers(self.threads):
                yield
        except MemoryError as error:
            raise DeviceError(
                f"This machine ran out of memory ({error}). Bin the scans or use a coarser grid."
            ) from error

    def asarray(self, array: Array) -> Array:
        array = np.asarray(self.to_host(array), np.float32, order="C")
        return array if array.flags.aligned else array.copy()

    def to_host(self, array: Any) -> Any:
        return array.get() if is_on_gpu(array) else array

    def free_bytes(self) -> int | None:
        return None

    def step(self) -> AbstractContextManager[None]:
        return nullcontext()

    def release_idle_memory(self) -> None:
        pass

    def projector(
        self, geometry: Geometry, grid: Grid, support: Array | None = None
    ) -> ProjectorPair:
        if support is not None:
            support = np.ascontiguousarray(support, bool)
        if isinstance(geometry, ConeBeam) and geometry.roll_deg:
            return RolledPair(geometry, grid, support)
        return KernelPair(geometry, grid, support)

    def filter_rows(self, projections: Array, response: Floats) -> Array:
        result = np.empty(projections.shape, np.float32)
        _cpu.filter_rows(projections, self.asarray(response), 2 * (len(response) - 1), result)
        return result

    def filter_slices(self, volume: Array, response: Array, plane: tuple[int, int]) -> Array:
        result = np.empty(volume.shape, np.float32)
        _cpu.filter_slices(volume, response, plane[1], result)
        return result

    def resample(
        self, volume: Array, index_map: Floats, shape: tuple[int, int, int], order: int
    ) -> Array:
        result = np.empty(shape, np.float32)
        resample_into(result, self.asarray(volume), index_map, order)
        return result

    def distortion(
        self, geometry: Geometry, grid: Grid, metal: Array, solid: Array, epsilon: float
    ) -> Array:
        pair = self.projector(geometry, grid)
        image, total = (pair.back(pair.forward(self.asarray(mask))) for mask in (metal, solid))
        unreached = total <= 0
        total += epsilon
        np.divide(image, total, out=image, where=image > 0)
        np.clip(image, 0, 1, out=image)
        del total
        # Where no ray through the solid passes, some other ray still may.
        if unreached.any():
            rays = np.ones(geometry.projections_shape, np.float32)
            unreached &= self.projector(geometry, grid, unreached).back(rays) <= 0
            image[unreached] = 1
        return image

    def softmax_weights(
        self,
        distortions: Sequence[Array],
        index_maps: Sequence[Floats],
        shape: tuple[int, int, int],
        alpha: float,
    ) -> Array:
        weights = np.empty((len(distortions), *shape), np.float32)
        for moved, image, index_map in zip(weights, distortions, index_maps, strict=True):
            resample_into(moved, self.asarray(image - 1), index_map, 1)
        for plane in weights.swapaxes(0, 1):
            plane *= -float(alpha)
            plane -= plane.max(axis=0)
            np.exp(plane, out=plane)
            plane /= plane.sum(axis=0)
        return weights

    def mann_update(
        self, inputs: Array, outputs: Array, weights: Array | None, beta: float, rho: float
    ) -> tuple[Array, Scalar, Scalar]:
        estimate = np.empty(inputs.shape[1:], np.float32)
        gap, size = _cpu.mann_update(inputs, outputs, weights, beta, rho, estimate)
        return estimate, gap, size

    def cg_direction(
        self, direction: Array, preconditioned: Array, gradient: Array, previous: Scalar | None
    ) -> Scalar:
        return _cpu.cg_direction(direction, preconditioned, gradient, previous or 0.0)

    def cg_step(
        self,
        x: Array,
        direction: Array,
        target: Array,
        precision: float,
        residual: Array,
        projected: Array,
        weights: Array,
    ) -> None:
        _cpu.cg_step(x, direction, target, precision, residual, projected, weights)

    def ray_residuals(
        self,
        low: Array,
        high: Array,
        target: Array,
        root_weights: Array,
        spectrum: Array,
        taps: Array,
        floor: float,
        outlier: float,
    ) -> tuple[Array, Array]:
        found = np.empty(low.shape, np.float32), np.empty(low.shape, np.float32)
        _cpu.ray_residuals(low, high, target, root_weights, spectrum, taps, floor, outlier, *found)
        return found

    def ray_gradients(
        self, filtered: Array, gain: Array, taps: Array, low: Array, high: Array
    ) -> None:
        _cpu.ray_gradients(filtered, gain, taps, low, high)

    def remove_row_gains(self, values: Array, root_weights: Array, open_rows: Array) -> None:
        _cpu.remove_row_gains(values, root_weights, open_rows)

    def shrink_variation(
        self, noisy: Array, steps: Array, flux: Array, strength: float, knee: float, sweeps: int
    ) -> Array:
        volume = np.empty(noisy.shape, np.float32)
        _cpu.shrink_variation(noisy, steps, flux, strength, knee, sweeps, volume)
        return volume

    def bm4d(
        self,
        volume: Array,
        sigma: float,
        search: int,
        matches: Array | None = None,
        keep_matches: bool = False,
    ) -> tuple[Array, Array | None]:
        return bm4d(volume, sigma, search, matches, keep_matches)
