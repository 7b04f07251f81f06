"""Recognise, in one scan, the holder on which the part stands or from which it hangs."""

import numpy as np

from mpf_gpu.backends import Backend
from mpf_gpu.core import Array
from mpf_gpu.operators.filters import dilate
from mpf_gpu.segmentation.hull import Hull
from mpf_gpu.segmentation.regions import joined_to, regions_of

# A solid piece of a holder, such as a rod, has under this share of the heaviest piece's mass.
_LIGHT = 0.1


def find_holder(backend: Backend, hull: Hull) -> Array:
    """Return the voxels that lie beyond the part along the axis, and run out of the field.

    Only light material may join them to the part. A solid stand that touches the part could be a
    piece of it, so only another pose can tell.
    """
    xp, material, well_seen = backend.xp, hull.material, hull.well_seen
    solid = hull.shaded & (hull.volume > hull.matrix_mu / 5)
    solid |= hull.faint & (hull.faint_volume > hull.matrix_mu / 10)
    pieces, edge = regions_of(backend, solid & well_seen), dilate(~well_seen)
    edge[0] = edge[-1] = True
    if not pieces.count:
        return xp.zeros_like(material)
    masses = pieces.sums(hull.volume)
    heavy = masses >= _LIGHT * masses.max()
    slices = np.flatnonzero(backend.to_host(pieces.mask(heavy).any(axis=(1, 2))))
    beside = xp.zeros_like(material)
    beside[max(slices[0] - 1, 0) : slices[-1] + 2] = True
    leaves = pieces.sums(edge) > 0
    kept = dilate(pieces.mask((pieces.sums(beside) > 0) | ~leaves))
    # What is smeared beyond the field's end belongs to the piece that leaves it there.
    kept |= joined_to(backend, material & edge, kept & solid)
    touching = joined_to(backend, material & ~beside & ~kept, dilate(beside | kept, 2))
    return joined_to(backend, touching, edge)
