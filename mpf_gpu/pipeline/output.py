"""Where a result goes: into a folder, or back to the caller."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mpf_gpu.backends.cpu import memory
from mpf_gpu.backends.selection import place_like
from mpf_gpu.core import Array, Grid, Progress, Scan
from mpf_gpu.core.arrays import is_on_gpu
from mpf_gpu.core.result import Result, map_volumes
from mpf_gpu.inspection.survey import Survey
from mpf_gpu.io.writers.folder import check_output, work_folder
from mpf_gpu.io.writers.formats import volume_format


class AlreadyFinishedError(Exception):
    """The folder of a resumed run already holds the result of that very run."""


@dataclass(frozen=True)
class Output:
    """A folder for the result. `earlier` is the fingerprint of the one in it, when resuming."""

    folder: Path
    format: str
    overwrite: bool
    earlier: str | None = None

    def check_for(self, fingerprint: str, grid: Grid | None) -> None:
        """Refuse a run whose result is there already, or cannot be written."""
        if fingerprint == self.earlier:
            raise AlreadyFinishedError
        check_output(self.folder, self.overwrite, 4 * grid.size if grid else 0)

    def write(
        self, result: Result, scans: Sequence[Scan], survey: Survey, progress: Progress
    ) -> None:
        """Write the volume, its defects, its record and its report."""
        # Imported this late, the report's libraries add nothing to the solve's peak of memory.
        from mpf_gpu.pipeline.save import write_result

        progress("Writing the result", 0, 1)
        write_result(result, scans, survey, self.folder, self.format, self.overwrite)
        progress("Writing the result", 1, 1)


def open_output(folder: Path, format: str, overwrite: bool, resume: bool = False) -> Output:
    """Check a folder before any work. With `resume`, a run may have been killed in it anywhere."""
    record, earlier = folder / "result.json", None
    if resume and not record.exists():
        # The files of a run that stopped before its record was there are no result.
        overwrite = overwrite or any(folder.glob(f"{work_folder(folder).name}*"))
    elif resume and (folder / volume_format(format).file()).exists():
        earlier = _fingerprint_in(record)
    check_output(folder, overwrite or earlier is not None)
    return Output(folder, format, overwrite, earlier)


def hand_back(result: Result, given: Sequence[Array]) -> Result:
    """Return the result in ordinary arrays: on the GPU of the `given` scans, or else in NumPy."""
    like = next(filter(is_on_gpu, given), np.empty(0))
    result = map_volumes(result, lambda array: _unspill(place_like(array, like)))
    previews = [_unspill(preview) for preview in result.previews]
    return replace(result, previews=previews, preview_unseen=_unspill(result.preview_unseen))


def _unspill(array: Array) -> Array:
    """Copy an array out of the spilling allocator, whose files a forked child would share."""
    if memory.spilled_bytes() is None or is_on_gpu(array):
        return array
    np.empty_like(array)  # Makes room for the copy, by spilling older arrays.
    with memory.outside_budget():
        return array.copy()


def _fingerprint_in(record: Path) -> str | None:
    try:
        return str(json.loads(record.read_bytes())["settings"]["fingerprint"])
    except (OSError, ValueError, LookupError, TypeError):
        return None
