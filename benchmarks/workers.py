"""How evenly three Dask workers share one pose, and a model of the speed-up on more.

python -m benchmarks.workers [--size 128] [--methods poly-mpf ray-mpf mpf]

The model times the parts of one pass of poly-mpf over two scans on one core, counts its bytes, and
scales both to 896³. It leaves out the stages before the solve, which are not shared out.
"""

import argparse
import os
import sys
import time
import warnings
from collections import Counter

import numpy as np
import psutil
import pytest

import mpf_gpu as mpf
from benchmarks.full_size import scaled_down
from mpf_gpu.backends.cpu import CpuBackend
from mpf_gpu.backends.cpu.projector import KernelPair
from mpf_gpu.runtime.clients import local_workers
from mpf_gpu.runtime.local import LocalExecutor

LEAST_SHARE, ROUNDING = 0.27, 1e-4
WORKERS = (1, 2, 3, 4, 8, 16)
CLUSTERS = ((16, 1), (16, 10), (64, 10), (64, 25), (256, 25))
"""How many cores a worker is worth, and its link in Gbit/s."""


def share_one_pose(client, scan, grid, method) -> bool:
    """Print each worker's share of their CPU time, and the distance from the local volume."""
    processes = [psutil.Process(pid) for pid in client.run(os.getpid).values()]
    settings = {"method": method, "iterations": 1, "device": "cpu"}
    marks = []

    def progress(stage, done, total):
        if stage == "Fusing":
            marks.append([sum(process.cpu_times()[:2]) for process in processes])

    spread = mpf.reconstruct([scan], grid, **settings, client=client, progress=progress).volume
    alone = mpf.reconstruct([scan], grid, **settings).volume
    spent = np.subtract(marks[-1], marks[0])
    shares, apart = spent / spent.sum(), np.linalg.norm(spread - alone) / np.linalg.norm(alone)
    print(f"{method}: shares", *(f"{s:.1%}" for s in shares), f"and {apart:.1e} from the local run")
    return shares.min() >= LEAST_SHARE and apart < ROUNDING


def measure_pass(scans, grid) -> Counter:
    """Return the CPU seconds of each part of a pass on the finest level, and its bytes."""
    totals, marks = Counter(), []

    def timing(function, part):
        def timed(*arguments, **keywords):
            began, result = time.process_time(), function(*arguments, **keywords)
            totals[part] += time.process_time() - began
            if part == "terms":
                totals["bytes"] += sum(volume.nbytes for volume in arguments[3].values())
            return result

        return timed

    def progress(stage, done, total):
        if stage.startswith("Round"):
            marks.append(totals + Counter(all=time.process_time()))

    with pytest.MonkeyPatch.context() as patch:
        for owner, name, part in (
            (KernelPair, "forward", "projection"),
            (KernelPair, "back", "projection"),
            (CpuBackend, "resample", "resampling"),
            (LocalExecutor, "reduce", "terms"),
        ):
            patch.setattr(owner, name, timing(getattr(owner, name), part))
        mpf.reconstruct(
            scans, grid, method="poly-mpf", iterations=1, device="cpu", progress=progress
        )
    return Counter({k: v / (len(marks) - 1) for k, v in (marks[-1] - marks[0]).items()})


def print_model(measured: Counter, size: int) -> None:
    """Projections grow with the fourth power of the size, and all else with the third."""
    scale = 896 / size
    rays = measured["terms"] - measured["projection"] - measured["resampling"]
    shared = measured["projection"] * scale**4 + rays * scale**3
    serial = (measured["all"] - measured["terms"] + measured["resampling"]) * scale**3
    volumes = measured["bytes"] * scale**3
    print(f"A pass at 896³: {shared:.0f} core-s shared, {serial:.0f} not; {volumes / 1e9:.2f} GB")
    print("Workers", *(f"{cores} cores, {gbit} Gbit/s" for cores, gbit in CLUSTERS), sep=" | ")
    for n in WORKERS:
        # To the workers, among them, among them again, and back. One worker needs no cluster.
        moved = (2 + 2 * (n - 1) / n) * volumes * (n > 1)
        times = [((shared / n + serial) / c + moved / (gbit * 125e6)) * c for c, gbit in CLUSTERS]
        print(n, *(f"{(shared + serial) / t:.1f}" for t in times), sep=" | ")


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=128)
    parser.add_argument("--methods", nargs="*", default=["poly-mpf", "ray-mpf", "mpf"])
    args = parser.parse_args()
    warnings.simplefilter("ignore", mpf.DataWarning)
    scans, grid = scaled_down(args.size)
    print_model(measure_pass(scans, grid), args.size)
    if not args.methods:
        return True
    with local_workers(3) as client:
        passed = [share_one_pose(client, scans[0], grid, method) for method in args.methods]
    return all(passed)


if __name__ == "__main__":
    sys.exit(0 if main() else "A target was missed.")
