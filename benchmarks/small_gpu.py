"""What a 24 GB GPU leaves to the host at the paper's size, on the stand-ins and scaled down.

python -m benchmarks.small_gpu [--size 224] [--gb 24] [--method poly-mpf] [--iterations 1]

The GPU's memory shrinks with the volume. The host's share is the CPU time of
the solve outside the stand-ins, over that of the same solve on the CPU. Nothing
here tells how fast a GPU is.
"""

import argparse
import signal
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import mpf_gpu as mpf
from benchmarks.full_size import scaled_down
from mpf_gpu.core.options import Options, Settings
from mpf_gpu.methods.table import METHODS
from mpf_gpu.pipeline.planning import plan_scans
from mpf_gpu.runtime.sizes import extent_in_memory
from tests.cuda.standins import installed
from tests.cuda.standins.machine import Machine

MOST_ON_HOST, PLAN_WITHIN = 0.05, 0.2


@contextmanager
def host_clock():
    """Yield a list whose one entry adds up the CPU time outside the stand-ins, by sampling."""
    total, last = [0.0], time.process_time()

    def sample(_, frame):
        nonlocal last
        spent, last = time.process_time() - last, time.process_time()
        codes = [caller.f_code for caller, _ in traceback.walk_stack(frame)]
        inside = [code.co_name for code in codes if "standins" in code.co_filename]
        # ASTRA's links are real, and are made on the host.
        if not inside or inside[0] in ("_link", "_unlink"):
            total[0] += spent

    before = signal.signal(signal.SIGPROF, sample)
    signal.setitimer(signal.ITIMER_PROF, 0.004, 0.004)
    try:
        yield total
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, before)


def timed_run(scans, grid, settings, machine=None):
    """Return the result, the host's CPU time in the solve and in its full-size steps alone, and
    the bytes on the bus in the last of those.
    """
    method, clocks, marks = METHODS[settings["method"]], [], []
    solve = type(method).solve

    def timed(self, problem):
        with host_clock() as total:
            clocks.append(total)
            return solve(self, problem)

    def progress(stage, done, total):
        # Of poly-mpf, a step is one pass over the rays; of the others, one iteration.
        if stage.startswith("Round" if method.name == "poly-mpf" else "Fusing"):
            marks.append((clocks[0][0], machine.bus.copy() if machine else Counter()))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(type(method), "solve", timed)
        device = "cuda" if machine else "cpu"
        result = mpf.reconstruct(scans, grid, **settings, device=device, progress=progress)
    return result, (clocks[0][0], marks[-1][0] - marks[0][0]), marks[-1][1] - marks[-2][1]


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=224)
    parser.add_argument("--gb", type=float, default=24)
    parser.add_argument("--method", default="poly-mpf", choices=sorted({*METHODS} - {"fdk"}))
    parser.add_argument("--iterations", type=int, default=1)
    parser.add_argument("--kernels", type=Path, help="a folder that keeps the compiled kernels")
    args = parser.parse_args()
    warnings.simplefilter("ignore", mpf.DataWarning)
    (scans, grid), scale = scaled_down(args.size), (args.size / 896) ** 3
    settings = {"method": args.method, "iterations": args.iterations}
    wanted, whole, _ = timed_run(scans, grid, settings)
    capacity = int(args.gb * 1e9 * scale)
    plan = plan_scans(scans, grid, Options(Settings(**settings)), capacity)
    plan = replace(plan, extents=[extent_in_memory(scan) for scan in scans])
    print(f"Planned: arrays {plan.tier.value}.", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        server = Machine(args.kernels or Path(folder), gpus=1, capacity=capacity, quick=True)
        with installed(server) as machine:
            found, on_host, bus = timed_run(scans, grid, settings, machine)
    planned = plan.gpu_peak_bytes
    apart = np.linalg.norm(found.volume - wanted.volume) / np.linalg.norm(wanted.volume)
    print(f"The volume is {apart:.1%} from the CPU's.")
    print(*(note for note in found.notes if "memory" in note), sep="\n")
    for name, part, total in zip(("solve", "full-size steps"), on_host, whole, strict=True):
        print(f"Host, in the {name}: {part:.2f} s of {total:.1f} s, or {part / total:.1%}")
    print(f"GPU: {machine.peak / 1e6:.0f} MB of {capacity / 1e6:.0f}; plan {planned / 1e6:.0f}")
    print(f"Pinned: {machine.pinned_peak / 1e6:.0f} MB; plan {plan.pinned_bytes / 1e6:.0f}")
    print("A step moves:", ", ".join(f"{count / 1e6:.1f} MB {kind}" for kind, count in bus.items()))
    print("Kernels that streamed from pinned memory:", *sorted(machine.pinned_launches))
    return on_host[0] <= MOST_ON_HOST * whole[0] and abs(machine.peak / planned - 1) <= PLAN_WITHIN


if __name__ == "__main__":
    sys.exit(0 if main() else "A target was missed.")
