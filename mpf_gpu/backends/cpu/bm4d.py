"""BM4D on the CPU."""

import numpy as np

from mpf_gpu.backends import _cpu
from mpf_gpu.backends.bm4d import both_stages
from mpf_gpu.core import Array


def bm4d(
    volume: Array, sigma: float, search: int, matches: Array | None, keep_matches: bool
) -> tuple[Array, Array | None]:
    """See `Backend.bm4d`."""
    return both_stages(np, _cpu.bm4d_stage, volume, sigma, search, matches, keep_matches)
