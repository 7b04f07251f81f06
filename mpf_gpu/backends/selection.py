"""Choose the device. Each is imported only once it is chosen, so that the CPU starts quickly."""

import re
from typing import Any

from mpf_gpu.backends.cuda import probe
from mpf_gpu.backends.protocol import Backend
from mpf_gpu.core import Array, DeviceError, InputError
from mpf_gpu.core.arrays import is_on_gpu


def select_backend(device: str = "auto", *arrays: Array) -> Backend:
    """The backend for `device`. Unless it names one, a GPU that holds one of `arrays` comes first.

    "auto" takes the CPU where no GPU is usable; "cuda" then raises a `DeviceError`.
    """
    gpu, _ = _choose(device, arrays)
    if gpu is None:
        from mpf_gpu.backends.cpu import CpuBackend

        return CpuBackend()
    from mpf_gpu.backends.cuda.backend import CudaBackend

    return CudaBackend(gpu)


def describe_choice(device: str = "auto", *arrays: Array) -> str:
    """In one line, which device `select_backend` takes, and why."""
    gpu, reason = _choose(device, arrays)
    return f"cpu, {reason}" if gpu is None else f"cuda:{gpu} ({probe.gpu_name(gpu)})"


def place_like(array: Array, given: Array) -> Array:
    """`array`, from any device, where the caller's `given` lies: in NumPy, or on that very GPU."""
    if not is_on_gpu(given):
        return array.get() if is_on_gpu(array) else array
    import cupy

    with cupy.cuda.Device(_gpu_of(given)):
        return cupy.asarray(array)


def _choose(device: str, arrays: tuple[Array, ...]) -> tuple[int | None, str]:
    """The GPU, or `None` and the reason for the CPU."""
    asked = (
        re.fullmatch(r"auto|cpu|cuda(?::all|:([0-9]+))?", device)
        if isinstance(device, str)
        else None
    )
    if asked is None:
        raise InputError(
            'device must be "auto", "cpu", "cuda", "cuda:all" or a GPU such as "cuda:1", not '
            f"{device!r:.80}."
        )
    if device == "cpu":
        return None, "as asked"
    held = (_gpu_of(array) for array in arrays if is_on_gpu(array))
    try:
        return probe.usable_gpu(int(asked[1]) if asked[1] else next(held, None)), ""
    except DeviceError as error:
        if device == "auto":
            return None, f"since no GPU can be used: {error}"
        raise DeviceError(f'Device "{device}" cannot be used: {error}') from error


def _gpu_of(array: Any) -> int:
    try:
        return int(array.device.id)
    except AttributeError:
        raise InputError(
            f"A GPU array must be CuPy's, not {type(array).__name__}. Pass cupy.asarray(array)."
        ) from None
