"""How the time of a default fusion grows with the size of the scans.

python -m benchmarks.scaling [BIN ...]
"""

import argparse
import time

import mpf_gpu as mpf
from benchmarks import reference


def row(binning: int) -> str:
    """The disks reference part at one binning, with its poses unknown."""
    folder = reference.case("disks", binning=binning)
    job = mpf.load_job(folder / "job.toml")
    began = time.perf_counter()
    result = mpf.reconstruct(job.scans, job.grid)
    seconds, views = time.perf_counter() - began, sum(len(scan.projections) for scan in job.scans)
    figures = reference.score(folder, result.volume)
    return (
        f"| {job.grid.shape[0]}³ | {views} | {seconds:.1f} "
        f"| {1e9 * seconds / (job.grid.size * views):.1f} "
        f"| {result.seconds['estimate'] / seconds:.0%} | {len(result.history)} "
        f"| {figures['error']:.2f} / {figures['pores']:.2f} |"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bins", type=int, nargs="*", default=[8, 4, 2])
    bins = parser.parse_args().bins
    print("| Grid | Views | Seconds | ns a voxel-view | Estimating | Iterations | Error / pores |")
    print("|---" * 7 + "|")
    for binning in bins:
        print(row(binning), flush=True)
