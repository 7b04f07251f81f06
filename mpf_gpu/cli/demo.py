"""`mpf-gpu demo`: the main job, on a simulated part."""

import json
from dataclasses import replace
from pathlib import Path

from mpf_gpu.cli.fuse import Request, fuse_job
from mpf_gpu.io import Job
from mpf_gpu.simulate.demo import POSES, demo_scans


def run_demo(request: Request) -> None:
    """An earlier demo is replaced unasked, but never a result of real scans."""
    request = replace(request, overwrite=request.overwrite or _holds_a_demo(request.out))
    fuse_job(lambda progress: Job(demo_scans(progress=progress)), request)


def _holds_a_demo(out: Path) -> bool:
    try:
        record = json.loads((out / "result.json").read_bytes())
        return [scan["name"] for scan in record["scans"]] == list(POSES)
    except (OSError, ValueError, LookupError, TypeError):
        return False
