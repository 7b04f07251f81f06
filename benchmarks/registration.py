"""How often and how closely the poses are found, and whether the verdicts are right.

python -m benchmarks.registration [--pairs N] [--quick] [CASE ...]

A CASE is a folder with a job.toml, and a posed.toml that holds the true poses. Cases whose
names agree up to the first hyphen share a row.
"""

import argparse
import itertools
import time
import tomllib
import warnings
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import mpf_gpu as mpf
from mpf_gpu.backends import select_backend
from mpf_gpu.core.messages import collect_messages
from mpf_gpu.pipeline.stages import prepare_scans
from mpf_gpu.registration import find_poses
from tests.registration.pairs import (
    AWKWARD,
    MIRRORED,
    MISMATCHED,
    SYMMETRIC,
    TIED,
    Pair,
    errors,
    random_pair,
)

SIZE = 96
MOST_DEG, MOST_VOXELS = 0.2, 0.2


@dataclass(frozen=True)
class Outcome:
    """Of one set of scans. `errors` is degrees, voxels and % of scale for each further scan."""

    name: str
    verdict: str
    errors: list[tuple[float, float, float]]
    seconds: float


def attempt(name: str, scans: list[mpf.Scan], truths: list[tuple[mpf.Pose, float]]) -> Outcome:
    """Register calibrated scans with no hint. `truths` has each further scan's pose and scale."""
    start = time.process_time()
    try:
        with collect_messages() as messages:
            poses, verdicts = find_poses(select_backend("cpu"), scans)
    except mpf.InputError as error:
        verdict = "refused as a mirror" if "mirror" in str(error) else "refused"
        return Outcome(name, verdict, [], time.process_time() - start)
    seconds = time.process_time() - start
    ambiguous = any(verdict.alternatives for verdict in verdicts)
    verdict = "ambiguous" if ambiguous else "found with a warning" if messages.warnings else "found"
    misses = [
        (*errors(pose, truth, scans), 100 * abs(found.scale / scale - 1))
        for pose, found, (truth, scale) in zip(poses[1:], verdicts[1:], truths, strict=True)
    ]
    return Outcome(name, verdict, misses, seconds)


def simulated(pairs: dict[str, Pair]) -> list[Outcome]:
    """Scan each pair, and register it."""
    return [
        attempt(name, pair.scans(SIZE), [(pair.truth, pair.scale)]) for name, pair in pairs.items()
    ]


def stored(folder: Path) -> Outcome:
    """Calibrate a case from its files, and register it."""
    scans = prepare_scans(select_backend("cpu"), mpf.load_job(folder / "job.toml").scans)
    truths = [
        (
            mpf.Pose.from_euler_deg(true["pose"]["euler_deg"], true["pose"]["translation_mm"]),
            true["source_object_mm"] / scan.geometry.source_object_mm,
        )
        for true, scan in zip(
            tomllib.loads((folder / "posed.toml").read_text())["scan"], scans, strict=True
        )
    ][1:]
    return attempt(folder.name, scans, truths)


def row(title: str, outcomes: Iterable[Outcome], with_errors: bool = True) -> None:
    """Print one line of the table, and one for each pose that missed."""
    outcomes = list(outcomes)
    verdicts = ", ".join(f"{n} {word}" for word, n in Counter(o.verdict for o in outcomes).items())
    misses = [(o.name, *miss) for o in outcomes for miss in o.errors if with_errors]
    wide = [miss for miss in misses if miss[1] > MOST_DEG or miss[2] > MOST_VOXELS]
    cells = ["", "", "", ""]
    if misses:
        columns = np.array([miss[1:] for miss in misses]).T
        cells = [f"{len(misses) - len(wide)} of {len(misses)}"]
        cells += [f"{np.median(column):.3f} / {column.max():.3f}" for column in columns]
    seconds = np.median([o.seconds for o in outcomes])
    print(f"| {title} | {verdicts} | {' | '.join(cells)} | {seconds:.1f} |", flush=True)
    for name, degrees, voxels, scale in wide:
        print(f"| - {name} | | | {degrees:.3f} | {voxels:.3f} | {scale:.3f} | |")


def main() -> None:
    """Print a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", type=Path)
    parser.add_argument("--pairs", type=int, default=24, help="how many random orientations")
    parser.add_argument("--quick", action="store_true", help="leave out the awkward pairs")
    args = parser.parse_args()
    warnings.simplefilter("ignore", mpf.DataWarning)
    print(
        "| Scans | Verdicts | Within 0.2° and 0.2 voxel | Degrees | Voxels | Scale, % | Seconds |"
    )
    print("|---|---|---|---|---|---|---|")
    for part, folders in itertools.groupby(args.cases, lambda folder: folder.name.split("-")[0]):
        row(part, map(stored, folders))
    if args.pairs:
        pairs = {f"seed {seed}": random_pair(seed) for seed in range(args.pairs)}
        row("Random orientations", simulated(pairs))
    if not args.quick:
        row("Awkward scans and parts", simulated(AWKWARD))
        row("Symmetric but for small pores", simulated(TIED))
        row("Symmetric parts", simulated(SYMMETRIC), with_errors=False)
        row("Different parts", simulated(MISMATCHED), with_errors=False)
        row("One scan mirrored", simulated(MIRRORED), with_errors=False)


if __name__ == "__main__":
    main()
