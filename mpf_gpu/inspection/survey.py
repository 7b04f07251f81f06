"""Every indication that a threshold could list, with its evidence. A result keeps this."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpf_gpu.backends import Backend
from mpf_gpu.core import Array, Grid, Pose, Progress, Scan, silent
from mpf_gpu.fusion.coverage import coverage
from mpf_gpu.fusion.scan_grid import scan_grids_around
from mpf_gpu.inspection.evidence import weigh_evidence
from mpf_gpu.inspection.measure import CLEAR, measure_regions
from mpf_gpu.inspection.noise import CELL, LEAST_NOISE, cell_grid, cell_sums, local_noise
from mpf_gpu.inspection.part import Part, segment_part
from mpf_gpu.inspection.regions import Regions, find_regions

LEAST_SIGNIFICANCE = 3.0
"""Faint indications that stand less far out of the volume's noise are not kept."""
MEASURES = (
    *("x_mm", "y_mm", "z_mm", "volume_mm3", "diameter_mm", "sphericity", "contrast"),
    *("to_surface_mm", "to_metal_mm", "confidence"),
)
NOISES = ("noise", "unevenness")
MAPS = ("interior", "noise", "ray_noise")
_STAGE = "Checking for defects"
_USUAL_SHRINKAGE = 0.15


@dataclass(frozen=True, eq=False)
class Survey:
    """All arrays are in NumPy.

    Attributes:
        columns: "kind", the `MEASURES`, and the volume's `NOISES` over its attenuation: that
            of the neighbourhood, and that of the indication's shell.
        amplitudes, errors: `[indication, pose]`, as `Evidence` has them.
        cells: The grid of `maps`.
        maps: In each cell: the "interior" voxels that were searched for pores, their "noise", and
            the "ray_noise": the volume in mm³ of a pore that the rays would show by one error.
        facts: "part_mm3", "blur_mm", "skin_mm", "largest_pore_mm" and "largest_inclusion_mm".
    """

    columns: dict[str, Array]
    amplitudes: Array
    errors: Array
    cells: Grid
    maps: dict[str, Array]
    facts: dict[str, float]


def survey_volume(
    backend: Backend,
    volume: Array,
    confidence: Array | None,
    grid: Grid,
    scans: Sequence[Scan],
    poses: Sequence[Pose],
    progress: Progress = silent,
) -> Survey:
    """Search a NumPy volume. `scans` are corrected, calibrated and derotated, and may be none."""
    progress(_STAGE, 0, len(scans) + 1)
    if (part := segment_part(volume, grid)) is None:
        progress(_STAGE, len(scans) + 1, len(scans) + 1)
        return _empty_survey(grid, len(scans))
    interior = ~part.widen(part.outside | part.cavities | part.inserts)
    sound = interior & (part.smooth > part.air_below)
    noise, regions = local_noise(part.smooth, sound), find_regions(part)
    at = np.unravel_index(regions.core.at, part.grid.shape)
    own = regions.core.sum(noise[tuple(a // CELL for a in at)]) / regions.core.sum()
    kept = np.abs(regions.contrast) >= np.minimum(LEAST_SIGNIFICANCE * own, CLEAR)
    regions = regions.subset(kept)
    amplitudes, errors = np.empty((2, regions.core.count, len(scans)), np.float32)
    information = np.zeros_like(noise)
    for k, (scan, pose) in enumerate(zip(scans, poses, strict=True)):
        progress(_STAGE, k + 1, len(scans) + 1)
        evidence = weigh_evidence(backend, part, regions, sound, scan, pose)
        amplitudes[:, k], errors[:, k] = evidence.amplitude, evidence.error
        information += evidence.information
    # A denoiser shrinks what is small, and the rays say by how much, where they are sure enough.
    amplitude, weight = pooled(amplitudes, errors)
    gains = 1 + (np.maximum(amplitude, 1) - 1) * weight / (weight + _USUAL_SHRINKAGE**-2)
    columns = measure_regions(part, regions, own[kept], gains, ~interior)
    columns["confidence"] = _confidence(backend, part, regions, confidence, grid, scans, poses)
    level = cell_sums(part.smooth * sound) / np.maximum(cell_sums(sound), 1)
    level[level == 0] = part.matrix_mu
    with np.errstate(divide="ignore"):
        ray_noise = 1 / (level * np.sqrt(information)) if scans else np.zeros_like(noise)
    maps = {
        "interior": cell_sums(interior),
        "noise": np.maximum(noise, LEAST_NOISE),
        "ray_noise": ray_noise,
    }
    progress(_STAGE, len(scans) + 1, len(scans) + 1)
    return Survey(columns, amplitudes, errors, cell_grid(part.grid), maps, _facts(part))


def survey_bytes(common: float, scan_grid: float) -> float:
    """Return about the peak of a survey, from the bytes of a volume in the two frames."""
    return 8 * common + 6 * scan_grid


def pooled(amplitudes: Array, errors: Array) -> tuple[Array, Array]:
    """Return each indication's amplitude from all poses together, and 1 / its error²."""
    weights = errors.astype(np.float64) ** -2.0
    weight = weights.sum(axis=1)
    return (np.nan_to_num(amplitudes) * weights).sum(axis=1) / np.maximum(weight, 1e-30), weight


def _facts(part: Part) -> dict[str, float]:
    voxel, air = part.grid.voxel_mm, np.count_nonzero(part.outside | part.cavities)
    return {
        "part_mm3": float(part.grid.size - air) * voxel**3,
        "blur_mm": part.blur * voxel,
        "skin_mm": part.skin * voxel,
        "largest_pore_mm": part.largest_pore * voxel,
        "largest_inclusion_mm": part.largest_inclusion * voxel,
    }


def _confidence(
    backend: Backend,
    part: Part,
    regions: Regions,
    confidence: Array | None,
    grid: Grid,
    scans: Sequence[Scan],
    poses: Sequence[Pose],
) -> Array:
    """Return each region's mean confidence. Where the method made none, it is worked out here."""
    core = regions.core
    if confidence is None:
        if not scans or not core.count:
            return np.full(core.count, np.nan)
        metal = (backend.asarray(part.inserts), part.grid) if part.inserts.any() else None
        covered = coverage(backend, metal, scans, scan_grids_around(poses, part.grid))
        return core.sum(core.read(backend.to_host(covered))) / core.sum()
    first = np.rint((part.grid.origin_mm - grid.origin_mm) / grid.voxel_mm).astype(int)[::-1]
    at = zip(np.unravel_index(core.at, part.grid.shape), first, strict=True)
    return core.sum(confidence[tuple(a + start for a, start in at)]) / core.sum()


def _empty_survey(grid: Grid, poses: int) -> Survey:
    cells, none = cell_grid(grid), np.empty((0, poses), np.float32)
    columns = {"kind": np.empty(0, str)} | dict.fromkeys(MEASURES + NOISES, np.empty(0))
    maps = dict.fromkeys(MAPS, np.zeros(cells.shape, np.float32))
    lengths = ("blur_mm", "skin_mm", "largest_pore_mm", "largest_inclusion_mm")
    facts = {"part_mm3": 0.0} | dict.fromkeys(lengths, grid.voxel_mm)
    return Survey(columns, none, none, cells, maps, facts)
