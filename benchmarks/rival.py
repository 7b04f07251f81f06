"""Grade mbirjax's metal artifact reduction beside FDK and our default, on one simulated case.

The rival gets the first pose with its true geometry, and the projections as we correct them.
Our rows get only what an operator would know. It needs the extra `bench`.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

import mpf_gpu as mpf
from benchmarks import yardstick
from benchmarks.peers import mbirjax
from mpf_gpu.backends import select_backend
from mpf_gpu.core import Array
from mpf_gpu.pipeline.stages import prepare_scans


def timed(run: Callable[[], Array]) -> tuple[Array, float]:
    """Return a run's volume, and the CPU seconds of all its threads."""
    start = time.process_time()
    return run(), time.process_time() - start


def run_rival(case: Path) -> tuple[Array, float]:
    """Return the rival's volume and time. They are kept in the case, as they take minutes."""
    if not (kept := case / "mbirjax.npz").exists():
        job = mpf.load_job(case / "posed.toml")
        (scan,) = prepare_scans(select_backend("cpu"), job.scans[:1])
        volume, seconds = timed(mbirjax.plastic_metal(scan.projections, scan.geometry, job.grid))
        np.savez(kept, volume=volume, seconds=seconds)
    with np.load(kept) as stored:
        return stored["volume"], float(stored["seconds"])


def compare(case: Path) -> None:
    """Print the grades and CPU times, as a Markdown table."""
    job = mpf.load_job(case / "job.toml")

    def ours(poses: int, method: str = "auto") -> tuple[Array, float]:
        scans = job.scans[:poses]
        return timed(lambda: mpf.reconstruct(scans, job.grid, method=method, device="cpu").volume)

    ours(1, "fdk")  # No row pays for the imports.
    rows = [
        ("FDK", 1, ours(1, "fdk")),
        ("mbirjax's `recon_plastic_metal`", 1, run_rival(case)),
        ("Our default", 1, ours(1)),
        ("Our default", 2, ours(2)),
    ]
    print("| Method | Poses | Defects found | False indications | Error, % | CPU seconds |")
    print("|---" * 6 + "|")
    for name, poses, (volume, seconds) in rows:
        grade = yardstick.grade(case, volume)
        print(
            f"| {name} | {poses} | {grade['found']:.0%} | {grade['false']} "
            f"| {grade['error']:.1f} | {seconds:.1f} |"
        )


def main() -> None:
    """Write the case unless it is there, and compare the methods on it."""
    parser = argparse.ArgumentParser("python -m benchmarks.rival", description=__doc__)
    parser.add_argument("folder", type=Path, help="keeps the case and the rival's volume")
    parser.add_argument("--assembly", choices=yardstick.ASSEMBLIES, default="puck")
    parser.add_argument("--size", type=int, default=80, help="voxels along a side")
    parser.add_argument("--seed", type=int, default=7)
    asked = parser.parse_args()
    case = asked.folder / f"{asked.assembly}-{asked.size}-{asked.seed}"
    if not case.exists():
        yardstick.write_case(asked.assembly, case, asked.size, asked.seed)
    warnings.simplefilter("ignore", mpf.DataWarning)
    compare(case)


if __name__ == "__main__":
    main()
