"""List the defects of a result's folder again, with no new solve."""

from collections.abc import Sequence
from pathlib import Path

from mpf_gpu.backends import select_backend
from mpf_gpu.core import Array, InputError, Progress, note, warn
from mpf_gpu.inspection.defects import Defects, Thresholds, list_defects
from mpf_gpu.inspection.part import segment_part
from mpf_gpu.inspection.survey import Survey, survey_volume
from mpf_gpu.io import describe, read_job
from mpf_gpu.io.readers.result import StoredResult, open_result
from mpf_gpu.io.writers.defects import read_survey, write_survey
from mpf_gpu.io.writers.folder import staged_output
from mpf_gpu.io.writers.formats import MESH_STEMS, is_ours
from mpf_gpu.io.writers.meshes import write_mesh
from mpf_gpu.pipeline.defects import check_views, mesh_of, prepare_again
from mpf_gpu.pipeline.save import SURVEY_FILE, write_defects
from mpf_gpu.report.answer import replace_answer


def reinspect(
    folder: Path,
    sources: Sequence[Path],
    thresholds: Thresholds,
    mesh_format: str | None,
    device: str,
    progress: Progress,
) -> tuple[Defects, list[str]]:
    """Replace the folder's list, record and report, all or none. Also return the files' names.

    With `sources`, the volume is searched again, and checked against those scans.
    """
    stored = open_result(folder)
    meshes = [f"{stem}.{mesh_format}" for stem in MESH_STEMS if mesh_format]
    for path in (folder / name for name in meshes):
        if path.exists() and not is_ours(path):
            raise InputError(f"{path} was not written by mpf-gpu. Move it, or it would be lost.")
    volume = stored.read("volume")
    assert volume is not None
    with staged_output(folder, overwrite=True, update=True) as new:
        if sources or not (folder / SURVEY_FILE).exists():
            survey = _search(stored, volume, sources, device, progress)
            write_survey(new / SURVEY_FILE, survey)
        else:
            survey = read_survey(folder / SURVEY_FILE)
        defects = list_defects(survey, thresholds)
        if not defects.summary()["poses_checked"]:
            warn(
                f"{folder} holds no evidence from the rays, so every indication is doubtful. "
                "Name the job or the scans after the folder to have them checked."
            )
        record = write_defects(new, defects, stored.record, stored.format)
        pages = folder / "report.html", new / "report.html"
        if not replace_answer(*pages, defects, volume, stored.grid, record):
            note("The folder has no report with a defect list, so none was brought up to date.")
        _write_meshes([new / name for name in meshes], volume, stored, progress)
        return defects, sorted(path.name for path in new.iterdir())


def _search(
    stored: StoredResult, volume: Array, sources: Sequence[Path], device: str, progress: Progress
) -> Survey:
    backend, scans, recorded = select_backend(device), [], stored.record["scans"]
    if sources:
        binnings = {scan["bin"] for scan in recorded}
        info = describe(sources, binnings.pop() if len(binnings) == 1 else None)
        check_views(info.scans, [scan["views"] for scan in recorded])
        scans = read_job(info, progress).scans
    confidence = stored.read("confidence")
    with backend.active():
        if scans:
            scales = [scan.get("scale", 1.0) for scan in recorded]
            scans = prepare_again(backend, scans, stored.record["settings"], scales, progress)
        poses = stored.poses[: len(scans)]
        return survey_volume(backend, volume, confidence, stored.grid, scans, poses, progress)


def _write_meshes(
    paths: Sequence[Path], volume: Array, stored: StoredResult, progress: Progress
) -> None:
    if not paths:
        return
    progress("Finding the surfaces", 0, len(paths))
    part = segment_part(volume, stored.grid)
    for k, (path, metal) in enumerate(zip(paths, (False, True), strict=True)):
        if not (mesh := mesh_of(part, metal)).is_empty:
            write_mesh(path, mesh)
        elif not metal:
            raise InputError(f"The volume in {stored.folder} shows no part, so it has no surface.")
        progress("Finding the surfaces", k + 1, len(paths))
