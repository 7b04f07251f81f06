"""The GPU's resampling, over boxes of the result."""

import itertools
import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from mpf_gpu.backends.protocol import Gpu
from mpf_gpu.core import Array, Floats

Box = tuple[slice, ...]

# The voxels around a point that count, by order. A spline's filter fades to rounding within these.
_HALO = {1: 1, 3: 14}
_LEAST_SIDE = 8


def resample_into(gpu: Gpu, result: Array, volume: Array, index_map: Floats, order: int) -> None:
    """Fill `result` as `Backend.resample` would."""
    whole = tuple(slice(0, n) for n in result.shape)
    needed = result.nbytes + volume.nbytes * ((order == 3) + (not gpu.holds(volume)))
    if needed <= (room := gpu.room(needed)):
        boxes = [(whole, tuple(slice(0, n) for n in volume.shape))]
    else:
        boxes = list(_boxes(whole, volume.shape, index_map, order, room))

    def resample(target: Box, source: Box, values: Array) -> None:
        matrix = np.array(index_map, np.float64)
        matrix[:, 3] += matrix[:, :3] @ [s.start for s in target] - [s.start for s in source]
        transfers.store(result[target], gpu.resample(values, matrix, result[target].shape, order))

    with gpu.transfers() as transfers:
        transfers.overlap((partial(resample, box, read), volume[read]) for box, read in boxes)


def _boxes(
    target: Box, shape: tuple[int, ...], index_map: Floats, order: int, room: float
) -> Iterator[tuple[Box, Box]]:
    """Halve `target` until its parts fit, and yield each with the box that it reads."""
    corners = np.array(list(itertools.product(*((s.start, s.stop - 1) for s in target))))
    reached = corners @ index_map[:, :3].T + index_map[:, 3]
    low = np.clip(np.floor(reached.min(axis=0)) - _HALO[order], 0, np.subtract(shape, 1))
    high = np.clip(np.ceil(reached.max(axis=0)) + _HALO[order] + 1, low + 1, shape)
    sides = [s.stop - s.start for s in target]
    # Two boxes are on their way in each direction, and a spline needs its coefficients.
    needed = 4 * (2 * math.prod(sides) + (2 + (order == 3)) * np.prod(high - low))
    if needed <= room or max(sides) <= _LEAST_SIDE:
        yield target, tuple(slice(int(a), int(b)) for a, b in zip(low, high, strict=True))
        return
    axis = int(np.argmax(sides))
    start, stop = target[axis].start, target[axis].stop
    for half in (slice(start, (start + stop) // 2), slice((start + stop) // 2, stop)):
        part = (*target[:axis], half, *target[axis + 1 :])
        yield from _boxes(part, shape, index_map, order, room)
