"""A result as a folder: the volume, its defects, its record and its report."""

import json
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from mpf_gpu.backends.cpu import CpuBackend
from mpf_gpu.backends.selection import place_like
from mpf_gpu.core import InputError, Scan, silent, warn
from mpf_gpu.core.result import Result, map_volumes
from mpf_gpu.inspection.defects import Defects, Thresholds, list_defects
from mpf_gpu.inspection.survey import Survey
from mpf_gpu.io.writers.defects import write_csv, write_survey
from mpf_gpu.io.writers.folder import check_output, staged_output
from mpf_gpu.io.writers.formats import volume_format
from mpf_gpu.io.writers.record import Record, plain, record_of
from mpf_gpu.pipeline.defects import survey_again, survey_result
from mpf_gpu.pipeline.stages import scan_list
from mpf_gpu.report.display import choose_display
from mpf_gpu.report.page import write_page
from mpf_gpu.report.picture import before_and_after

SURVEY_FILE = "indications.npz"


def save_result(
    result: Result,
    scans: Scan | Iterable[Scan],
    out: str | os.PathLike[str],
    *,
    format: str = "tif",
    overwrite: bool = False,
) -> None:
    """Write the folder that `mpf-gpu fuse` writes. It appears whole or not at all.

    Args:
        result: From `reconstruct`.
        scans: Those that were given to `reconstruct`, against whose rays the defects are checked.
        out: The folder.
        format: Of the volumes, "tif", "nrrd", "vgi" or "zarr".
        overwrite: Whether to replace an earlier result.

    Raises:
        InputError: The folder holds a result or cannot be written, or the count of scans is wrong.
        DeviceError: The disk is full.
    """
    scans = scan_list(scans)
    volume_format(format)
    if len(scans) != len(result.poses):
        raise InputError(
            f"The result is of {len(result.poses)} scans, not {len(scans)}. Pass the same scans "
            "as to reconstruct."
        )
    check_output(Path(out), overwrite)
    try:
        survey = survey_again(result, scans, "auto", silent)
    except InputError as error:
        # A caller may pass scans that have only the right names. The report says what follows.
        warn(f"The defects were not checked against the rays, so all are doubtful. {error}")
        survey = survey_result(CpuBackend(), result, [])
    write_result(result, scans, survey, Path(out), format, overwrite)


def write_result(
    result: Result, scans: Sequence[Scan], survey: Survey, out: Path, format: str, overwrite: bool
) -> None:
    """Write the folder of a result whose volume has been searched for defects."""
    result = map_volumes(result, lambda array: place_like(array, np.empty(0)))
    writer, defects = volume_format(format), list_defects(survey, Thresholds())
    with staged_output(out, overwrite) as folder:
        for name, volume in (("volume", result.volume), ("confidence", result.confidence)):
            if volume is not None:
                writer.write(folder / writer.file(name), volume, result.grid)
        write_survey(folder / SURVEY_FILE, survey)
        record = write_defects(folder, defects, record_of(result, scans), format)
        display = choose_display(result.volume, result.grid)
        picture = before_and_after(result, display)
        (folder / "before-after.png").write_bytes(picture)
        write_page(folder / "report.html", result, defects, record, display, picture)


def write_defects(folder: Path, defects: Defects, record: Record, format: str) -> Record:
    """Write the list, the map of the smallest pore, and the record with their summary."""
    writer, record = volume_format(format), record | {"defects": plain(defects.summary())}
    write_csv(folder / "defects.csv", defects.table)
    sizes, cells = defects.smallest_pore_mm, defects.smallest_pore_grid
    writer.write(folder / writer.file("smallest-pore"), sizes, cells)
    (folder / "result.json").write_text(json.dumps(record, indent=2, allow_nan=False) + "\n")
    return record
