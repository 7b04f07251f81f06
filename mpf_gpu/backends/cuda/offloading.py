"""A GPU whose arrays overflow into pinned host memory.

The GPU addresses pinned memory directly, so an array there is an ordinary CuPy array. A kernel that
reads each element once streams it over the bus as it works. The others get copies, in pieces.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import cupy

from mpf_gpu.backends.cuda import memory
from mpf_gpu.backends.cuda.backend import CudaBackend
from mpf_gpu.backends.pieces import InPieces
from mpf_gpu.backends.tiers import ARRAY_SHARE
from mpf_gpu.core import note

# An array under both of these is taken to be a temporary of some loop over chunks.
_SMALL_BYTES, _SMALL_SHARE = 1 << 26, 1 / 50
_IDLE_PINNED = 1.2
_in_step = ContextVar("in_step", default=False)


class OffloadingBackend(InPieces, CudaBackend):
    """Puts each new array in the GPU's memory while there is room, and in pinned memory after that.

    Args:
        pinned_bytes: The most host memory to pin.
        share: How much of the GPU's free memory is this process's.

    Attributes:
        offloading: Whether lasting arrays leave `step_bytes` of the GPU free for a `step`. It turns
            on by itself when the GPU fills up.
    """

    def __init__(self, index: int, pinned_bytes: float, share: float = 1.0) -> None:
        super().__init__(index)
        self.gpu, self.offloading, self.step_bytes = CudaBackend(index), False, 0.0
        self._pool, self._pinned = cupy.get_default_memory_pool(), cupy.cuda.MemoryPool(_pin)
        self._most_pinned = 0
        with self.gpu.active():
            # To CuPy, a limit of 0 is no limit.
            self._pinned.set_limit(size=max(int(pinned_bytes), 1))
            total = self._pool.used_bytes() + share * memory.free_bytes()
        self._ceiling, self._small = ARRAY_SHARE * total, min(_SMALL_BYTES, _SMALL_SHARE * total)

    @contextmanager
    def active(self) -> Iterator[None]:
        with super().active(), cupy.cuda.using_allocator(self._allocate):
            yield

    @contextmanager
    def step(self) -> Iterator[None]:
        token = _in_step.set(True)
        try:
            yield
        finally:
            _in_step.reset(token)

    def _allocate(self, size: int) -> Any:
        lasting = self.offloading and size > self._small and not _in_step.get()
        if self._pool.used_bytes() + size <= self._ceiling - (self.step_bytes if lasting else 0):
            try:
                return self._pool.malloc(size)
            except cupy.cuda.memory.OutOfMemoryError:
                # Another process has taken memory. Shrink, to leave the kernels their share.
                left = self._pool.used_bytes() + memory.free_bytes()
                self._ceiling = min(self._ceiling, ARRAY_SHARE * left)
        if not self.offloading:
            self.offloading = True
            note(f"{self.name} filled up, so further arrays were kept in pinned host memory.")
        # Pinning is slow, so idle blocks are kept, but not without end.
        self._most_pinned = max(self._most_pinned, self._pinned.used_bytes() + size)
        if self._pinned.total_bytes() > _IDLE_PINNED * self._most_pinned:
            self._pinned.free_all_blocks()
        return self._pinned.malloc(size)


def _pin(size: int) -> Any:
    """Allocate host memory that the current GPU can address. With unified addressing, which every
    64-bit platform has, its pointer is the same on both sides.
    """
    cuda = cupy.cuda
    block = cuda.PinnedMemory(size, cuda.runtime.hostAllocMapped)
    return cuda.MemoryPointer(cuda.UnownedMemory(block.ptr, size, block, cuda.Device().id), 0)
