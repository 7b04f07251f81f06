"""BM4D in slabs that can be denoised apart, with the same bits as the whole volume."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from mpf_gpu.backends.bm4d import SIDE, STEP, TILE, reference_blocks
from mpf_gpu.core import Array


def bm4d_slabs(depth: int, planes: int, search: int) -> Iterator[tuple[slice, slice]]:
    """Cut `depth` planes into slabs that can be denoised apart, to the same bits as the whole.

    Yields the planes to read, and those of that slab's result to keep, which tile the volume.
    About `planes` are kept of each; each reads a halo of 10 to 48 more on either side.
    """
    # In each stage, a voxel's groups reach this far.
    halo = 2 * (2 * search + SIDE - 1)
    planes = max(planes // TILE, 1) * TILE
    for start in range(0, depth, planes):
        first = max(start - halo, 0) // TILE * TILE
        stop = min(start + planes, depth)
        yield slice(first, min(stop + halo, depth)), slice(start - first, stop - first)


Denoised = tuple[Array, Array | None]


Slab = tuple[Array, float, int, Array | None, bool]
"""The arguments of `Backend.bm4d`."""


def bm4d_in_slabs(
    xp: Any, denoise_each: Callable[[Iterator[Slab]], Iterable[Denoised]], planes: int, whole: Slab
) -> Denoised:
    """`Backend.bm4d` of the `whole`, to the bit, from slabs that keep about `planes` each."""
    volume, sigma, search, matches, keep_matches = whole
    cuts = list(bm4d_slabs(len(volume), planes, search))
    slabs = (
        (
            volume[read],
            sigma,
            search,
            _slab_matches(matches, read, len(volume), search),
            keep_matches,
        )
        for read, _ in cuts
    )
    result, found = xp.empty_like(volume), None
    for (read, keep), (slab, groups) in zip(cuts, denoise_each(slabs), strict=True):
        result[read][keep] = slab[keep]
        if groups is not None:
            if found is None:
                layers = reference_blocks(max(len(volume), SIDE))
                found = xp.zeros((layers, *groups.shape[1:]), groups.dtype)
            # The next slab writes over the layers of this one's upper halo.
            own = groups[keep.start // STEP :]
            found[(read.start + keep.start) // STEP :][: len(own)] = own
    return result, found


def _slab_matches(matches: Array | None, read: slice, depth: int, search: int) -> Array | None:
    """A slab's share of the matches, less those that may point beyond a cut."""
    if matches is None:
        return None
    planes = read.stop - read.start
    own = matches[read.start // STEP :][: reference_blocks(max(planes, SIDE))].copy()
    if read.start > 0:
        own[: math.ceil(search / STEP)] = 0
    if read.stop < depth:
        own[(planes - SIDE - search) // STEP + 1 :] = 0
    return own
