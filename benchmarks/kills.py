"""Kill a run at random moments, resume it each time, and compare it with an unbroken one.

python -m benchmarks.kills JOB.toml [--kills 10] [--seed 0] [flags for fuse]
"""

import argparse
import filecmp
import json
import random
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.fuse_process import fuse, start


def iterations_saved(out: Path) -> int:
    paths = (out / ".mpf-gpu").glob("checkpoint-*.npz")
    return sum(len(json.loads(np.load(path)["record.json"])["history"]) for path in paths)


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", type=Path)
    parser.add_argument("--kills", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0)
    args, flags = parser.parse_known_args()
    chance = random.Random(args.seed)
    with tempfile.TemporaryDirectory() as folder:
        whole, broken = Path(folder, "whole"), Path(folder, "broken")
        wall = fuse(args.job, "-o", whole, *flags).wall
        history = json.loads((whole / "result.json").read_text())["history"]
        loop = sum(step["seconds"] for step in history)
        # Each life may reach into the loop by a share of it, so that the kills are spread over all.
        longest = wall - loop + 3 * loop / args.kills
        for _ in range(args.kills):
            with start(args.job, "-o", broken, "--resume", *flags) as process:
                time.sleep(moment := longest * chance.random() ** 0.25)
                fate = "killed" if process.poll() is None else "had finished"
                process.kill()
            print(
                f"{fate} at {moment:.1f} s, {iterations_saved(broken)} iterations saved", flush=True
            )
        fuse(args.job, "-o", broken, "--resume", *flags)
        same = filecmp.cmp(whole / "volume.tif", broken / "volume.tif", shallow=False)
    print(f"After {len(history)} iterations: {'the same' if same else 'OTHER'} bits")
    return same


if __name__ == "__main__":
    sys.exit(0 if main() else "A target was missed.")
