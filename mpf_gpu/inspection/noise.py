"""The noise of a volume, cell by cell. A material's own grain counts as noise."""

import numpy as np
from scipy import ndimage

from mpf_gpu.core import Array, Grid

CELL = 4
"""The side of a cell, in voxels."""
LEAST_NOISE = 0.01
"""A denoised volume may be perfectly flat, but thresholds reckon with this much."""
# The median of the differences between two normal values, in their standard deviations.
_MEDIAN_DIFFERENCE = 0.954
_FEWEST_DIFFERENCES = 24
_STREAK_CELLS = 6


def cell_grid(grid: Grid) -> Grid:
    """Return the cells that cover a grid, from its first voxel on."""
    shape = -(-np.array(grid.shape) // CELL)
    centre = grid.origin_mm + (CELL * shape[::-1] - 1) / 2 * grid.voxel_mm
    return Grid(shape, CELL * grid.voxel_mm, centre)


def cell_sums(volume: Array) -> Array:
    """Return the sum over each cell."""
    for axis, size in enumerate(volume.shape):
        volume = np.add.reduceat(volume, np.arange(0, size, CELL), axis, np.float32)
    return volume


def undershoot(volume: Array) -> Array:
    """Return how far under zero the cells around each cell reach.

    Nothing attenuates less than air, so that is the depth of the streaks there.
    """
    means = cell_sums(volume) / CELL**3
    return ndimage.maximum_filter(np.maximum(-means, 0), 2 * _STREAK_CELLS + 1)


def local_noise(smooth: Array, sound: Array) -> Array:
    """Return each cell's standard deviation over its attenuation, from the voxels of `sound`.

    Voxels four apart are compared, since blur and denoising make neighbours alike.
    """
    values = np.where(sound[::2, ::2, ::2], smooth[::2, ::2, ::2], np.float32("nan"))
    blocks = -(-np.array(values.shape) // 4)
    ends = zip(blocks, values.shape, strict=True)
    values = np.pad(values, [(0, 4 * count + 2 - n) for count, n in ends], constant_values=np.nan)
    here, differences = values[:-2, :-2, :-2], []
    for there in (values[2:, :-2, :-2], values[:-2, 2:, :-2], values[:-2, :-2, 2:]):
        change = (2 * np.abs(there - here) / (there + here)).reshape(
            blocks[0], 4, -1, 4, blocks[2], 4
        )
        differences.append(change.transpose(0, 2, 4, 1, 3, 5).reshape(*blocks, -1))
    ranked = np.sort(np.concatenate(differences, axis=-1))
    counts = np.isfinite(ranked).sum(axis=-1)
    noise = np.take_along_axis(ranked, counts[..., None] // 2, -1)[..., 0] / _MEDIAN_DIFFERENCE
    known = counts >= _FEWEST_DIFFERENCES
    noise[~known] = np.median(noise[known]) if known.any() else 0
    # A defect may fill one block, and must not raise its own threshold.
    noise = ndimage.median_filter(noise, 3)
    return noise[np.ix_(*(np.arange(-(-n // CELL)) * CELL // 8 for n in smooth.shape))]
