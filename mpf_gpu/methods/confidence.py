"""Say how well clean rays cover each voxel, and warn where a defect could hide."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mpf_gpu.backends import Backend
from mpf_gpu.core import Array, warn
from mpf_gpu.core.grid import crop_grid
from mpf_gpu.fusion.coverage import cell_voxels, coverage
from mpf_gpu.methods.protocol import Problem
from mpf_gpu.operators.filters import Box, bounding_box, dilate

POOR = 0.5
"""Under this coverage, a pore may lose most of its contrast."""
_ENCLOSED = 0.3
_FEWEST_VOXELS = 27


def margin_voxels(problem: Problem) -> int:
    """Return the margin around metal in which no pose helps, and a warning would always sound."""
    return (3 * cell_voxels(problem.layout.common) + 1) // 2


def confidence_of(problem: Problem, metal: Array | None, weighted: bool = True) -> Array:
    """Return the coverage on the common grid. `metal` is each voxel's share of metal."""
    backend, layout = problem.backend, problem.layout
    scans = [scan if weighted else replace(scan, weights=None) for scan in problem.scans]
    if metal is None or (box := bounding_box(backend, metal > 0, 1)) is None:
        return coverage(backend, None, scans, layout.scan_grids)
    part = metal[box].copy(), crop_grid(layout.common, box)
    confidence = coverage(backend, part, scans, layout.scan_grids)
    confidence *= backend.xp.maximum(1 - 2 * metal, 0)
    return confidence


def cavities(problem: Problem, confidence: Array, metal: Array) -> list[tuple[Array, Box]]:
    """Return the largest places that metal all but encloses, each as a mask in a box."""
    backend, inserts, found = problem.backend, metal > 0.5, []
    margin = margin_voxels(problem)
    hidden = (confidence < _ENCLOSED) & problem.layout.support & ~dilate(inserts, margin)
    for region in _largest(backend, hidden, 3, 8 * _FEWEST_VOXELS):
        cavity = dilate(region, margin) & ~inserts
        if (box := bounding_box(backend, cavity, 1)) is not None:
            found.append((backend.asarray(cavity[box]), box))
    return found


def warn_if_poor(problem: Problem, confidence: Array, metal: Array, solid: Array) -> None:
    """Warn if some of `solid`, or a place that the metal encloses, is poorly covered."""
    backend, margin = problem.backend, margin_voxels(problem)
    close = dilate(metal > 0, margin)
    part = (
        solid | problem.layout.support & (confidence < _ENCLOSED) & dilate(close, margin)
    ) & ~close
    poor = part & (confidence < POOR)
    largest = next(_largest(backend, poor, 1, _FEWEST_VOXELS), None)
    if largest is None or (box := bounding_box(backend, largest)) is None:
        return
    region = crop_grid(problem.layout.common, box)
    place = ", ".join(f"{round(mm, 6):z.3g}" for mm in region.centre_mm)
    size = " x ".join(f"{n * region.voxel_mm:.3g}" for n in region.shape[::-1])
    percent = f"{100 * int(poor.sum()) / int(part.sum()):.2g}"
    warn(
        f"{float(percent):g}% of the part is poorly covered by rays that miss the metal "
        f"(confidence under {POOR}), so a defect there may be faint or filled in. The largest such "
        f"region is {size} mm, around (x, y, z) = ({place}) mm. See the confidence volume, and add "
        "a pose: mpf-gpu advise says which."
    )


def _largest(backend: Backend, mask: Array, count: int, fewest: int) -> Iterator[Array]:
    """Yield up to `count` connected regions of at least `fewest` voxels, largest first."""
    if int(mask.sum()) >= fewest:
        labels, _ = backend.ndimage.label(mask)
        sizes = np.bincount(backend.to_host(labels[mask]))
        yield from (labels == int(k) for k in np.argsort(-sizes)[:count] if sizes[k] >= fewest)
