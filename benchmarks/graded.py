"""Fuse the yardstick's cases as a user would, from job.toml with all faults, and grade them.

The default's figures in the manual come from `python -m benchmarks.graded standard`, `held-out`
and `harm`. A case may also be named, as `plug-4` or `plug-4-lowdose`.
"""

import argparse
import os
import tempfile
from pathlib import Path

import tifffile

from benchmarks import yardstick
from benchmarks.fuse_process import fuse

VARIANTS = {
    "nometal": {"metal": False},
    "ideal": {"without": ["all"]},
    "lowdose": {"dose": 0.1},
    "other": {"scanner": "other"},
    "onepose": {"poses": 1},
    "threeposes": {"poses": 3},
    "s320": {"size": 320},
    "s448": {"size": 448},
}
# Nothing was tuned on a seed above 7, nor on a held-out assembly.
GROUPS = {
    "standard": [f"{name}-{seed}" for seed in (8, 9, 10) for name in yardstick.STANDARD],
    "held-out": [f"{name}-8" for name in yardstick.HELD_OUT],
    "harm": ["granular-8", *(f"valve-8-{variant}" for variant in list(VARIANTS)[:6])],
}


def case(label: str) -> Path:
    """Return the folder of a case, which is simulated once. MPF_GPU_CASES keeps them."""
    root = Path(os.environ.get("MPF_GPU_CASES") or Path(tempfile.gettempdir(), "mpf-gpu-cases"))
    name, seed, *variants = label.split("-")
    if not (root / label / "truth.npz").exists():
        options = {key: value for variant in variants for key, value in VARIANTS[variant].items()}
        yardstick.write_case(name, root / label, seed=int(seed), **options)
    return root / label


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+", help=f"{', '.join(GROUPS)}, or NAME-SEED[-VARIANT]")
    parser.add_argument("--methods", nargs="+", default=["fdk", "auto"])
    parser.add_argument("--keep", type=Path, help="a folder for the results")
    args = parser.parse_args()
    print("| Case | Method | Found | False | Error | CPU s | Peak MB | Plan MB | Missed |")
    print("|---" * 9 + "|")
    with tempfile.TemporaryDirectory() as scratch:
        for label in (label for name in args.cases for label in GROUPS.get(name, [name])):
            for method in args.methods:
                out = Path(args.keep or scratch, label + f"-{method}" * (method != "auto"))
                run = fuse(case(label) / "job.toml", "-o", out, "--method", method, "--overwrite")
                grade = yardstick.grade(case(label), tifffile.imread(out / "volume.tif"))
                kinds = grade["kinds"].items()
                missed = ", ".join(f"{k} {n}" for k, n in kinds if len(set(n.split("/"))) > 1)
                figures = [grade[name] for name in ("found", "false", "error")]
                costs = [f"{value:.0f}" for value in (run.cpu, run.peak / 1e6, run.planned / 1e6)]
                print("", label, method, *figures, *costs, missed, "", sep=" | ", flush=True)


if __name__ == "__main__":
    main()
