"""Copies of a volume that are small enough for a page, read from it one slice at a time."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mpf_gpu.core import Array, Grid

Encode = Callable[[Array], Array]

# The most voxels along each axis that one sample averages. It bounds what is read of a huge volume.
_WIDEST_MEAN = 3
_SLICE_PIXELS = 520 * 520


@dataclass(frozen=True, eq=False)
class Stack:
    """Evenly spaced samples `[z, y, x]`. `first_mm` and `step_mm` are in that order too."""

    samples: Array
    first_mm: tuple[float, ...]
    step_mm: tuple[float, ...]


def coarse_stack(
    volume: Array, grid: Grid, most: int, encode: Encode = np.asarray, widest: int = _WIDEST_MEAN
) -> Stack:
    """Return the whole volume in at most `most` samples, each a mean of up to `widest`³ voxels."""
    step = 1
    while math.prod(max(n // step, 1) for n in grid.shape) > most:
        step += 1
    return _sampled(volume, grid, [step] * 3, encode, widest)


def sharp_stacks(volume: Array, grid: Grid, most: int, encode: Encode) -> list[Stack]:
    """Return the volume if it has at most `most` voxels; else sharp slices across each axis.

    An inspector is better served by some sharp slices than by all of them blurred.
    """
    if grid.size <= most:
        return [coarse_stack(volume, grid, most, encode)]
    stacks = []
    for axis, count in enumerate(grid.shape):
        pixels = grid.size // count
        steps = [math.ceil(math.sqrt(pixels / _SLICE_PIXELS))] * 3
        slices = max(most * steps[0] ** 2 // (2 * pixels), 1)
        steps[axis] = max(math.ceil(count / slices), steps[axis])
        stacks.append(_sampled(volume, grid, steps, encode, _WIDEST_MEAN))
    return stacks


def slices_through(
    volume: Array, grid: Grid, point_mm: tuple[float, ...], side: int, encode: Encode
) -> list[Stack]:
    """Return a slice across each axis through an (x, y, z), up to `side` voxels wide."""
    shape, first_mm = np.array(grid.shape), grid.origin_mm[::-1]
    middle = np.rint((point_mm[::-1] - first_mm) / grid.voxel_mm).astype(int)
    stacks = []
    for counts in np.where(np.eye(3), 1, np.minimum(side, shape)):
        starts = np.clip(middle - counts // 2, 0, shape - counts)
        samples = encode(volume[tuple(map(slice, starts, starts + counts))])
        corner_mm = tuple((first_mm + starts * grid.voxel_mm).tolist())
        stacks.append(Stack(samples, corner_mm, (grid.voxel_mm,) * 3))
    return stacks


def _sampled(volume: Array, grid: Grid, wanted: list[int], encode: Encode, widest: int) -> Stack:
    shape = np.array(grid.shape)
    steps = np.minimum(wanted, shape)
    widths = np.minimum(min(*wanted, widest), steps)
    counts = shape // steps
    starts = (shape - (counts - 1) * steps - widths) // 2

    def mean_at(k: int) -> Array:
        total = np.zeros(counts[1:], np.float32)
        for z, y, x in starts + np.array(list(np.ndindex(*widths))):
            total += volume[z + k * steps[0], y :: steps[1], x :: steps[2]][
                : counts[1], : counts[2]
            ]
        return total / np.float32(widths.prod())

    first_mm = grid.origin_mm[::-1] + (starts + (widths - 1) / 2) * grid.voxel_mm
    return Stack(
        np.stack([encode(mean_at(k)) for k in range(counts[0])]),
        tuple(first_mm.tolist()),
        tuple((steps * grid.voxel_mm).tolist()),
    )
