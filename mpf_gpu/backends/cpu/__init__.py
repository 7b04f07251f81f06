"""NumPy arrays and compiled kernels."""

from mpf_gpu.backends.cpu.backend import CpuBackend

__all__ = ["CpuBackend"]
