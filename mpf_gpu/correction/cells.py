"""A scan's views as a few dozen cells a side, in which air is told from the part."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mpf_gpu.backends import Backend
from mpf_gpu.backends.chunks import small_slices
from mpf_gpu.core import Array

Mask = NDArray[np.bool_]
Values = NDArray[np.float32]

# A strip of air that is 4% of the detector's width then holds a whole cell.
_MOST_CELLS = 48
_MEDIAN_TO_DEVIATION = 1.4826


@dataclass(frozen=True)
class Cells:
    """A scan in cells.

    Attributes:
        values: Each cell's mean line integral, `[view, row, col]`.
        usable: Which of those can be trusted.
        noise: The deviation of a value in air.
        source: The (row, col) of the cell whose value each one holds: itself, or the nearest lit.
    """

    values: Values
    usable: Mask
    noise: float
    source: tuple[NDArray[np.intp], NDArray[np.intp]]


def cell_edges(pixels: int) -> NDArray[np.intp]:
    """Return the first pixel of each cell along one side, and the end of the last."""
    return np.linspace(0, pixels, min(_MOST_CELLS, math.ceil(pixels / 2)) + 1).astype(np.intp)


def cell_means(backend: Backend, images: Array) -> Values:
    """Return the mean of each cell of `[image, row, col]`, in NumPy. Masks give shares."""
    xp = backend.xp
    down, across = (cell_edges(n) for n in images.shape[1:])
    first_rows, first_cols = xp.asarray(down[:-1]), xp.asarray(across[:-1])
    sums = [
        xp.add.reduceat(
            xp.add.reduceat(backend.asarray(images[some]), first_cols, axis=2), first_rows, axis=1
        )
        for some in small_slices(backend, images.shape)
    ]
    pixels = np.outer(np.diff(down), np.diff(across)).astype(np.float32)
    return np.asarray(backend.to_host(xp.concatenate(sums)) / pixels)


def masked_median(values: Values, mask: Mask) -> Values:
    """Return each view's median over `mask`, and infinity where that is empty."""
    ordered = np.sort(np.where(mask, values, np.inf).reshape(len(values), -1), axis=1)
    count, views = mask.sum(axis=(1, 2)), np.arange(len(values))
    low, high = ordered[views, np.maximum(count - 1, 0) // 2], ordered[views, count // 2]
    return np.asarray((low + high) / 2, np.float32)


def cell_noise(values: Values, usable: Mask) -> float:
    """Return the deviation of the noise in the brightest cells, stripes included."""
    some = slice(None, None, len(values) // 32 + 1)
    values, usable = values[some], usable[some]
    noise = []
    for image, sound in ((values, usable), (values.swapaxes(1, 2), usable.swapaxes(1, 2))):
        sound = sound[..., 2:] & sound[..., 1:-1] & sound[..., :-2]
        left, middle, right = (image[..., k : image.shape[2] - 2 + k][sound] for k in range(3))
        if middle.size:
            sums = left + middle + right
            bends = (left + right - 2 * middle)[sums <= np.quantile(sums, 0.03)]
            noise.append(_MEDIAN_TO_DEVIATION * float(np.median(np.abs(bends))) / math.sqrt(6))
    # Across a narrow strip of air, the bend is that of the part's edge.
    return min(max(noise), 3 * min(noise)) if noise else 0.0
