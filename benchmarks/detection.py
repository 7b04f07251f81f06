"""How well the defect list finds what was seeded in simulated parts, with all faults.

python -m benchmarks.detection table WORK    # the usual defects of the five standard assemblies
python -m benchmarks.detection curve WORK    # pores of all sizes, and the manual's plot

WORK keeps the cases and their results. Those that are there already are used again.
"""

import argparse
import json
import math
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from scipy import stats

from benchmarks.fuse_process import fuse
from benchmarks.yardstick import FIELD_MM, STANDARD, Assembly, true_defects, write_case
from benchmarks.yardstick.defects import seed_defects
from benchmarks.yardstick.matching import match_defects, surface_distances
from mpf_gpu import Grid
from mpf_gpu.inspection.part import segment_part
from mpf_gpu.pipeline.defects import mesh_of

_PORES_VOXELS, _BINS = np.linspace(3.0, 0.5, 120), 10


@dataclass(frozen=True)
class Outcome:
    """A case's true defects, its result's list, and the rows of that which show each defect."""

    out: Path
    true: Assembly
    table: Any
    matches: list[list[int]]
    record: dict[str, Any]

    def confirmed(self, rows: list[int]) -> bool:
        return bool((self.table.verdict[rows] == "confirmed").any())

    def pores(self) -> list[tuple[float, list[int]]]:
        """Return the diameter of each true pore, and its rows."""
        pairs = zip(self.true, self.matches, strict=True)
        return [(2 * piece.half_mm[0], rows) for piece, rows in pairs if piece.defect == "pore"]


def outcome_of(case: Path, method: str) -> Outcome:
    """Fuse a case with nothing given, and compare its defects.csv with the truth."""
    out = case.with_name(f"{case.name}-{method}")
    if not (out / "result.json").exists():
        fuse(case / "job.toml", "-o", out, "--method", method, "--resume")
    record, true = json.loads((out / "result.json").read_text()), true_defects(case)
    header = (out / "defects.csv").read_text().partition("\n")[0].split(",")
    types = [(name, "U9" if name in ("kind", "verdict") else float) for name in header]
    table = np.loadtxt(out / "defects.csv", types, delimiter=",", skiprows=1, ndmin=1)
    table = table.view(np.recarray)
    return Outcome(out, true, table, match_defects(true, table, record["grid"]["voxel_mm"]), record)


def print_row(name: str, assembly: Assembly, found: Outcome) -> None:
    """Print one case's figures."""
    false = np.delete(found.table.verdict, [row for rows in found.matches for row in rows])
    smallest = found.record["defects"]["smallest_pore_mm"]
    above = [bool(rows) for size, rows in found.pores() if size > smallest]
    errors = [
        found.table.volume_mm3[rows].sum() / (math.pi / 6 * size**3) - 1
        for size, rows in found.pores()
        if size >= 1 and rows
    ]
    grid = Grid(**found.record["grid"])
    mesh = mesh_of(segment_part(tifffile.imread(found.out / "volume.tif"), grid), metal=False)
    pieces = assembly + tuple(piece for piece in found.true if piece not in assembly)
    distance = surface_distances(pieces, mesh, 2 * grid.voxel_mm).mean() / grid.voxel_mm
    cells = (
        name,
        f"{sum(map(found.confirmed, found.matches))}/{len(found.true)}",
        f"{(false == 'confirmed').sum()}",
        f"{(false == 'doubtful').sum()}",
        f"{min(errors):+.0%} to {max(errors):+.0%}" if errors else "",
        f"{smallest} mm",
        f"{sum(above)}/{len(above)}",
        f"{distance:.3f}" + ("" if mesh.is_watertight else ", not watertight"),
    )
    print(f"| {' | '.join(cells)} |", flush=True)


def table(work: Path, given: argparse.Namespace) -> None:
    """Print the figures of each case, and the confirmed defects of each kind."""
    print(
        "| Case | Confirmed | False, confirmed | False, doubtful | Volume error, pores of 1 mm up "
        "| Stated smallest pore | Listed above it | Mesh distance (voxels) |\n" + "|---" * 8 + "|"
    )
    kinds, confirmed = Counter[str](), Counter[str]()
    for name, assembly in STANDARD.items():
        for seed in given.seeds:
            case = work / f"{name}-{seed}-s{given.size}{'-sound' if given.no_defects else ''}"
            if not case.exists():
                write_case(name, case, given.size, seed, defects=not given.no_defects)
            print_row(f"{name} {seed}", assembly, found := outcome_of(case, given.method))
            for piece, rows in zip(found.true, found.matches, strict=True):
                kinds[piece.defect] += 1
                confirmed[piece.defect] += found.confirmed(rows)
    print("Confirmed:", ", ".join(f"{kind} {confirmed[kind]}/{n}" for kind, n in kinds.items()))


def curve(work: Path, given: argparse.Namespace) -> None:
    """Print and plot the probability that a pore is listed, and confirmed, by its diameter."""
    pores, stated = [], []
    radii_mm = _PORES_VOXELS / 2 * FIELD_MM / given.size
    catalogue = [("pore", "air", (radius,) * 3, 1.0) for radius in radii_mm.tolist()]
    for name, assembly in STANDARD.items():
        for seed in given.seeds:
            if not (case := work / f"{name}-{seed}-s{given.size}-pores").exists():
                pieces = assembly + seed_defects(assembly, seed, catalogue)
                write_case(pieces, case, given.size, seed)
            found = outcome_of(case, given.method)
            stated.append(smallest := found.record["defects"]["smallest_pore_mm"])
            own = [(size, bool(rows), found.confirmed(rows)) for size, rows in found.pores()]
            above = [listed for size, listed, _ in own if size > smallest]
            print(
                f"{name} {seed}: {sum(above)}/{len(above)} listed above {smallest} mm", flush=True
            )
            pores += own
    plot(given.plot, np.array(pores), stated, found.record["grid"]["voxel_mm"])


def plot(path: Path, pores: np.ndarray, stated: list[float], voxel_mm: float) -> None:
    """Draw each bin's fraction, with its 95% Wilson interval."""
    from matplotlib.figure import Figure

    axes = Figure((6.4, 3.6), layout="constrained").subplots()
    groups = np.array_split(pores[np.argsort(pores[:, 0])], _BINS)
    sizes = [group[:, 0].mean() for group in groups]
    for column, name, style in ((1, "Listed", "o-"), (2, "Confirmed", "x--")):
        tests = [stats.binomtest(int(group[:, column].sum()), len(group)) for group in groups]
        axes.plot(sizes, [test.statistic for test in tests], style, label=name)
        axes.fill_between(
            sizes, *np.transpose([t.proportion_ci(method="wilson") for t in tests]), alpha=0.15
        )
        print(name, ", ".join(f"{s:.2f} mm {t.k}/{t.n}" for s, t in zip(sizes, tests, strict=True)))
    axes.axvspan(min(stated), max(stated), color="0.85", zorder=0, label="Stated smallest pore")
    axes.set(xlabel="Pore diameter (mm)", ylabel="Probability of detection", ylim=(0, 1.03))
    axes.set_title(f"Simulation: {len(pores)} pores, voxels of {voxel_mm:.2f} mm", fontsize=11)
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    axes.figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("what", choices=("table", "curve"))
    parser.add_argument("work", type=Path)
    parser.add_argument("--seeds", type=int, nargs="+", default=[8])
    parser.add_argument("--size", type=int, default=160, help="voxels along a side")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--no-defects", action="store_true", help="seed none, for the table")
    parser.add_argument("--plot", type=Path, default=Path("docs/images/detection.png"))
    given = parser.parse_args()
    {"table": table, "curve": curve}[given.what](given.work, given)


if __name__ == "__main__":
    main()
