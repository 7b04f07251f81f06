"""A few values of a large array, for statistics on the host."""

import math

import numpy as np

from mpf_gpu.backends import Backend
from mpf_gpu.core import Array, Floats


def sample(backend: Backend, array: Array, most: int = 200_000) -> Floats:
    """Return about `most` evenly spread values, from the same places in arrays of one shape."""
    step = array.size // most + 1
    while array.size and any(math.gcd(step, n) > 1 for n in array.shape):
        step += 1
    if array.flags.c_contiguous:
        values = array.ravel()[::step].copy()
    else:
        places = np.unravel_index(np.arange(0, array.size, step), array.shape)
        values = array[tuple(backend.xp.asarray(axis) for axis in places)]
    return np.asarray(backend.to_host(values), np.float64)
