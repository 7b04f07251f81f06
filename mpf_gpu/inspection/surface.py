"""The surface of a part, or of its metal, to a fraction of a voxel.

Marching cubes finds a closed surface at one grey value. That is right for one material only, so
each vertex then moves along its normal, to where a sharp edge would hold as much attenuation.
"""

import numpy as np
from scipy import integrate, ndimage, sparse

from mpf_gpu.backends.chunks import even_slices
from mpf_gpu.core import Array
from mpf_gpu.inspection.part import METAL, Part, label_regions

# Smaller islands are noise, or specks that defects.csv lists.
_FEWEST_VOXELS = 27
_SAMPLE_STEP = 0.25
_VERTICES_AT_ONCE = 1 << 16


def find_surface(part: Part, metal: bool) -> tuple[Array, Array]:
    """Return the vertices as (x, y, z) in mm, and the triangles, anticlockwise from outside."""
    from skimage.measure import marching_cubes

    level = METAL * part.matrix_mu if metal else part.air_below
    solid = part.inserts
    if not metal:
        labels, sizes = label_regions(part.smooth >= level)
        solid = (sizes >= _FEWEST_VOXELS)[labels]
        del labels
    if not solid.any():
        return np.empty((0, 3)), np.empty((0, 3), np.int64)
    # No vertex may fall on a voxel's centre, where several would be one. Air closes the box.
    height = np.clip(np.abs(part.smooth / np.float32(level) - 1), 0.02, 1)
    height[~solid] *= -1
    height = np.pad(height, 1, constant_values=-1)
    # Lewiner's tables, the default, now and then let four triangles share an edge.
    vertices, faces, _, _ = marching_cubes(height, 0.0, method="lorensen")
    del height
    vertices, faces = vertices.astype(np.float64) - 1, faces.astype(np.int64)
    neighbours = _neighbours(faces, len(vertices))
    inward = _normals(vertices, faces, neighbours)
    moves = np.concatenate(
        [
            _to_edge(part, vertices[some], inward[some])
            for some in even_slices(len(vertices), _VERTICES_AT_ONCE)
        ]
    )
    vertices += moves[:, None] * inward
    return part.grid.origin_mm + vertices[:, ::-1] * part.grid.voxel_mm, faces


def _neighbours(faces: Array, count: int) -> sparse.csr_array:
    starts, ends = faces.ravel(), np.roll(faces, 1, axis=1).ravel()
    return sparse.csr_array((np.ones(len(starts), np.float32), (starts, ends)), (count, count))


def _normals(vertices: Array, faces: Array, neighbours: sparse.csr_array) -> Array:
    """Return unit normals into the material, each averaged with its neighbours'."""
    first, second, third = (vertices[corner] for corner in faces.T)
    areas = np.repeat(np.cross(second - first, third - first), 3, axis=0)
    normals = np.column_stack([np.bincount(faces.ravel(), a, len(vertices)) for a in areas.T])
    normals += neighbours @ normals
    return np.asarray(normals / (np.linalg.norm(normals, axis=1, keepdims=True) + 1e-30))


def _to_edge(part: Part, vertices: Array, inward: Array) -> Array:
    """Return how far inwards each vertex must move, in voxels."""
    steps = round((part.skin + 1) / _SAMPLE_STEP)
    depths = np.arange(-steps, steps + 1) * _SAMPLE_STEP
    points = vertices.T[..., None] + inward.T[..., None] * depths
    profiles = ndimage.map_coordinates(part.smooth, points, order=1, mode="grid-constant")
    # Each side ends where the edge has levelled off, or another edge would be taken in.
    rises, rows = np.diff(profiles), np.arange(len(vertices))
    first, last = (
        steps - _edge_length(rises[:, steps - 1 :: -1]),
        steps + _edge_length(rises[:, steps:]),
    )
    low, high = profiles[rows, first], profiles[rows, last]
    # Blur loses no attenuation, so the area under an edge places it, wherever the voxels lie.
    areas = integrate.cumulative_trapezoid(profiles - low[:, None], dx=_SAMPLE_STEP, initial=0)
    filled = (areas[rows, last] - areas[rows, first]) / np.maximum(high - low, 1e-30)
    return np.where(high > low, depths[last] - np.clip(filled, 0, depths[last] - depths[first]), 0)


def _edge_length(rises: Array) -> Array:
    """Return after how many samples each profile has all but stopped rising."""
    ended = rises <= 0.1 * np.maximum.accumulate(rises, axis=1)
    return np.where(ended.any(axis=1), ended.argmax(axis=1), rises.shape[1])
