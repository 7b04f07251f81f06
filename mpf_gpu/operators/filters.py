"""Boolean volumes. Shifted copies are many times quicker here than `ndimage`."""

from functools import partial

import numpy as np

from mpf_gpu.backends import Backend
from mpf_gpu.core import Array, Grid, Pose
from mpf_gpu.operators.resample import transform_volume

Box = tuple[slice, slice, slice]


def dilate(mask: Array, voxels: int = 1, *, corners: bool = False) -> Array:
    """Dilate a mask through faces, or with `corners` as a cube. Numbers give a local maximum."""
    for _ in range(voxels):
        before, mask = mask, mask.copy()
        for axis in range(mask.ndim):
            source, ahead = (
                a.swapaxes(0, axis) for a in (mask.copy() if corners else before, mask)
            )
            np.maximum(ahead[1:], source[:-1], out=ahead[1:])
            np.maximum(ahead[:-1], source[1:], out=ahead[:-1])
    return mask


def erode(mask: Array, voxels: int = 1) -> Array:
    """Erode a mask."""
    return ~dilate(~mask, voxels)


def bounding_box(backend: Backend, mask: Array, margin: int = 0) -> Box | None:
    """Return the smallest box that holds the mask and a margin; `None` if the mask is empty."""
    box = []
    for others in ((1, 2), (0, 2), (0, 1)):
        filled = backend.to_host(mask.any(axis=others))
        if not (at := np.flatnonzero(filled)).size:
            return None
        box.append(slice(max(int(at[0]) - margin, 0), min(int(at[-1]) + 1 + margin, len(filled))))
    return box[0], box[1], box[2]


def transform_mask(backend: Backend, mask: Array, pose: Pose, grid: Grid, out_grid: Grid) -> Array:
    """Return the fraction of each voxel of `out_grid` that lies in the transformed mask."""
    return transform_volume(backend, backend.asarray(mask), pose, grid, out_grid, 1)


def blur(
    array: Array, passes: int = 1, axes: tuple[int, ...] = (0, 1, 2), middle: float = 1
) -> Array:
    """Convolve with (1, `middle`, 1), normalised, along `axes`, `passes` times. Edges repeat."""
    for axis in axes * passes:
        source = array.swapaxes(0, axis)
        array = array.copy() if middle == 1 else array * np.float32(middle)
        total = array.swapaxes(0, axis)
        total[1:] += source[:-1]
        total[:-1] += source[1:]
        total[0] += source[0]
        total[-1] += source[-1]
    array *= (2.0 + middle) ** -(len(axes) * passes)
    return array


binomial_blur = partial(blur, middle=2)
"""Each pass adds half a voxel² of variance along each axis."""


def halve(volume: Array) -> Array:
    """Return the mean of each 2 x 2 x 2 voxels. A last odd plane is dropped."""
    z, y, x = (n // 2 * 2 for n in volume.shape)
    volume = volume[0:z:2] + volume[1:z:2]
    volume = volume[:, 0:y:2] + volume[:, 1:y:2]
    return (volume[:, :, 0:x:2] + volume[:, :, 1:x:2]) / 8
