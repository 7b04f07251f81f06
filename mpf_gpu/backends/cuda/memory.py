"""The GPU's memory, which CuPy's pool shares with ASTRA's textures and cuFFT's plans."""

import cupy

from mpf_gpu.core import Array, DeviceError
from mpf_gpu.core.arrays import is_on_gpu
from mpf_gpu.core.errors import GpuMemoryError


def free_bytes() -> int:
    """Return what new arrays may take on the current GPU, the pool's idle blocks included."""
    return _within_limit(_unallocated() + cupy.get_default_memory_pool().free_bytes())


def make_room(wanted_bytes: float) -> int:
    """Return the bytes that the driver can give, after freeing the idle blocks if that is too few.

    ASTRA allocates outside the pool, and idle blocks may be too scattered for a large array.
    Freeing them waits for the GPU and slows the next allocations, so it is not done every time.
    """
    if _unallocated() < wanted_bytes:
        release_idle_blocks()
    return _unallocated()


def room_for_arrays(wanted_bytes: float) -> int:
    """Return what `make_room` does, within any limit that the user has set on the pool."""
    return _within_limit(make_room(wanted_bytes))


def release_idle_blocks() -> None:
    """Give the pool's idle blocks and cuFFT's plans back to the driver."""
    cupy.fft.config.get_plan_cache().clear()
    cupy.get_default_memory_pool().free_all_blocks()


def is_in_gpu_memory(array: Array) -> bool:
    """Return whether this is a CuPy array that does not lie in pinned host memory."""
    if not is_on_gpu(array):
        return False
    runtime = cupy.cuda.runtime
    return (
        not array.size
        or runtime.pointerGetAttributes(array.data.ptr).type != runtime.memoryTypeHost
    )


def is_lack_of_memory(error: Exception) -> bool:
    """Return whether the pool, the runtime, the driver or cuFFT says that memory has run out."""
    names = ("cudaErrorMemoryAllocation", "CUDA_ERROR_OUT_OF_MEMORY", "CUFFT_ALLOC_FAILED")
    if isinstance(error, RuntimeError) and not isinstance(error, DeviceError):
        return any(name in str(error) for name in names)
    return isinstance(error, cupy.cuda.memory.OutOfMemoryError)


def out_of_memory(index: int, opening: str) -> GpuMemoryError:
    """Return the error for a full GPU."""
    return GpuMemoryError(
        f"{opening} cuda:{index} is out of memory. Bin the scans (--bin 2), use a smaller grid, "
        'stop other work on the GPU, or use device "cpu".'
    )


def _unallocated() -> int:
    return int(cupy.cuda.runtime.memGetInfo()[0])


def _within_limit(free: int) -> int:
    pool = cupy.get_default_memory_pool()
    if limit := pool.get_limit():
        free = min(free, limit - pool.used_bytes())
    return max(int(free), 0)
