"""A quick guess at (AᵀΛA + 1/σ²)⁻¹, which saves two CG steps in three."""

import numpy as np
from scipy.fft import next_fast_len

from mpf_gpu.backends import Backend
from mpf_gpu.geometry import Array
from mpf_gpu.operators.chunks import small_slices

TUNE = {"mtf": 2.0}


class Preconditioner:
    """In each slice's Fourier plane, AᵀΛA is close to `stiffness` over the cycles a voxel."""

    def __init__(
        self, backend: Backend, shape: tuple[int, ...], stiffness: float, precision: float
    ) -> None:
        self.backend, self.shape = backend, shape
        self.plane = (next_fast_len(shape[1], True), next_fast_len(shape[2], True))
        cycles = np.hypot(np.fft.fftfreq(self.plane[0])[:, None], np.fft.rfftfreq(self.plane[1]))
        # The part's size bounds the lowest frequencies, and pixels and voxels blur the highest.
        gain = np.sinc(np.minimum(cycles, 0.6)) ** TUNE["mtf"] / np.hypot(
            cycles, 0.4 / max(self.plane)
        )
        response = 1 / (stiffness * gain + precision)
        self.response = backend.asarray(response / response.max())

    def __call__(self, gradient: Array) -> Array:
        """Filter a few slices at a time, which keeps the spectra in the cache."""
        fft, (_, rows, cols) = self.backend.fft, self.shape
        result = self.backend.xp.empty_like(gradient)
        for slab in small_slices(self.backend, self.shape):
            spectrum = fft.rfft2(gradient[slab], self.plane)
            spectrum *= self.response
            result[slab] = fft.irfft2(spectrum, self.plane, overwrite_x=True)[:, :rows, :cols]
        return result
