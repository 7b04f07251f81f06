"""What is known of any manufactured part: it is made of air and a few materials."""

from collections.abc import Sequence
from itertools import pairwise

from mpf_gpu.backends import Backend
from mpf_gpu.core import Array
from mpf_gpu.operators.filters import blur, bounding_box, dilate

# The most that an edge rings, against its height.
_RINGING = 0.15


def quantise(backend: Backend, volume: Array, levels: Sequence[float]) -> Array:
    """Round each voxel to the nearest of 0 and the rising `levels`, but keep edges partial."""
    result = backend.xp.zeros_like(volume)
    for low, high in pairwise([0.0, *levels]):
        step = volume - (0.75 * low + 0.25 * high)
        step *= 2
        result += backend.xp.clip(step, 0, high - low, out=step)
    return result


def inpaint(backend: Backend, volume: Array, hole: Array, matrix_mu: float, reach: int = 2) -> None:
    """Fill `hole` in place from within `reach`, even with air, and with `matrix_mu` beyond."""
    if (box := bounding_box(backend, hole, reach + 1)) is None:
        return
    known = backend.asarray(~hole[box])
    around = (blur(volume[box] * known, reach) + 1e-4 * matrix_mu) / (blur(known, reach) + 1e-4)
    volume[box] = backend.xp.where(hole[box], around, volume[box])


def remove_ringing(backend: Backend, matrix_mu: float, volume: Array) -> Array:
    """Clip the volume, in place, at zero, and take off the bright fringe beside air.

    A fringe loses no more than ringing can add, so a dense inclusion there stays.
    """
    xp = backend.xp
    xp.maximum(volume, 0, out=volume)
    ceiling = xp.maximum(dilate(blur(volume), 2), matrix_mu)
    fringe = xp.subtract(volume, ceiling, out=ceiling)
    xp.clip(fringe, 0, _RINGING * matrix_mu, out=fringe)
    fringe *= dilate(volume < matrix_mu / 2, 3)
    volume -= fringe
    return volume
