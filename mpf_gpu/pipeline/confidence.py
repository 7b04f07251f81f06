"""Say how well clean rays cover each voxel, and warn where a defect could hide."""

import numpy as np

from mpf_gpu.errors import warn
from mpf_gpu.estimate.metal import Metal
from mpf_gpu.fusion.coverage import coverage
from mpf_gpu.geometry import Array
from mpf_gpu.geometry.grid import cropped
from mpf_gpu.operators.masks import bounds, grown
from mpf_gpu.pipeline.first_look import Problem

POOR = 0.5
"""Under this coverage, a pore may lose most of its contrast."""
# So close to metal no pose helps, and a warning would always sound.
_SKIN_VOXELS = 3
_FEWEST_VOXELS = 27


def confidence_of(problem: Problem, host_image: Array, metal: Metal | None, host: float) -> Array:
    """The coverage on the common grid, which is 0 in the metal."""
    backend, layout = problem.backend, problem.layout
    geometries = [scan.geometry for scan in problem.scans]
    if metal is None:
        return coverage(backend, None, geometries, layout.frames)
    box = bounds(backend, metal.share > 0, 1)
    part = None if box is None else (metal.share[box].copy(), cropped(layout.common, box))
    confidence = coverage(backend, part, geometries, layout.frames)
    confidence *= 1 - metal.share
    material = (host_image > host / 2) & ~grown(metal.share > 0, _SKIN_VOXELS)
    _warn_of(problem, material & (confidence < POOR), int(material.sum()))
    return confidence


def _warn_of(problem: Problem, poor: Array, voxels: int) -> None:
    backend, count = problem.backend, int(poor.sum())
    if count < _FEWEST_VOXELS:
        return
    labels, _ = backend.ndimage.label(poor)
    largest = int(np.bincount(backend.to_host(labels[poor])).argmax())
    if (box := bounds(backend, labels == largest)) is None:
        return
    region = cropped(problem.layout.common, box)
    place = ", ".join(f"{mm:z.3g}" for mm in region.centre_mm)
    size = " x ".join(f"{n * region.voxel_mm:.3g}" for n in region.shape[::-1])
    warn(
        f"{100 * count / voxels:.2g}% of the part is poorly covered by rays that miss the metal "
        f"(confidence under {POOR}), so a defect there may be faint or filled in. The largest such "
        f"region is {size} mm, around (x, y, z) = ({place}) mm. See the confidence volume, and add "
        "a pose: mpf-gpu advise says which."
    )
