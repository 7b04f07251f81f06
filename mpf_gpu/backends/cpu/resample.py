"""Linear and cubic B-spline resampling."""

import numpy as np

from mpf_gpu.backends import _cpu
from mpf_gpu.core import Array, Floats

_TAPS = 4
_LINE_FLOATS = 16


def resample_into(result: Array, volume: Array, index_map: Floats, order: int) -> None:
    """Fill `result` from `volume`, which is zero outside its box."""
    if min(volume.shape) < _TAPS:
        volume = np.pad(volume, [(0, max(_TAPS - n, 0)) for n in volume.shape])
    values = volume
    if order == 3:
        # Odd numbers of rows and of cache lines spread a voxel's neighbours over the cache's sets.
        depth, rows, cols = volume.shape
        lines = -(-cols // _LINE_FLOATS) | 1
        values = np.empty((depth, rows | 1, lines * _LINE_FLOATS), np.float32)
        _cpu.spline_coefficients(volume, values)
    _cpu.interpolate(values, volume.shape, order == 3, np.ravel(index_map).tolist(), result)
