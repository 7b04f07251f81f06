"""A job's peak memory against its plan and its bound, and the same run under budgets.

python -m benchmarks.memory JOB.toml [--memory 800MB 500MB] [flags for fuse]
"""

import argparse
import filecmp
import math
import sys
import tempfile
from pathlib import Path

import tifffile

from benchmarks.fuse_process import fuse
from mpf_gpu.core.cone_beam import bin_geometry
from mpf_gpu.core.resources import Resources
from mpf_gpu.io import describe


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", type=Path)
    parser.add_argument("--memory", nargs="*", default=[])
    args, flags = parser.parse_known_args()
    geometries = [bin_geometry(scan.geometry, scan.binning) for scan in describe(args.job).scans]
    projections = sum(4 * math.prod(geometry.projections_shape) for geometry in geometries)
    with tempfile.TemporaryDirectory() as folder:
        free, held = Path(folder, "free", "volume.tif"), Path(folder, "held", "volume.tif")
        run = fuse(args.job, "-o", free.parent, *flags)
        bound = 16 * tifffile.memmap(free, mode="r").nbytes + 4 * projections + 400e6
        print(
            f"no budget: peak {run.peak / 1e6:.0f} MB, plan {run.planned / 1e6:.0f} MB "
            f"({run.planned / run.peak - 1:+.0%}), bound {bound / 1e6:.0f} MB; "
            f"{run.wall:.0f} s, {run.cpu:.0f} s of CPU",
            flush=True,
        )
        met = run.peak <= bound and abs(run.planned / run.peak - 1) <= 0.2
        for memory in args.memory:
            run = fuse(args.job, "-o", held.parent, "--overwrite", "--memory", memory, *flags)
            same = filecmp.cmp(free, held, shallow=False)
            print(
                f"--memory {memory}: peak {run.peak / 1e6:.0f} MB, "
                f"{'the same' if same else 'OTHER'} bits; {run.wall:.0f} s, {run.cpu:.0f} s of CPU",
                flush=True,
            )
            met &= same and run.peak < Resources(memory).memory
    return met


if __name__ == "__main__":
    sys.exit(0 if main() else "A target was missed.")
