"""What this machine is, and the most that it can do."""

import platform
import re
import timeit
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import mpf_gpu as mpf
from mpf_gpu.backends import Backend
from mpf_gpu.backends.cpu import CpuBackend
from mpf_gpu.backends.selection import describe_choice


@dataclass(frozen=True)
class Machine:
    """The peaks are the host's, and are left out when a GPU does the work."""

    processor: str
    isa: str
    threads: int
    memory_bytes: int
    device: str
    software: str
    peak_flops: float | None
    peak_bytes_per_s: float | None

    def share_of_peak(self, flops: float, moved: float, seconds: float) -> dict[str, Any] | None:
        """The share of whichever peak binds the work."""
        if not (self.peak_flops and self.peak_bytes_per_s and (flops or moved)):
            return None
        least, bound = max(
            (flops / self.peak_flops, "arithmetic"), (moved / self.peak_bytes_per_s, "bandwidth")
        )
        return {"share": least / seconds, "of": bound}


def examine(backend: Backend, size: int) -> Machine:
    """Describe the machine, and measure its peaks on arrays that grow with `size`."""
    cpu, on_host = CpuBackend(), backend.name == "cpu"
    return Machine(
        processor=_processor(),
        isa=cpu.isa,
        threads=cpu.threads,
        memory_bytes=psutil.virtual_memory().total,
        device="cpu" if on_host else describe_choice(backend.name),
        software=f"mpf-gpu {mpf.__version__}, Python {platform.python_version()}, "
        f"NumPy {np.__version__}, {platform.system()}",
        peak_flops=_peak_flops(8 * min(size, 256)) if on_host else None,
        peak_bytes_per_s=_peak_bandwidth(4 * min(size, 256) ** 3, cpu.threads) if on_host else None,
    )


def wait_for(backend: Backend) -> None:
    """Return once the device has done all that it was given."""
    if backend.name != "cpu":
        backend.xp.cuda.Device().synchronize()


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.+)", info.read_text()) if info.exists() else None
    return named[1] if named else platform.processor() or platform.machine()


def _peak_flops(side: int) -> float:
    """A float32 matrix product, which BLAS runs at nearly the processor's limit."""
    a, b, product = np.ones((3, side, side), np.float32)
    return 2 * side**3 / min(timeit.repeat(lambda: np.matmul(a, b, out=product), number=1))


def _peak_bandwidth(count: int, threads: int) -> float:
    """Each thread reads and writes back its part of an array that no cache holds."""
    values = np.ones(count, np.float32)
    parts = np.array_split(values, threads)
    with ThreadPoolExecutor(threads) as pool:
        times = timeit.repeat(lambda: list(pool.map(np.negative, parts, parts)), number=1)
    return 2 * values.nbytes / min(times)
