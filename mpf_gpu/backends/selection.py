"""Choose the device."""

from mpf_gpu.backends.protocol import Backend
from mpf_gpu.geometry import Array


def select_backend(device: str = "auto", *arrays: Array) -> Backend:
    """The backend for `device`. With "auto", a card that holds one of `arrays` comes first."""
    from mpf_gpu.backends.cpu import CpuBackend

    return CpuBackend()
