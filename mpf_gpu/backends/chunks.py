"""Walk through a large array in pieces, so that temporaries stay small."""

import math
from collections.abc import Iterator

import numpy as np

from mpf_gpu.backends.protocol import Backend

# On the host a piece should stay in the cache; on a GPU it should be worth a launch.
_HOST_ELEMENTS = 1 << 16
_GPU_ELEMENTS = 1 << 23


def even_slices(count: int, most: int) -> Iterator[slice]:
    """Cut `range(count)` into the fewest slices of nearly equal length, none longer than `most`."""
    pieces = math.ceil(count / max(most, 1))
    for k in range(pieces):
        yield slice(k * count // pieces, (k + 1) * count // pieces)


def small_slices(backend: Backend, shape: tuple[int, ...]) -> Iterator[slice]:
    """Slices of the first axis, sized for a chain of element-wise steps on this device."""
    elements = _HOST_ELEMENTS if backend.xp is np else _GPU_ELEMENTS
    return even_slices(shape[0], elements // math.prod(shape[1:]))
