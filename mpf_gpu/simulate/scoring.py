"""What a part truly holds on a grid, and how near a reconstruction comes to it."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from mpf_gpu.core import Array, Grid
from mpf_gpu.core.grid import axes_mm
from mpf_gpu.simulate.arrays import Floats, Mask, Singles, Window
from mpf_gpu.simulate.materials import mean_attenuation
from mpf_gpu.simulate.solids import Part, Solid


@dataclass(frozen=True, eq=False)
class Truth:
    """Volumes on `grid`, in the part's own frame.

    Attributes:
        attenuation: In 1/mm, as a scan at one energy sees it.
        host: The attenuation of all but the metal, in units of the matrix material's.
        metal: Each voxel's volume fraction of metal.
        body: Inside the outline of any body, cavities included.
    """

    grid: Grid
    attenuation: Singles
    host: Singles
    metal: Singles
    body: Mask
    pores: list[Solid]

    @property
    def region(self) -> Mask:
        """Return the voxels of `error`: the part, less two at its surface and round its metal."""
        near_metal = ndimage.binary_dilation(self.metal > 0, iterations=2)
        return np.asarray(ndimage.binary_erosion(self.body, iterations=2) & ~near_metal)


def truth(part: Part, grid: Grid) -> Truth:
    """Sample the part on `grid`, at eight points a voxel."""
    materials = {s.material: part.is_metal(s) for s in part.solids}
    eighths = {m: np.zeros(grid.shape, np.int8) for m in {*materials, "air"}}
    body = np.zeros(grid.shape, bool)
    for solid, parent in zip(part.solids, part.holders, strict=True):
        box, points = _voxels_near(solid, grid)
        corners = itertools.product((-grid.voxel_mm / 4, grid.voxel_mm / 4), repeat=3)
        inside = np.sum([solid.contains(points + np.array(c)) for c in corners], 0, dtype=np.int8)
        eighths[solid.material][box] += inside
        eighths[parent.material if parent else "air"][box] -= inside
        if parent is None:
            body[box] |= solid.contains(points)
    attenuation, host, metal = np.zeros((3, *grid.shape), np.float32)
    for material, is_metal in materials.items():
        fraction = eighths[material] / np.float32(8)
        attenuation += fraction * (mean_attenuation(material) * part.density)
        if is_metal:
            metal += fraction
        else:
            host += fraction * (mean_attenuation(material) / mean_attenuation(part.host))
    return Truth(grid, attenuation, host, metal, body, part.pores)


def score(truth: Truth, volume: Array) -> dict[str, float]:
    """Return four figures, of which `pores` and `metal` are NaN for a part that has none.

    error: RMS error over `truth.region` in % of the matrix attenuation, after the best gain.
    pores: Contrast of the faintest pore, as a share of its true contrast. Smoothing or filling
        in lowers `error` but loses pores, so the two are read together.
    metal: Dice overlap of the true metal with the voxels above half their insert's attenuation.
    host: The matrix attenuation in 1/mm.
    """
    if volume.shape != truth.grid.shape or not np.isfinite(volume).all():
        raise ValueError(f"Expected a finite volume of shape {truth.grid.shape}.")
    region = truth.region
    seen, host = volume[region].astype(float), truth.host[region].astype(float)
    gain = float(seen @ host / (host @ host))
    relative = volume / gain
    contrasts = [_contrast(p, relative, truth, region) for p in truth.pores]
    return {
        "error": 100 * float(np.sqrt(np.mean((seen / gain - host) ** 2))),
        "pores": min((c for c in contrasts if c is not None), default=math.nan),
        "metal": _metal_dice(relative, truth.metal),
        "host": gain,
    }


def _voxels_near(solid: Solid, grid: Grid) -> tuple[Window, Floats]:
    """Return a box of voxels that holds the solid, and their centres as (x, y, z)."""
    low = solid.corners_mm.min(axis=0)[::-1] - grid.voxel_mm
    high = solid.corners_mm.max(axis=0)[::-1] + grid.voxel_mm
    axes = axes_mm(grid)
    box = tuple(slice(*np.searchsorted(a, (low[i], high[i]))) for i, a in enumerate(axes))
    z, y, x = np.meshgrid(*(a[s] for a, s in zip(axes, box, strict=True)), indexing="ij")
    return box, np.stack([x, y, z], axis=-1)


def _contrast(pore: Solid, volume: Array, truth: Truth, region: Mask) -> float | None:
    """Return the pore's contrast over its true one; `None` if no voxel's centre is in it."""
    z, y, x = np.ix_(*axes_mm(truth.grid))
    px, py, pz = pore.centre_mm
    radius, voxel = pore.half_mm[0], truth.grid.voxel_mm
    distance = np.sqrt((x - px) ** 2 + (y - py) ** 2 + (z - pz) ** 2)
    # Where a pore touches metal, the voxels that they share say nothing about the pore.
    core = (distance <= radius) & (truth.metal == 0)
    rim = (distance > radius + voxel) & (distance <= radius + 3 * voxel) & region
    if not (core.any() and rim.any()):
        return None
    seen, true = (np.median(v[rim]) - v[core].mean() for v in (volume, truth.host))
    return float(seen / true)


def _metal_dice(volume: Array, metal: Singles) -> float:
    """Return the Dice overlap. `volume` is in units of the matrix, and metal is above 2."""
    true, found = metal >= 0.5, np.zeros(metal.shape, bool)
    labels, count = ndimage.label(true)
    for label in range(1, count + 1):
        insert = labels == label
        level = max((1 + np.median(volume[insert])) / 2, 2)
        found |= ndimage.binary_dilation(insert, iterations=4) & (volume > level)
    clear = (metal <= 0.25) | (metal >= 0.75)  # A half-filled voxel may fall either way.
    true, found = true & clear, found & clear
    return float(2 * (found & true).sum() / (found.sum() + true.sum())) if true.any() else math.nan
