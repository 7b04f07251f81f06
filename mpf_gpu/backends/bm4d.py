"""What BM4D does alike on every device. The sizes are those of kernels/cuda/bm4d_math.h."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mpf_gpu.core import Array

SIDE = 4
STEP = 3
GROUP = 16
MAX_SEARCH = 7
TILE = 8 * STEP
"""The CPU adds its sums up in tiles of this many voxels a side."""

# Within these, sigma and its inverse are both ordinary float32 numbers.
_LEAST_SIGMA, _MOST_SIGMA = 1e-37, 1e37

Stage = Callable[[Array, Array | None, Array, float, int, Array | None, Array | None], None]
"""`(noisy, pilot, out, sigma, search, known matches, found matches)`. `out` may be the pilot."""


def reference_blocks(length: int) -> int:
    """How many reference blocks lie along an axis."""
    return -(-(length - SIDE) // STEP) + 1


def both_stages(
    xp: Any,
    stage: Stage,
    volume: Array,
    sigma: float,
    search: int,
    matches: Array | None,
    keep_matches: bool,
) -> tuple[Array, Array | None]:
    """`Backend.bm4d`, from a device's `stage`. The matches kept are the second stage's."""
    if not 1 <= search <= MAX_SEARCH:
        raise ValueError(f"The search must reach 1 to {MAX_SEARCH} voxels, not {search}.")
    noisy = _thickened(xp, volume)
    shape = (*map(reference_blocks, noisy.shape), GROUP)
    if matches is not None and matches.shape != shape:
        raise ValueError("The matches are those of a volume of another shape.")
    found = xp.zeros(shape, np.uint16) if keep_matches else None
    if sigma < _LEAST_SIGMA:
        return volume.copy(), found
    # Repeated slices repeat their noise, which gathers in fewer coefficients.
    sigma = min(sigma * math.sqrt(noisy.size / volume.size), _MOST_SIGMA)
    out = xp.empty_like(noisy)
    stage(noisy, None, out, sigma, search, matches, None)
    stage(noisy, out, out, sigma, search, matches, found)
    return xp.ascontiguousarray(out[tuple(map(slice, volume.shape))]), found


def _thickened(xp: Any, volume: Array) -> Array:
    if min(volume.shape) >= SIDE:
        return volume
    return xp.pad(volume, [(0, max(SIDE - n, 0)) for n in volume.shape], mode="symmetric")
