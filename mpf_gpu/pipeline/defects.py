"""The stage that looks for defects, and the public `find_defects` and `surface`."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from mpf_gpu.backends import Backend, select_backend
from mpf_gpu.backends.selection import place_like
from mpf_gpu.core import Array, InputError, Progress, Scan, note, silent
from mpf_gpu.core.arrays import is_on_gpu
from mpf_gpu.core.checks import of_type
from mpf_gpu.core.errors import GpuMemoryError
from mpf_gpu.core.geometry import scale_geometry
from mpf_gpu.core.messages import collect_messages
from mpf_gpu.core.options import Corrections
from mpf_gpu.core.result import Result
from mpf_gpu.inspection.defects import Defects, Thresholds, list_defects
from mpf_gpu.inspection.part import Part, segment_part
from mpf_gpu.inspection.surface import find_surface
from mpf_gpu.inspection.survey import Survey, survey_volume
from mpf_gpu.pipeline.stages import calibrate_scans, correct_scans, scan_list

if TYPE_CHECKING:
    from trimesh import Trimesh


def find_defects(
    result: Result,
    scans: Scan | Iterable[Scan],
    *,
    significance: float = Thresholds.significance,
    min_contrast: float = Thresholds.min_contrast,
    min_diameter_mm: float = Thresholds.min_diameter_mm,
    max_pore_mm: float | None = None,
    max_inclusion_mm: float | None = None,
    device: str = "auto",
    progress: Progress | None = None,
) -> Defects:
    """List the defects in a result's volume, and check each against the rays of each pose.

    Args:
        result: From `reconstruct`, by any method.
        scans: Those that were given to `reconstruct`.
        significance: How many times the local noise an indication must be; 3 or more.
        min_contrast: The least change of attenuation, as a fraction of that around; 0.04 or more.
        min_diameter_mm: Smaller indications are left out.
        max_pore_mm: A closed space with more volume than a sphere this wide is a cavity of the
            design. By default, 15% of the diameter of a sphere of the part's volume.
        max_inclusion_mm: A dense body wider than this is an insert. By default, 4.5% of the same.
        device: "auto", "cpu", "cuda" or "cuda:N", for the projections.
        progress: Called with a stage's name, the steps done and the steps in all.

    Returns:
        The list, the porosity, and a map of the smallest pore that would have been listed.

    Raises:
        InputError: A threshold is out of range, or the scans are not those of the result.
        DeviceError: The device is not there, or its memory ran out.
    """
    of_type("result", result, Result)
    given = significance, min_contrast, min_diameter_mm, max_pore_mm, max_inclusion_mm
    thresholds, scans = Thresholds(*given), scan_list(scans)
    return list_defects(survey_again(result, scans, device, progress or silent), thresholds)


def surface(result: Result, *, metal: bool = False) -> "Trimesh":
    """Find the surface of the part, with its cavities and pores, to a fraction of a voxel.

    Args:
        result: From `reconstruct`.
        metal: Whether to take the metal inserts alone.

    Returns:
        A closed `trimesh.Trimesh`, with vertices as (x, y, z) in mm in the common frame. It is
        empty if there is no such surface.

    Raises:
        InputError: `result` is not a `Result`.
    """
    of_type("result", result, Result)
    return mesh_of(segment_part(_on_host(result.volume), result.grid), metal)


def mesh_of(part: Part | None, metal: bool) -> "Trimesh":
    """Return the surface of a part, or of its metal."""
    from trimesh import Trimesh

    return Trimesh() if part is None else Trimesh(*find_surface(part, metal), process=False)


def survey_result(
    backend: Backend, result: Result, prepared: Sequence[Scan], progress: Progress = silent
) -> Survey:
    """Search a result's volume. With no `prepared` scans, nothing is checked against the rays."""
    confidence = None if result.confidence is None else _on_host(result.confidence)
    volume, poses = _on_host(result.volume), result.poses[: len(prepared)]
    return survey_volume(backend, volume, confidence, result.grid, prepared, poses, progress)


def survey_again(result: Result, scans: Sequence[Scan], device: str, progress: Progress) -> Survey:
    """Search a result's volume, from the scans as `reconstruct` was given them."""
    check_views(scans, [geometry.projections_shape[0] for geometry in result.geometries])
    backend = select_backend(device, *(scan.projections for scan in scans))
    scales = [verdict.scale for verdict in result.verdicts]
    try:
        with backend.active():
            prepared = prepare_again(backend, scans, result.settings, scales, progress)
            return survey_result(backend, result, prepared, progress)
    except GpuMemoryError:
        if device != "auto" or any(is_on_gpu(scan.projections) for scan in scans):
            raise
    note("The scans do not fit on the GPU, so the defects were checked on the CPU.")
    return survey_again(result, scans, "cpu", progress)


def check_views(scans: Sequence[Any], views: Sequence[int]) -> None:
    """Refuse scans, or descriptions of them, that lack the `views` of a result's."""
    if (found := [scan.geometry.projections_shape[0] for scan in scans]) != list(views):
        raise InputError(
            f"The result is of {len(views)} scans with {list(views)} views, but these are "
            f"{len(found)} with {found}. Give the same scans, in the same order."
        )


def prepare_again(
    backend: Backend,
    scans: Sequence[Scan],
    settings: dict[str, Any],
    scales: Sequence[float],
    progress: Progress,
) -> list[Scan]:
    """Correct, calibrate and scale scans as the run did, which has told the user of it."""
    if any(scan.geometry.detector_shape[0] < 2 for scan in scans):
        return []  # A single slice encloses nothing.
    corrections = Corrections(remove_rings=any(settings.get("rings_removed", ())))
    with collect_messages(muted=True):
        scans = calibrate_scans(backend, correct_scans(backend, scans), corrections, progress).scans
    pairs = zip(scans, scales, strict=True)
    return [replace(scan, geometry=scale_geometry(scan.geometry, scale)) for scan, scale in pairs]


def _on_host(array: Array) -> Array:
    return place_like(array, np.empty(0))
