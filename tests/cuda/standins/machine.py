"""The state of an imagined server: its cards, their memory, and what crossed the bus."""

import threading
import weakref
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import cupy


class _Current(threading.local):
    gpu = 0


@dataclass
class Machine:
    cache: Path
    """Where compiled kernels are kept."""
    gpus: int = 2
    capacity: int = 8 * 10**9
    reverse: bool = False
    """Run blocks and threads last to first."""
    downloads: list[int] = field(default_factory=list)
    """The size of each array that the host waited for. A number is one."""
    uploads: list[int] = field(default_factory=list)
    launches: Counter = field(default_factory=Counter)
    gpus_used: set[int] = field(default_factory=set)
    used: int = 0
    peak: int = 0
    idle: int = 0
    """Bytes that the pool keeps, which ASTRA cannot have."""
    current: _Current = field(default_factory=_Current)

    def allocate(self, values):
        """Count a NumPy array's memory as the card's, for as long as it lives."""
        if self.used + values.nbytes > self.capacity:
            raise cupy.cuda.memory.OutOfMemoryError(values.nbytes, self.used)
        self.gpus_used.add(self.current.gpu)
        self.used += values.nbytes
        self.peak = max(self.peak, self.used)
        weakref.finalize(values, self._release, values.nbytes)

    def _release(self, count):
        self.used -= count

    @property
    def free(self):
        return self.capacity - self.used - self.idle
