"""The last resort for a GPU: NumPy arrays, which can spill to disk, sent to it in pieces."""

from collections.abc import Iterator
from contextlib import contextmanager

from mpf_gpu.backends.cpu import CpuBackend
from mpf_gpu.backends.pieces import InPieces
from mpf_gpu.backends.protocol import Gpu


class StreamedBackend(InPieces, CpuBackend):
    """Element-wise work stays on the CPU, which does it faster than the bus could carry it."""

    def __init__(self, gpu: Gpu) -> None:
        super().__init__()
        self.gpu, self.name = gpu, gpu.name

    @contextmanager
    def active(self) -> Iterator[None]:
        with super().active(), self.gpu.active():
            yield

    def release_idle_memory(self) -> None:
        self.gpu.release_idle_memory()
