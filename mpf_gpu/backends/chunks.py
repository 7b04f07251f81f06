"""Walk through a large array in pieces, so that temporaries stay small."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from mpf_gpu.backends import _cpu
from mpf_gpu.backends.protocol import Backend

# On the host a piece should stay in the cache; on a GPU it should be worth a launch.
_HOST_ELEMENTS = 1 << 16
_GPU_ELEMENTS = 1 << 23
# Threads take turns at the interpreter between NumPy's steps, so their steps must be longer.
_THREAD_ELEMENTS, _MOST_THREADS = 1 << 17, 8

T = TypeVar("T")


def even_slices(count: int, most: int) -> Iterator[slice]:
    """Cut `range(count)` into the fewest slices of nearly equal length, none longer than `most`."""
    pieces = math.ceil(count / max(most, 1))
    for k in range(pieces):
        yield slice(k * count // pieces, (k + 1) * count // pieces)


def small_slices(backend: Backend, shape: tuple[int, ...]) -> Iterator[slice]:
    """Slices of the first axis, sized for a chain of element-wise steps on this device."""
    elements = _HOST_ELEMENTS if backend.xp is np else _GPU_ELEMENTS
    return even_slices(shape[0], elements // math.prod(shape[1:]))


def map_slices(backend: Backend, work: Callable[[slice], T], shape: tuple[int, ...]) -> list[T]:
    """Return `work` of each small slice of the first axis, in order. A CPU's cores share them."""
    if not shape[0]:
        return []
    if backend.name != "cpu":
        return [work(some) for some in small_slices(backend, shape)]
    slices = list(even_slices(shape[0], _THREAD_ELEMENTS // math.prod(shape[1:])))
    if (threads := min(_cpu.thread_count(), _MOST_THREADS, len(slices))) == 1:
        return [work(some) for some in slices]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, slices))
