"""A result as a folder: the volume, its record and its report."""

import json
import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from mpf_gpu.backends.selection import place_like
from mpf_gpu.core import InputError, Scan
from mpf_gpu.core.result import Result, map_volumes
from mpf_gpu.io.writers.folder import staged_output
from mpf_gpu.io.writers.formats import volume_format
from mpf_gpu.io.writers.record import record_of
from mpf_gpu.pipeline.stages import scan_list
from mpf_gpu.report.display import choose_display
from mpf_gpu.report.page import write_page
from mpf_gpu.report.picture import before_and_after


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
        scans: Those that were given to `reconstruct`, for their names and their binning.
        out: The folder.
        format: Of the volumes, "tif", "nrrd", "vgi" or "zarr".
        overwrite: Whether to replace an earlier result.

    Raises:
        InputError: The folder holds a result or cannot be written, or the count of scans is wrong.
        DeviceError: The disk is full.
    """
    scans = scan_list(scans)
    writer = volume_format(format)
    if len(scans) != len(result.poses):
        raise InputError(
            f"The result is of {len(result.poses)} scans, not {len(scans)}. Pass the same scans "
            "as to reconstruct."
        )
    result = map_volumes(result, lambda array: place_like(array, np.empty(0)))
    record = record_of(result, scans)
    with staged_output(Path(out), overwrite) as folder:
        for name, volume in (("volume", result.volume), ("confidence", result.confidence)):
            if volume is not None:
                writer.write(folder / writer.file(name), volume, result.grid)
        (folder / "result.json").write_text(json.dumps(record, indent=2, allow_nan=False) + "\n")
        display = choose_display(result)
        picture = before_and_after(result, display)
        (folder / "before-after.png").write_bytes(picture)
        write_page(folder / "report.html", result, record, display, picture)
