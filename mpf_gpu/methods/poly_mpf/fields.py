"""Volumes that know their grid and where they may be other than zero."""

from dataclasses import dataclass

import numpy as np

from mpf_gpu.backends import Backend
from mpf_gpu.core import Array, Grid, InputError, Pose
from mpf_gpu.core.grid import coarsen, crop_grid
from mpf_gpu.fusion.scan_grid import ScanGrid, grid_around
from mpf_gpu.operators.filters import (
    binomial_blur,
    blur,
    bounding_box,
    dilate,
    erode,
    transform_mask,
)
from mpf_gpu.segmentation.levels import matrix_attenuation, solid_attenuation


@dataclass(frozen=True, eq=False)
class Region:
    """The voxels of `grid` that the boolean volume `mask` marks."""

    grid: Grid
    mask: Array


@dataclass(frozen=True, eq=False)
class Field:
    """Attenuation in 1/mm on `grid`."""

    grid: Grid
    values: Array

    def on(self, backend: Backend, grid: Grid, order: int = 3) -> Array:
        """Return the values on another grid of the same frame, as a new array."""
        return ScanGrid(Pose(), self.grid, grid).to_scan(backend, self.values, order)


# The main material is what lies this near to its level. Its trend is taken over this many cells.
_EVEN_WITHIN, _EVEN_CELLS = 0.25, 16

# The trend is more than taken out, as the misses at the surface pull the fit the other way.
_EVEN_GAIN = 2.0

LOW, HIGH = "low", "high"
Estimate = dict[str, Field]
"""By name, the channels in the common frame and each scan's exterior in its own. Only `LOW` is
always there."""


def exterior_name(scan: int) -> str:
    """Return the name, in an `Estimate`, of what a scan's rays cross outside the part."""
    return f"exterior{scan}"


def tight(backend: Backend, grid: Grid, mask: Array, margin: int = 0) -> Region | None:
    """Return the region on the smallest box that holds it; `None` if it is empty."""
    box = bounding_box(backend, mask, margin)
    return None if box is None else Region(crop_grid(grid, box), mask[box].copy())


def coarse_region(backend: Backend, region: Region, voxel_mm: float) -> Region:
    """Return a region of other voxels that covers this one."""
    if voxel_mm == region.grid.voxel_mm:
        return region
    factor = voxel_mm / region.grid.voxel_mm
    grid, mask = coarsen(region.grid, factor), dilate(region.mask, int(factor / 2), corners=True)
    return Region(grid, transform_mask(backend, mask, Pose(), region.grid, grid) > 0.1)


def in_scan(backend: Backend, region: Region, pose: Pose) -> ScanGrid:
    """Return the box in a scan's frame that holds a region of the common frame."""
    if pose == Pose():
        return ScanGrid(pose, region.grid, region.grid, region.mask)
    around = grid_around(pose, region.grid)
    mask = transform_mask(backend, region.mask, pose, region.grid, around) > 0.02
    moved = tight(backend, around, mask) or Region(around, mask)
    return ScanGrid(pose, region.grid, moved.grid, moved.mask)


@dataclass(frozen=True, eq=False)
class Split:
    """An estimate's channels on one level, with the metal's region drawn afresh.

    Attributes:
        regions: Where each of the `channels` may be other than zero.
        shared: The metal's region, on the part's grid.
        matrix_mu: The attenuation of the main material.
        width_mm: The side of a cube that holds all of the material.
    """

    channels: Estimate
    regions: dict[str, Region]
    shared: Array
    matrix_mu: float
    width_mm: float


def split(
    backend: Backend, estimate: Estimate, part: Region, metal_above: float, metal_depth: float
) -> Split:
    """Put an estimate on the part's grid, and divide it between the channels."""
    xp, grid = backend.xp, part.grid
    low = total = xp.maximum(estimate[LOW].on(backend, grid), 0) * part.mask
    finer = estimate[LOW].grid.voxel_mm > 1.5 * grid.voxel_mm
    if HIGH in estimate:
        total = low + _metal_on(backend, estimate[HIGH], part, finer)
    level = matrix_attenuation(backend, total, grid.voxel_mm)
    if level <= 0:
        raise InputError(
            "The scans show no material on the grid. Check the grid's centre and size, and that "
            "the projections are line integrals."
        )
    level = solid_attenuation(backend, total, level)
    width = max(int((total > level / 2).sum()), 1) ** (1 / 3) * grid.voxel_mm
    least = max(metal_above * level, metal_depth / width)
    shared = dilate(total > least, corners=True) & part.mask
    if (metal := tight(backend, grid, shared, 1)) is None:
        return Split({LOW: Field(grid, total)}, {LOW: part}, shared, level, width)
    # The matrix goes on under the metal, so that a dark rim can't hide beside the metal's edge.
    most = level if finer or HIGH not in estimate else least
    low = xp.where(shared, xp.minimum(low, np.float32(most)), total)
    high = Field(metal.grid, Field(grid, total - low).on(backend, metal.grid) * metal.mask)
    channels = {LOW: Field(grid, low), HIGH: high}
    return Split(channels, {LOW: part, HIGH: metal}, shared, level, width)


def _metal_on(backend: Backend, high: Field, part: Region, sharpen: bool) -> Array:
    values = backend.xp.maximum(high.on(backend, part.grid), 0) * part.mask
    if not sharpen or (box := bounding_box(backend, values > 0, 2)) is None:
        return values
    # Metal has sharp edges, and rays that graze them weigh too little to find that out quickly.
    soft = values[box]
    top = dilate(soft, 2, corners=True)
    share = soft / backend.xp.maximum(top, 1e-20)
    sharp = top * share**2 / (share**2 + (1 - share) ** 2)
    small = 1e-6 * float(top.max())
    values[box] = sharp * (binomial_blur(soft, 4) + small) / (binomial_blur(sharp, 4) + small)
    return values


class Evenness:
    """Takes the slow changes of level out of a volume's main material.

    A part of one material explains its scans as well with cupping as with a hardened beam. Only the
    evenness of that material tells the two apart, so the scanner is fitted to an evened volume.
    """

    def __init__(self, backend: Backend, parts: Split) -> None:
        low, self._backend = parts.channels[LOW], backend
        self._step = max(sorted(low.grid.shape)[1] // _EVEN_CELLS, 1)
        inside = erode(abs(low.values - parts.matrix_mu) < _EVEN_WITHIN * parts.matrix_mu)
        self._weights = backend.asarray(self._cells(inside & ~parts.shared))
        self._around = blur(self._weights, 2) + 0.01

    def apply(self, volume: Array) -> None:
        """Even out `volume` in place."""
        if not (count := float(self._weights.sum())):
            return
        values = self._cells(volume) * self._weights
        excess = values / max(float(values.sum()) / count, 1e-30) - self._weights
        trend = self._backend.xp.pad(
            _EVEN_GAIN * blur(excess, 2) / self._around, (0, 1), mode="edge"
        )
        trend = self._backend.xp.clip(trend, -_EVEN_WITHIN, _EVEN_WITHIN)
        to_cells = np.eye(3, 4) / self._step
        volume /= 1 + self._backend.resample(trend, to_cells, volume.shape, 1)

    def _cells(self, volume: Array) -> Array:
        return volume[:: self._step, :: self._step, :: self._step]
