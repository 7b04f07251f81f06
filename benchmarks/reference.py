"""The reference parts, from the simulator and the scorer that lie beside the checkout."""

import os
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.contest import Unavailable
from mpf_gpu.core import Array

SCRIPTS = Path(__file__).resolve().parents[2] / "shared" / "reference"
PARTS = ("disks", "connector", "casting")


def case(part: str, variant: str = "", binning: int = 8) -> Path:
    """The folder of a part, which is "askew" or has "nometal". MPF_GPU_CASES keeps them."""
    if not SCRIPTS.is_dir():
        raise Unavailable("the reference simulator is not beside this checkout")
    root = Path(os.environ.get("MPF_GPU_CASES") or Path(tempfile.gettempdir(), "mpf-gpu-cases"))
    folder = root / "".join([part, str(binning) * (binning != 8), f"-{variant}" * bool(variant)])
    if not (folder / "truth.npz").exists():
        flags = {"": [], "askew": ["--askew"], "nometal": ["--no-metal"]}[variant]
        script = [sys.executable, "-B", SCRIPTS / "simulate.py"]
        subprocess.run([*script, part, folder, "--bin", str(binning), *flags], check=True)
    return folder


def score(folder: Path, volume: Array) -> dict[str, float]:
    """`error`, `pores`, `metal` and `host`."""
    return runpy.run_path(str(SCRIPTS / "score.py"))["score"](folder, volume)
