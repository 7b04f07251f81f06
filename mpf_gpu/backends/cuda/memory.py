"""The card's memory, which CuPy's pool shares with ASTRA's textures and cuFFT's plans."""

import cupy

from mpf_gpu.core import DeviceError

# A texture is padded to whole tiles, and ASTRA allocates a few small things beside it.
_PADDING = 1.1
_SPARE_BYTES = 1 << 26


def free_bytes() -> int:
    """What new arrays may take on the current card, the pool's idle blocks included."""
    pool = cupy.get_default_memory_pool()
    free = cupy.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
    if limit := pool.get_limit():
        free = min(free, limit - pool.used_bytes())
    return max(int(free), 0)


def make_room(texture_bytes: int) -> None:
    """ASTRA allocates outside the pool, so give back the pool's idle blocks if it needs them.

    That waits for the card and slows the next allocations, so it is not done every time.
    """
    if cupy.cuda.runtime.memGetInfo()[0] < _PADDING * texture_bytes + _SPARE_BYTES:
        cupy.fft.config.get_plan_cache().clear()
        cupy.get_default_memory_pool().free_all_blocks()


def is_lack_of_memory(error: Exception) -> bool:
    """Whether the pool, the runtime, the driver or cuFFT says that the card is full."""
    names = ("cudaErrorMemoryAllocation", "CUDA_ERROR_OUT_OF_MEMORY", "CUFFT_ALLOC_FAILED")
    if isinstance(error, RuntimeError) and not isinstance(error, DeviceError):
        return any(name in str(error) for name in names)
    return isinstance(error, cupy.cuda.memory.OutOfMemoryError)


def out_of_memory(gpu: int, opening: str) -> DeviceError:
    """The error for a full card."""
    return DeviceError(
        f"{opening} cuda:{gpu} is out of memory. Bin the scans (--bin 2), use a smaller grid, "
        'stop other work on the card, or use device "cpu".'
    )
