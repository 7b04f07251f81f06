"""BM4D: ours, and the `bm4d` package of Tampere University."""

from types import ModuleType

import numpy as np

from mpf_gpu.backends import Backend, select_backend
from mpf_gpu.backends.bm4d import MAX_SEARCH
from mpf_gpu.backends.selection import place_like
from mpf_gpu.core import Array, InputError
from mpf_gpu.core.checks import numbers
from mpf_gpu.operators.arrays import to_device

# The package needs room for a group of its blocks, which have up to five voxels a side.
_TAMPERE_LEAST_SIDE = 8


def bm4d(volume: Array, sigma: float, *, device: str = "auto") -> Array:
    """Remove white noise from a volume, by both stages of BM4D (Maggioni et al., 2013).

    Args:
        volume: A 3D array of any shape and scale.
        sigma: The noise's standard deviation, in the volume's units. 0 gives a copy.
        device: "auto", "cpu", "cuda" or "cuda:N".

    Returns:
        A new float32 volume: NumPy for NumPy, and CuPy for CuPy.

    Raises:
        InputError: An argument has the wrong type or shape, or is not finite.
        DeviceError: The device is not there, or its memory ran out.
    """
    sigma = float(numbers("sigma", sigma, ()))
    if sigma < 0:
        raise InputError(f"sigma is a standard deviation, and must be 0 or more, not {sigma:g}.")
    backend = select_backend(device, volume)
    with backend.active():
        result, _ = backend.bm4d(to_device(backend, "volume", volume), sigma, MAX_SEARCH)
        return place_like(result, volume)


def require_tampere() -> ModuleType:
    """Import the `bm4d` package, or raise an error that says how to get it."""
    try:
        import bm4d as package
    except (ImportError, OSError) as error:
        raise InputError(
            f'The denoiser "bm4d-tampere" needs the bm4d package ({error}). Its licence allows '
            'non-commercial use only. Run pip install "mpf-gpu[bm4d]", or use the denoiser "bm4d".'
        ) from error
    module: ModuleType = package
    return module


def tampere_bm4d(backend: Backend, volume: Array, sigma: float) -> Array:
    """Denoise by the `bm4d` package's normal profile, on the CPU whatever the device."""
    package = require_tampere()
    low, high = float(volume.min()), float(volume.max())
    # The package works in float32, which cannot hold noise so faint.
    if low == high or sigma < 1e-8 * (high - low):
        return volume.copy()
    # It is made for data from 0 to 1, and goes wrong where sigma is far below 1e-3.
    scale = min(high - low, 1e3 * sigma)
    scaled = (backend.to_host(volume).astype(np.float64) - low) / scale
    padding = [(0, max(_TAMPERE_LEAST_SIDE - n, 0)) for n in volume.shape]
    profile = package.BM4DProfile()
    # With more, no two runs give the same bits.
    profile.num_threads = 1
    result = package.bm4d(np.pad(scaled, padding, mode="symmetric"), sigma / scale, profile)
    return backend.asarray(result[tuple(map(slice, volume.shape))] * scale + low)
