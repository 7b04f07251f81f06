"""Linear and cubic B-spline resampling.

CuPy's `affine_transform` compiles anew for each shape, and overflows its 32-bit indices in volumes
of 1267³ to 1290³.
"""

import math

import cupy
import numpy as np

from mpf_gpu.backends.cuda.launch import THREADS, blocks_for, launch, launch_tiles
from mpf_gpu.core import Array, Floats


def resample(volume: Array, index_map: Floats, shape: tuple[int, int, int], order: int) -> Array:
    """See `Backend.resample`."""
    values, kernel = cupy.ascontiguousarray(volume, np.float32), "resample.cu:resample_linear"
    if order == 3:
        values, kernel = _spline_coefficients(values), "resample.cu:resample_cubic"
    matrix = cupy.asarray(np.ascontiguousarray(index_map, np.float64))
    result = cupy.empty(shape, np.float32)
    launch_tiles(kernel, shape, values, *values.shape, matrix, result, *shape[1:])
    return result


def _spline_coefficients(volume: Array) -> Array:
    coefficients = cupy.empty(volume.shape, np.float32)
    for axis, length in enumerate(volume.shape):
        lines, inner = volume.size // length, math.prod(volume.shape[axis + 1 :])
        arguments = (coefficients if axis else volume, lines, length, inner, coefficients)
        launch("resample.cu:spline_filter", (blocks_for(lines, THREADS),), (THREADS,), *arguments)
    return coefficients
