"""The place, size, shape and kind of each indication."""

import math

import numpy as np
from scipy import spatial

from mpf_gpu.core import Array, Floats
from mpf_gpu.inspection.noise import CELL, LEAST_NOISE, undershoot
from mpf_gpu.inspection.part import METAL, Part
from mpf_gpu.inspection.regions import Regions, Voxels
from mpf_gpu.operators.filters import dilate

CLEAR = 0.5
"""An indication of more contrast than this is another material, and no variation of its own."""
# A crack is thinner than this fraction of its width.
_FLAT = 0.5
# A ball whose outline is this many σ of the blur wide shows nearly all of its contrast.
_RESOLVED, _LEAST_BLUR = 5.5, 0.7
_GAP_VOXELS = 1.5
# Streaks are strongest beside the metal, where a dark one and its bright flanks can cancel in all
# clean rays. Within so many voxels, they are taken to be so many times the volume's noise.
_STREAK_VOXELS, _STREAKS = 3, 4
# A streak is at least this many times as long as the smallest resolved ball.
_STREAK_LENGTH = 1.3
# With more regions than this, those far from a surface are measured to one voxel in each block.
_MANY, _FAR_VOXELS, _BLOCK = 5000, 16, 8
# An error in the blur leaves the rim of an edge at least this uneven, and in every pose alike.
_RIM, _BESIDE_RIM = 0.12, 0.03


def measure_regions(
    part: Part, regions: Regions, noise: Floats, gains: Floats, skin: Array
) -> dict[str, Array]:
    """Return columns of the defect list. Each region is `gains` times as strong as it looks.

    `noise` is the volume's around each. `skin` marks the voxels that the design's blur reaches.
    """
    core, voxel, contrast = regions.core, part.grid.voxel_mm, regions.contrast
    places = np.column_stack(np.unravel_index(core.at, part.grid.shape)).astype(np.float32)
    strength = np.abs(core.read(part.smooth) - regions.level[core.of]) + 1e-12
    centres = (
        np.column_stack([core.sum(strength * p) for p in places.T]) / core.sum(strength)[:, None]
    )
    offsets, size = places - centres[core.of].astype(np.float32), core.sum()
    thickness, width, length = _axes(core, offsets).T
    across = _enclosing_diameter(core, offsets)
    to_surface = _distance(core, places, centres, part.outside | part.cavities)
    to_metal = _distance(core, places, centres, part.inserts)

    resolved = _RESOLVED * max(part.blur, _LEAST_BLUR)
    dark, flat = contrast < 0, (thickness < _FLAT * width) & (width > resolved)
    faint = (np.abs(contrast) < CLEAR) & ((thickness > resolved) | (length > 2 * resolved))
    void, at_metal = dark & (regions.level >= METAL * part.matrix_mu), to_metal < _GAP_VOXELS
    kinds = {
        "void": void,
        "gap": dark & at_metal & ~(faint & (contrast > -CLEAR / 2)),
        "crack": dark & flat,
        "faint": faint,
        "pore": dark,
    }
    kind = np.select(list(kinds.values()), list(kinds), "inclusion")
    # Blur moves attenuation but loses none, so what is missing gives the volume of the air.
    missing = -gains * regions.whole.sum(regions.excess) / regions.level
    pore = np.isin(kind, ("pore", "void"))
    volume = np.where(dark & (kind != "faint") & (missing > 0), missing, size)
    volume = np.maximum(volume, (void | dark & at_metal) * size * np.abs(contrast))
    across = np.where(pore, across + _ball_diameter(volume) - _ball_diameter(size), across)
    ball_area = math.pi * _ball_diameter(np.where(kind == "crack", volume, size)) ** 2
    in_skin = (core.sum(core.read(skin)) > size / 2) & ~void
    # A gap that runs into the air around the part may be a clearance of the design.
    clearance = (kind == "gap") & (to_surface < part.skin + 1)
    rims = [clearance, in_skin | at_metal & ~void, to_surface < part.skin]
    rim = np.select(rims, [2 * _RIM, _RIM, _BESIDE_RIM])
    streaks = _STREAKS * noise * ((to_metal < _STREAK_VOXELS) & ~void)
    # Streaks are long, so they can't account for a clear spot that is hardly wider than the blur.
    depth = undershoot(part.smooth)[tuple(centres.astype(int).T // CELL)]
    depth *= (length > _STREAK_LENGTH * resolved) | (np.abs(contrast) < CLEAR)
    streaks = np.maximum.reduce([streaks, depth / regions.level, -1 - contrast])
    x, y, z = (part.grid.origin_mm + centres[:, ::-1] * voxel).T
    return {
        "kind": kind,
        "x_mm": x,
        "y_mm": y,
        "z_mm": z,
        "volume_mm3": volume * voxel**3,
        "diameter_mm": across * voxel,
        "sphericity": np.minimum(ball_area / _area(core, part.grid.shape), 1),
        "contrast": contrast,
        "noise": np.maximum(noise, np.where(in_skin, _RIM / 2, LEAST_NOISE)),
        "unevenness": np.maximum.reduce([np.minimum(regions.unevenness, _RIM), rim, streaks]),
        "to_surface_mm": to_surface * voxel,
        "to_metal_mm": np.where(void, 0, to_metal * voxel),
    }


def _ball_diameter(volume: Floats) -> Floats:
    return np.cbrt(6 / math.pi * volume)


def _axes(core: Voxels, offsets: Array) -> Floats:
    """Return the full axes, rising, of the ellipsoid with each region's second moments."""
    moments = np.zeros((core.count, 3, 3))
    for i, j in zip(*np.tril_indices(3), strict=True):
        moments[:, i, j] = core.sum(offsets[:, i] * offsets[:, j]) / core.sum() + (i == j) / 12
    return np.asarray(2 * np.sqrt(5 * np.linalg.eigvalsh(moments)), np.float64)


def _enclosing_diameter(core: Voxels, offsets: Array) -> Floats:
    """Return the narrower of the spheres around the centroid and around the box's middle."""
    middle = np.column_stack([core.max(o) - core.max(-o) for o in offsets.T]) / 2
    radii = [core.max((o * o).sum(axis=1)) for o in (offsets, offsets - middle[core.of])]
    # On average, the outermost voxels' centres lie a quarter of a voxel inside.
    return np.maximum(2 * np.sqrt(np.minimum(*radii)) + 0.5, _ball_diameter(core.sum()))


def _area(core: Voxels, shape: tuple[int, ...]) -> Floats:
    """Return each region's area. Its voxels' open faces have 3/2 of that, on average."""
    labels, shared = core.labels(shape).ravel(), np.zeros(core.count)
    for stride in (1, shape[2], shape[1] * shape[2]):
        shared += core.sum(labels.take(core.at + stride, mode="wrap") == core.of + 1)
    return np.maximum(6 * core.sum() - 2 * shared, 6) * 2 / 3


def _distance(core: Voxels, places: Array, centres: Floats, target: Array) -> Floats:
    """Return the clear distance from each region to a mask, in voxels."""
    border = np.argwhere(target & dilate(~target))
    if not len(border) or not core.count:
        return np.full(core.count, np.inf)
    tree = spatial.KDTree(border, balanced_tree=False, compact_nodes=False)
    distances, starts = np.empty(core.count), centres.copy()
    # The nearest point to a long crack's middle may not be the nearest to its end.
    for again in (np.ones(core.count, bool), core.sum() > 100):
        nearest, some = np.zeros_like(starts), again[core.of]
        nearest[again] = _nearest(tree, starts[again])
        voxels, own = core.where(some), places[some]
        squares = ((own - nearest[voxels.of]) ** 2).sum(axis=1)
        least = -voxels.max(-squares)
        distances[again], closest = np.sqrt(least[again]), squares == least[voxels.of]
        starts[voxels.of[closest]] = own[closest]
    return np.maximum(distances - 1, 0)


def _nearest(tree: spatial.KDTree, points: Floats) -> Floats:
    """Return the tree's nearest voxel to each point. A search from deep in a solid is slow."""
    reach = _FAR_VOXELS if len(points) > _MANY else np.inf
    distances, found = map(np.asarray, tree.query(points, eps=0.02, distance_upper_bound=reach))
    if (far := np.isinf(distances)).any():
        blocks = (tree.data // _BLOCK) @ (2.0**32, 2.0**16, 1)
        _, few = np.unique(blocks, return_index=True)
        found[far] = few[spatial.KDTree(tree.data[few]).query(points[far], eps=0.02)[1]]
    return np.asarray(tree.data[found], np.float64)
