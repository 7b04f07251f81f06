"""What `--resume` makes of a folder in which a run was killed, at whatever moment."""

import json
from pathlib import Path

from mpf_gpu.io.writers.folder import work_folder
from mpf_gpu.io.writers.formats import volume_format


def was_cut_short(out: Path) -> bool:
    """Whether a run stopped in `out` before its record was there. Its files are no result."""
    return not (out / "result.json").exists() and any(out.glob(f"{work_folder(out).name}*"))


def finished_run(out: Path, format: str) -> str | None:
    """The fingerprint of the run whose whole result is in `out`, if there is one."""
    try:
        record = json.loads((out / "result.json").read_bytes())
        whole = (out / volume_format(format).file()).exists()
        return str(record["settings"]["fingerprint"]) if whole else None
    except (OSError, ValueError, LookupError, TypeError):
        return None
