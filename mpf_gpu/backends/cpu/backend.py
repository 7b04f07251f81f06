"""The backend protocol on the host. `protocol.py` says what each method does."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.fft
import scipy.ndimage

from mpf_gpu.backends import _cpu
from mpf_gpu.backends.cpu.machine import configure
from mpf_gpu.backends.cpu.projector import RolledPair, UprightPair
from mpf_gpu.backends.protocol import ProjectorPair, Scalar
from mpf_gpu.errors import DeviceError
from mpf_gpu.geometry import Array, ConeBeam, Grid
from mpf_gpu.geometry.checks import Floats, is_on_card


class CpuBackend:
    """The host's cores."""

    name = "cpu"
    xp: Any = np
    ndimage: Any = scipy.ndimage
    fft: Any = scipy.fft

    def __init__(self) -> None:
        configure()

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

    def to_host(self, array: Array) -> Any:
        return array.get() if is_on_card(array) else array

    def free_bytes(self) -> int | None:
        return None

    def projector(
        self, geometry: ConeBeam, grid: Grid, support: Array | None = None
    ) -> ProjectorPair:
        if support is not None:
            support = np.ascontiguousarray(support, bool)
        return (RolledPair if geometry.roll_deg else UprightPair)(geometry, grid, support)

    def filter_rows(self, projections: Array, response: Floats) -> Array:
        size = 2 * (len(response) - 1)
        spectrum = scipy.fft.rfft(projections, size) * response.astype(np.float32)
        return np.ascontiguousarray(scipy.fft.irfft(spectrum, size)[..., : projections.shape[-1]])

    def resample(
        self, volume: Array, index_map: Floats, shape: tuple[int, int, int], order: int
    ) -> Array:
        return self.ndimage.affine_transform(
            volume, index_map, output_shape=shape, order=order, mode="grid-constant"
        )

    def distortion(
        self, geometry: ConeBeam, grid: Grid, metal: Array, solid: Array, epsilon: float
    ) -> Array:
        pair = self.projector(geometry, grid)
        image = pair.back(pair.forward(self.asarray(metal)))
        image /= pair.back(pair.forward(self.asarray(solid))) + np.float32(epsilon)
        np.clip(image, 0, 1, out=image)
        image[pair.back(np.ones(geometry.projections_shape, np.float32)) <= 0] = 1
        return image

    def softmax_weights(
        self,
        distortions: Sequence[Array],
        index_maps: Sequence[Floats],
        shape: tuple[int, int, int],
        alpha: float,
    ) -> Array:
        pairs = zip(distortions, index_maps, strict=True)
        moved = np.stack([self.resample(d - 1, m, shape, 1) for d, m in pairs])
        weights = np.exp(-float(alpha) * (moved - moved.min(axis=0)))
        return weights / weights.sum(axis=0)

    def mann_update(
        self, inputs: Array, outputs: Array, weights: Array | None, beta: float, rho: float
    ) -> tuple[Array, Scalar, Scalar]:
        def mean(u: Array) -> Array:
            data = u[:-1].mean(axis=0) if weights is None else (weights * u[:-1]).sum(axis=0)
            return (data + float(beta) * u[-1]) / (1 + float(beta))

        gaps, estimate = mean(2 * outputs - inputs) - outputs, mean(outputs)
        inputs += 2 * rho * gaps
        return estimate, float(mean(gaps**2).sum(dtype=float)), _dot(estimate, estimate)

    def cg_direction(
        self, direction: Array, preconditioned: Array, gradient: Array, previous: Scalar | None
    ) -> Scalar:
        product = _dot(preconditioned, gradient)
        direction[...] = (
            preconditioned + product / previous * direction if previous else preconditioned
        )
        return product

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
        weighted = weights * projected
        slope = _dot(weighted, residual) + precision * _dot(direction, target - x)
        curvature = _dot(weighted, projected) + precision * _dot(direction, direction)
        step = float(slope / curvature) if curvature > 0 else 0.0
        x += step * direction
        residual -= step * projected
        np.multiply(weights, residual, out=projected)

    def bm4d(
        self,
        volume: Array,
        sigma: float,
        search: int,
        matches: Array | None = None,
        keep_matches: bool = False,
    ) -> tuple[Array, Array | None]:
        from mpf_gpu.backends.cpu.bm4d import bm4d

        return bm4d(volume, sigma, search, matches, keep_matches)


def _dot(a: Array, b: Array) -> float:
    return float((a * b).sum(dtype=float))
