"""Kill a run at random moments, resume it each time, and compare it with an unbroken one.

python -m benchmarks.kills JOB.toml [--kills 10] [--seed 0] [flags for fuse]
"""

import argparse
import filecmp
import json
import random
import signal
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.fuse_process import fuse, start


def iterations_saved(folder: Path) -> int:
    paths = folder.glob("checkpoint-*.npz")
    return sum(len(json.loads(np.load(path)["record.json"])["history"]) for path in paths)


def last_change(folder: Path) -> int:
    return folder.stat().st_mtime_ns if folder.exists() else 0


def killed(arguments: list[object], folder: Path, moment: float, delay: float) -> bool:
    """Kill a run at `moment`, or `delay` after it begins a checkpoint if that comes first.

    Without the second, a few late kills would let the run finish before the others.
    """
    before, due = last_change(folder), time.monotonic() + moment
    with start(*arguments) as process:
        while process.poll() is None and time.monotonic() < due:
            if last_change(folder) != before:
                due = min(due, time.monotonic() + delay)
            time.sleep(0.002)
        process.kill()
    return process.returncode == -signal.SIGKILL


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", type=Path)
    parser.add_argument("--kills", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0)
    args, flags = parser.parse_known_args()
    chance = random.Random(args.seed)
    with tempfile.TemporaryDirectory() as scratch:
        whole, broken = Path(scratch, "whole"), Path(scratch, "broken")
        wall = fuse(args.job, "-o", whole, *flags).wall
        history = json.loads((whole / "result.json").read_text())["history"]
        resuming, folder = [args.job, "-o", broken, "--resume", *flags], broken / ".mpf-gpu"
        for kills in range(args.kills):
            delay = 2 * history[-1]["seconds"] * chance.random() ** 3
            if not killed(resuming, folder, chance.uniform(0, wall), delay):
                sys.exit(f"The run ended after {kills} kills. Give it more --iterations.")
            writing = ", and a checkpoint half written" if any(folder.glob("*.partial")) else ""
            print(f"killed with {iterations_saved(folder)} iterations saved{writing}", flush=True)
        fuse(*resuming)
        same = filecmp.cmp(whole / "volume.tif", broken / "volume.tif", shallow=False)
    print(f"After {len(history)} iterations: {'the same' if same else 'OTHER'} bits")
    return same


if __name__ == "__main__":
    sys.exit(0 if main() else "A target was missed.")
