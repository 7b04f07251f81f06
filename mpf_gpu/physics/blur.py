"""The blur of the focal spot and the scintillator, and the wander of the spot between views.

Both act on intensity, not on line integrals, which is why metal looks thinner than it is.
"""

import numpy as np

from mpf_gpu.core import Floats

REACH = 3
"""The taps run from this many pixels before a pixel to as many after it."""
_FREQUENCIES = 2 * np.pi * np.fft.fftfreq(32)


def blur_taps(variance: float, shifts: Floats) -> Floats:
    """Return the taps that blur by `variance` pixels² and read `shifts` pixels further on.

    They are the lattice's own Gaussian, the Skellam distribution, which has exactly that mean and
    variance however small both are. The result has one more axis than `shifts`.
    """
    spread = -variance * (1 - np.cos(_FREQUENCIES))
    kernels = np.fft.ifft(np.exp(spread - 1j * shifts[..., None] * np.sin(_FREQUENCIES))).real
    taps = kernels[..., np.arange(-REACH, REACH + 1)]
    return np.asarray(taps / taps.sum(axis=-1, keepdims=True), np.float64)
