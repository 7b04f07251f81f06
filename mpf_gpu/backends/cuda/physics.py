"""The ray-wise arithmetic of the physical model, and its prior. See `Backend` for each."""

import cupy
import numpy as np

from mpf_gpu.backends.cuda.launch import THREADS, blocks_for, launch, launch_tiles
from mpf_gpu.core import Array


def ray_residuals(
    low: Array,
    high: Array,
    target: Array,
    root_weights: Array,
    spectrum: Array,
    taps: Array,
    floor: float,
    outlier: float,
) -> tuple[Array, Array]:
    """Return the misses and their gain, and turn `low` and `high` into slopes."""
    shape, energies = low.shape, spectrum.shape[1]
    passed, residual, gain = (cupy.empty(shape, np.float32) for _ in range(3))
    launch_tiles("rays.cu:transmit", shape, low, high, spectrum, energies, passed, *shape[1:])
    arguments = (passed, target, root_weights, taps, floor, outlier, residual, gain)
    launch_tiles("rays.cu:ray_residuals", shape, *arguments, *shape[1:])
    return residual, gain


def ray_gradients(filtered: Array, gain: Array, taps: Array, low: Array, high: Array) -> None:
    """Turn the slopes into gradients, in place."""
    launch_tiles(
        "rays.cu:ray_gradients", low.shape, filtered, gain, taps, low, high, *low.shape[1:]
    )


def remove_row_gains(values: Array, root_weights: Array, open_rows: Array) -> None:
    """Take each open row's gain out of `values`, in place."""
    shape, gains = values.shape, cupy.empty(open_rows.shape, np.float32)
    arguments = (values, root_weights, open_rows, gains, gains.size, shape[2])
    launch("rays.cu:fit_row_gains", (blocks_for(gains.size, THREADS),), (THREADS,), *arguments)
    launch_tiles("rays.cu:remove_row_gains", shape, values, root_weights, gains, *shape[1:])


def shrink_variation(
    noisy: Array, steps: Array, flux: Array, strength: float, knee: float, sweeps: int
) -> Array:
    """Return the volume after `sweeps` updates of `flux`."""
    shape, volume = noisy.shape, cupy.empty(noisy.shape, np.float32)
    for sweep in range(sweeps + 1):
        if sweep:
            arguments = (volume, steps, strength, knee, flux)
            launch_tiles("variation.cu:update_flux", shape, *arguments, *shape[1:])
        launch_tiles("variation.cu:update_volume", shape, noisy, steps, flux, volume, *shape[1:])
    return volume
