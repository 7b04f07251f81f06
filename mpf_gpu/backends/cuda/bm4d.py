"""BM4D on a GPU, swept along z so that sums are held for one slab at a time."""

import cupy
import numpy as np

from mpf_gpu.backends.bm4d import GROUP, SIDE, STEP, both_stages, reference_blocks
from mpf_gpu.backends.cuda.launch import blocks_for, launch, launch_tiles
from mpf_gpu.backends.cuda.memory import free_bytes
from mpf_gpu.core import Array

# Enough to fill any GPU. The sums take 12 bytes a voxel.
SLAB_VOXELS = 2**24
_FREE_BYTES_A_VOXEL = 100
_MOST_LAYERS = 1024
# `kAcross` and `kDown` in bm4d_match.cu.
_MATCH_BLOCK = (32, 8)


def bm4d(
    volume: Array, sigma: float, search: int, matches: Array | None, keep_matches: bool
) -> tuple[Array, Array | None]:
    """See `Backend.bm4d`."""
    return both_stages(cupy, _stage, volume, sigma, search, matches, keep_matches)


def _stage(
    noisy: Array,
    pilot: Array | None,
    out: Array,
    sigma: float,
    search: int,
    known: Array | None,
    found: Array | None,
) -> None:
    nz, ny, nx = noisy.shape
    layers, rows, columns = map(reference_blocks, noisy.shape)
    voxels = max(min(SLAB_VOXELS, free_bytes() // _FREE_BYTES_A_VOXEL), 1)
    batch = min(blocks_for(voxels, STEP * ny * nx), layers, _MOST_LAYERS)
    # A block's weight is noted at its corner, which may lie in a plane that is already finished.
    lead = SIDE - 1
    depth = lead + min((batch - 1) * STEP + SIDE + 2 * search, nz)
    sums = [cupy.zeros((depth, ny, nx), dtype) for dtype in (np.uint64, np.uint32)]
    match_grid = (blocks_for(columns, _MATCH_BLOCK[0]), blocks_for(rows, _MATCH_BLOCK[1]))

    done = 0
    for first in range(0, layers, batch):
        end = min(first + batch, layers)
        shape = (end - first, rows, columns, GROUP)
        groups = cupy.empty(shape, np.uint16) if found is None else found[first:end]
        given = None if known is None else known[first:end]
        slab = (noisy, pilot, nz, ny, nx, sigma, search, first, rows, columns)
        grid = (*match_grid, end - first)
        launch("bm4d_match.cu:bm4d_match", grid, _MATCH_BLOCK, *slab, given, groups)
        grid_of_groups = (groups.size // GROUP,)
        kernel = "bm4d_filter.cu:bm4d_filter"
        launch(kernel, grid_of_groups, (SIDE**3,), *slab, groups, done - lead, *sums)

        # No later layer reads or writes these planes, so `out` may be the pilot.
        stop = nz if end == layers else max(min(end * STEP, nz - SIDE) - search, 0)
        if stop > done:
            arguments = (noisy[done:stop], ny, nx, sigma, *sums, out[done:stop])
            launch_tiles("bm4d_filter.cu:bm4d_finish", (stop - done, ny, nx), *arguments)
        if end < layers:
            for array in sums:
                _drop_planes(array, stop - done)
        done = stop


def _drop_planes(sums: Array, count: int) -> None:
    rest = sums[count:].copy()
    sums.fill(0)
    sums[: len(rest)] = rest
