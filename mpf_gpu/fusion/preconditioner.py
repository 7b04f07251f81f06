"""A quick guess at (AᵀΛA + 1/σ²)⁻¹, which saves two CG steps in three."""

import numpy as np
from scipy.fft import next_fast_len

from mpf_gpu.backends import Backend
from mpf_gpu.core import Array


class Preconditioner:
    """In each slice's Fourier plane, AᵀΛA is close to `hessian` over the cycles a voxel."""

    def __init__(
        self, backend: Backend, shape: tuple[int, ...], hessian: float, precision: float
    ) -> None:
        self.backend = backend
        self.plane = (next_fast_len(shape[1], True), next_fast_len(shape[2], True))
        cycles = np.hypot(np.fft.fftfreq(self.plane[0])[:, None], np.fft.rfftfreq(self.plane[1]))
        # The part's size bounds the gain at the lowest frequencies.
        response = 1 / (hessian / np.hypot(cycles, 0.4 / max(self.plane)) + precision)
        self.response = backend.asarray(response / response.max())

    def __call__(self, gradient: Array) -> Array:
        return self.backend.filter_slices(gradient, self.response, self.plane)
