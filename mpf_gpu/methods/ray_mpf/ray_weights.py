"""The weight of a ray that met metal, once it has been corrected."""

from mpf_gpu.core import Array


def ray_weight(path: Array, slope: Array, unit: float) -> Array:
    """Return the variance of a clean ray over that of the corrected one, from 0 to 1.

    `path` is the metal's line integral, `slope` its change from pixel to pixel, and `unit` the
    deviation of a clean ray. A correction is off by a small share of the path, but by a large share
    of the slope, since an outline is only known to a part of a voxel. So a ray that crosses a thin
    wall squarely still serves, and one that grazes an insert does not.
    """
    return 1 / (1 + (slope * (0.27 / unit)) ** 2 + (path * (0.04 / unit)) ** 2)
