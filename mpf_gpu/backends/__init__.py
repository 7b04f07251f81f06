"""The devices. Only this package names CuPy, ASTRA and the compiled extension."""

from mpf_gpu.backends.protocol import Backend, ProjectorPair, Scalar
from mpf_gpu.backends.selection import select_backend

__all__ = ["Backend", "ProjectorPair", "Scalar", "select_backend"]
