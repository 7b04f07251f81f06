"""Copies between the host's memory and the GPU's, on a stream of their own."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import cupy
import numpy as np

from mpf_gpu.backends.cuda.memory import is_in_gpu_memory
from mpf_gpu.backends.protocol import Job
from mpf_gpu.core import Array
from mpf_gpu.core.arrays import is_on_gpu

# Bounds an upload's staging copy, and the work area that each cached FFT plan keeps.
_CHUNK_ELEMENTS = 1 << 24


def chunks(count: int, elements_each: int) -> Iterator[slice]:
    """Cut `range(count)` into slices that need only small temporaries."""
    step = max(_CHUNK_ELEMENTS // max(elements_each, 1), 1)
    return (slice(first, first + step) for first in range(0, count, step))


def upload(array: Array, dtype: Any) -> Array:
    """Return a NumPy array of any layout as a contiguous CuPy array."""
    if array.size <= _CHUNK_ELEMENTS:
        return cupy.asarray(np.asarray(array, dtype, order="C"))
    # In one go, CuPy would keep a copy of the whole array in its pool of pinned memory.
    result = cupy.empty(array.shape, dtype)
    for chunk in chunks(len(array), math.prod(array.shape[1:])):
        result[chunk].set(np.ascontiguousarray(array[chunk], dtype))
    return result


class CudaTransfers:
    """See `Transfers`. Copies of pinned arrays overlap the kernels; those of NumPy's do not."""

    def __init__(self) -> None:
        self._storing: tuple[Array, Any] | None = None

    def fetch(self, array: Array) -> Array:
        (fetched,), copied = self._begin_fetch([array])
        _wait_for(copied)
        assert fetched is not None
        return fetched

    def overlap(self, jobs: Iterable[Job]) -> None:
        pending = None
        for work, *arrays in jobs:
            following = (work, *self._begin_fetch(arrays))
            if pending:
                _run(*pending)
            pending = following
        if pending:
            _run(*pending)

    def store(self, target: Array, piece: Array, add: bool = False) -> None:
        self._finish_store()
        if not is_on_gpu(target):
            _write(np, target, cupy.asnumpy(piece), add)
        elif is_in_gpu_memory(target):
            # A kernel that works in place may have been given `target` itself.
            if add or target.data.ptr != piece.data.ptr:  # type: ignore[attr-defined]
                _write(cupy, target, piece, add)
        else:
            with self._after_the_kernels():
                _write(cupy, target, piece, add)
            # The pool would hand out the piece's memory again as soon as nothing refers to it.
            self._storing = piece, self._stream.record()

    def close(self) -> None:
        """Make all later work wait for the copies."""
        if "_stream" in vars(self):
            _wait_for(self._stream.record())
        self._storing = None

    @cached_property
    def _stream(self) -> Any:
        # A blocking stream would take turns with the default one.
        return cupy.cuda.Stream(non_blocking=True)

    @contextmanager
    def _after_the_kernels(self) -> Iterator[None]:
        """Queue copies behind the kernels so far, which may still use the same memory."""
        self._stream.wait_event(cupy.cuda.get_current_stream().record())
        with self._stream:
            yield

    def _begin_fetch(self, arrays: list[Array | None]) -> tuple[list[Array | None], Any]:
        """Return the arrays' places on the GPU, and the event after which they are filled."""
        fetched, copies = list(arrays), []
        for k, array in enumerate(arrays):
            if array is None:
                continue
            if not is_on_gpu(array):
                fetched[k] = upload(array, array.dtype)
            elif is_in_gpu_memory(array):
                fetched[k] = cupy.ascontiguousarray(array)
            else:
                fetched[k] = cupy.empty(array.shape, array.dtype)
                copies.append((fetched[k], array))
        if not copies:
            return fetched, None
        with self._after_the_kernels():
            for target, source in copies:
                cupy.copyto(target, source)
        return fetched, self._stream.record()

    def _finish_store(self) -> None:
        if self._storing:
            _wait_for(self._storing[1])
            self._storing = None


def _run(work: Callable[..., None], arrays: list[Array | None], copied: Any) -> None:
    _wait_for(copied)
    work(*arrays)


def _wait_for(event: Any) -> None:
    if event is not None:
        cupy.cuda.get_current_stream().wait_event(event)


def _write(xp: Any, target: Array, piece: Array, add: bool) -> None:
    if add:
        xp.add(target, piece, out=target)
    else:
        xp.copyto(target, piece)
