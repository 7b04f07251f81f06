"""`mpf-gpu demo`: the main job, on a simulated part."""

import json
from pathlib import Path

from mpf_gpu.backends import select_backend
from mpf_gpu.cli.fuse import summarise
from mpf_gpu.cli.terminal import print_line, showing_progress
from mpf_gpu.core.options import Options
from mpf_gpu.io import Job
from mpf_gpu.pipeline.output import open_output
from mpf_gpu.pipeline.planning import method_for
from mpf_gpu.pipeline.run import run
from mpf_gpu.simulate.demo import POSES, demo_scans


def run_demo(options: Options, out: Path, format: str, overwrite: bool) -> None:
    """Simulate and fuse. An earlier demo is replaced unasked, but never a result of real scans."""
    output = open_output(out, format, overwrite or _holds_a_demo(out))
    method_for(options)  # A misspelt method is refused before the simulation.
    print_line(f"Device: {select_backend(options.device).name}")
    with showing_progress() as progress:
        result = run(Job(demo_scans(progress=progress)), options, progress, output)
    summarise(result, output)


def _holds_a_demo(out: Path) -> bool:
    try:
        record = json.loads((out / "result.json").read_bytes())
        return [scan["name"] for scan in record["scans"]] == list(POSES)
    except (OSError, ValueError, LookupError, TypeError):
        return False
