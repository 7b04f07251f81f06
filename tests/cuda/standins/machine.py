"""The state of an imagined server: its GPUs, their memory, and what crossed the bus."""

import threading
import weakref
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import cupy


class _Current(threading.local):
    gpu, allocator, stream = 0, None, None
    operations = 0
    """How many this thread has queued on the default stream."""


class Block:
    """Stands in for a `MemoryPointer`, and for the memory behind it."""

    def __init__(self, size, pinned):
        self.size, self.pinned, self.ptr = size, pinned, id(self)


@dataclass
class Machine:
    cache: Path
    """Where compiled kernels are kept."""
    gpus: int = 2
    capacity: int = 8 * 10**9
    pinnable: int = 10**11
    reverse: bool = False
    """Run blocks and threads last to first."""
    quick: bool = False
    """Project with our CPU kernels instead of the model of ASTRA's, for large runs."""
    downloads: list[int] = field(default_factory=list)
    """The size of each array that the host waited for. A number is one."""
    uploads: list[int] = field(default_factory=list)
    launches: Counter = field(default_factory=Counter)
    pinned_launches: set[str] = field(default_factory=set)
    """The kernels that were given an array in pinned memory."""
    projectors_made: int = 0
    gpus_used: set[int] = field(default_factory=set)
    used: int = 0
    peak: int = 0
    pinned: int = 0
    pinned_peak: int = 0
    idle: int = 0
    """Bytes that the pool keeps, which ASTRA cannot have."""
    bus: Counter = field(default_factory=Counter)
    """The bytes that crossed it: "waited" for, "overlapped" with kernels, or "streamed" by one."""
    observer: Callable | None = None
    """Is told of each array operation, as `(real function, args, kwargs, result)`."""
    current: _Current = field(default_factory=_Current)
    _pinned_ranges: dict[int, int] = field(default_factory=dict)

    def allocate(self, values):
        """Count a NumPy array's memory as the current allocator's, for as long as it lives."""
        block, start = (self.current.allocator or self.malloc)(values.nbytes), values.ctypes.data
        self.gpus_used.add(self.current.gpu)
        if block.pinned:
            self._pinned_ranges[start] = start + values.nbytes
        weakref.finalize(values, lambda: block.pinned and self._pinned_ranges.pop(start, None))

    def malloc(self, size):
        if self.used + size > self.capacity:
            raise cupy.cuda.memory.OutOfMemoryError(size, self.used)
        self.used += size
        self.peak = max(self.peak, self.used)
        weakref.finalize(block := Block(size, False), self._release, "used", size)
        return block

    def pin(self, size):
        if self.pinned + size > self.pinnable:
            raise cupy.cuda.runtime.CUDARuntimeError(2)
        self.pinned += size
        self.pinned_peak = max(self.pinned_peak, self.pinned)
        weakref.finalize(block := Block(size, True), self._release, "pinned", size)
        return block

    def is_pinned(self, address):
        return any(start <= address < end for start, end in self._pinned_ranges.copy().items())

    def touch(self, *arrays):
        """Count a kernel's one pass over some NumPy arrays."""
        if self._pinned_ranges:
            kind = "overlapped" if self.current.stream else "streamed"
            self.bus[kind] += sum(a.nbytes for a in arrays if self.is_pinned(a.ctypes.data))

    def count_operation(self):
        self.current.operations += self.current.stream is None

    def observe(self, real, args, kwargs, result):
        if self.observer:
            self.observer(real, args, kwargs or {}, result)
        return result

    def _release(self, kind, size):
        setattr(self, kind, getattr(self, kind) - size)

    @property
    def free(self):
        return self.capacity - self.used - self.idle
