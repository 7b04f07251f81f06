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
import psutil

from benchmarks.fuse_process import fuse, start


def iterations_saved(out: Path) -> int:
    paths = (out / ".mpf-gpu").glob("checkpoint-*.npz")
    return sum(len(json.loads(np.load(path)["record.json"])["history"]) for path in paths)


def killed_at(cpu_seconds: float, *arguments: object) -> bool:
    """Whether a run lasted that long. Its CPU time is the clock, which other work does not skew."""
    with start(*arguments) as process:
        clock = psutil.Process(process.pid)
        while process.poll() is None and sum(clock.cpu_times()[:2]) < cpu_seconds:
            time.sleep(0.01)
        process.kill()
    return process.returncode == -signal.SIGKILL


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", type=Path)
    parser.add_argument("--kills", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0)
    args, flags = parser.parse_known_args()
    chance = random.Random(args.seed)
    with tempfile.TemporaryDirectory() as folder:
        whole, broken = Path(folder, "whole"), Path(folder, "broken")
        run = fuse(args.job, "-o", whole, *flags)
        history = json.loads((whole / "result.json").read_text())["history"]
        loop = run.cpu * sum(step["seconds"] for step in history) / run.wall
        for kills in range(args.kills):
            # Most moments lie a little way into the loop, so the kills spread over all of it.
            moment = chance.uniform(0, run.cpu - loop)
            if chance.random() < 0.7:
                moment = run.cpu - loop + chance.uniform(0, 2 * loop / args.kills)
            if not killed_at(moment, args.job, "-o", broken, "--resume", *flags):
                sys.exit(f"The run ended after {kills} kills. Give it more --iterations.")
            saved = iterations_saved(broken)
            print(f"killed after {moment:.1f} s of CPU, with {saved} iterations saved", flush=True)
        fuse(args.job, "-o", broken, "--resume", *flags)
        same = filecmp.cmp(whole / "volume.tif", broken / "volume.tif", shallow=False)
    print(f"After {len(history)} iterations: {'the same' if same else 'OTHER'} bits")
    return same


if __name__ == "__main__":
    sys.exit(0 if main() else "A target was missed.")
