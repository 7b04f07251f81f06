"""The distortion image and its softmax. See `Backend` for each."""

from collections.abc import Sequence

import cupy
import numpy as np

from mpf_gpu.backends.cuda.launch import launch_tiles
from mpf_gpu.backends.cuda.projector import view_batches
from mpf_gpu.core import Array, Floats, Geometry, Grid
from mpf_gpu.core.geometry import view_vectors


def distortion(geometry: Geometry, grid: Grid, metal: Array, solid: Array, epsilon: float) -> Array:
    """AᵀA `metal` / (AᵀA `solid` + `epsilon`), a batch of views at a time."""
    outward, inward = (cupy.asarray(table, np.float32) for table in _view_tables(geometry, grid))
    # Path lengths in mm, the rays' obliquity, and the transpose's voxel³ / pixel².
    source, first, col_step, row_step = view_vectors(geometry)
    pyramids = np.abs(np.vecdot(first - source, np.cross(col_step, row_step)))
    scale = grid.voxel_mm**5 / float(np.median(pyramids))
    batches, detector = view_batches(geometry), geometry.detector_shape
    image = cupy.empty(grid.shape, np.float32)
    carried = cupy.empty_like(image) if len(batches) > 1 else None
    for views in batches:
        shape = (views.stop - views.start, *detector)
        rays = cupy.empty((*shape, 2), np.float32)
        masks, ends = (metal, solid, *grid.shape), (views == batches[0], views == batches[-1])
        launch_tiles(
            "distortion.cu:project_masks", shape, *masks, outward[views], scale, rays, *detector
        )
        launch_tiles(
            "distortion.cu:back_project_ratio",
            grid.shape,
            *(rays, *shape, inward[views], *ends, epsilon, carried, image, *grid.shape[1:]),
        )
        del rays
    return image


def softmax_weights(
    distortions: Sequence[Array],
    index_maps: Sequence[Floats],
    shape: tuple[int, int, int],
    alpha: float,
) -> Array:
    """The softmax over poses of -`alpha` times each moved distortion."""
    # The kernel gets bare addresses, which `launch` cannot check.
    images = [cupy.ascontiguousarray(cupy.asarray(image, np.float32)) for image in distortions]
    addresses = cupy.asarray(np.array([image.data.ptr for image in images], np.uint64))
    shapes = cupy.asarray(np.array([image.shape for image in images], np.int32))
    maps = cupy.asarray(np.array(index_maps, np.float64, order="C").reshape(len(images), 12))
    weights = cupy.empty((len(images), *shape), np.float32)
    arguments = (addresses, shapes, maps, len(images), alpha, weights, *shape[1:])
    launch_tiles("softmax.cu:softmax_weights", shape, *arguments)
    return weights


def _view_tables(geometry: Geometry, grid: Grid) -> tuple[Floats, Floats]:
    """Twelve numbers a view for each of the two kernels, with voxel indices as coordinates."""
    source, first, col_step, row_step = (v / grid.voxel_mm for v in view_vectors(geometry))
    ahead, source = first - source, source - grid.origin_mm / grid.voxel_mm
    # A point is source + w (col col_step + row row_step + ahead).
    inverse = np.linalg.inv(np.stack([col_step, row_step, ahead], axis=2))
    matrices = np.concatenate([inverse, -inverse @ source[..., None]], axis=2)
    return np.hstack([source, ahead, col_step, row_step]), matrices.reshape(-1, 12)
