"""How well the axis, the roll and the sense are found, and how much of a ring pattern goes.

python -m benchmarks.calibration [--parts N] [--large]
"""

import argparse
import time
import tracemalloc
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

import mpf_gpu as mpf
from mpf_gpu import simulate as sim
from mpf_gpu.backends import select_backend
from mpf_gpu.calibration.axis import calibrate
from mpf_gpu.core.messages import collect_messages
from mpf_gpu.correction.bad_pixels import correct_bad_pixels
from mpf_gpu.correction.checks import check_scan
from mpf_gpu.correction.rings import remove_rings
from tests.parts import random_part, random_pose

SIZE, VIEWS = 96, 120


@dataclass(frozen=True)
class Kind:
    """A kind of scan. The axis lies `shift_px` from the middle, either way, give or take 4."""

    arc_deg: int = 360
    air_counts: int = 40_000
    zoom: float = 1.0
    shift_px: float = 0.0
    most_roll_deg: float = 2.0


KINDS = {
    "Full circle": Kind(),
    "Full circle, no roll": Kind(most_roll_deg=0),
    "300 counts in air": Kind(air_counts=300),
    "Part wider than the field": Kind(zoom=2.5),
    "Panel offset by a quarter": Kind(shift_px=SIZE / 4),
    "210 degrees": Kind(arc_deg=210),
    "180 degrees": Kind(arc_deg=180),
}


def scans(kind: Kind, count: int) -> Iterator[mpf.Scan]:
    """Random parts with metal in random poses. Each scan carries its true geometry."""
    for seed in range(count):
        rng = np.random.default_rng(seed)
        part, middle = random_part(rng), (SIZE - 1) / 2
        geometry = sim.fitting_geometry(part, SIZE, VIEWS)
        geometry = replace(
            geometry,
            pixel_mm=geometry.pixel_mm / kind.zoom,
            angles_deg=geometry.angles_deg[: VIEWS * kind.arc_deg // 360],
            centre_px=(middle, middle + kind.shift_px * (-1) ** seed + rng.uniform(-4, 4)),
            roll_deg=kind.most_roll_deg * rng.uniform(-1, 1),
        )
        pose = random_pose(rng)
        yield sim.simulate_scan(part, geometry, pose, air_counts=kind.air_counts, seed=seed)


def outcome(scan: mpf.Scan) -> tuple[float, float, bool, bool, float]:
    """The axis's and the roll's errors, any false alarm, a caught sense, and the pattern left."""
    backend, true = select_backend("cpu"), scan.geometry
    unsaid = replace(true, centre_px=None, roll_deg=None)
    with collect_messages() as messages:
        found = calibrate(backend, scan.projections, unsaid)
    alarm = bool(messages.warnings) or remove_rings(backend, scan.projections, found)[1]
    negated = replace(unsaid, angles_deg=-true.angles_deg)
    corrected = calibrate(backend, scan.projections, negated, hints={"sense"})
    pattern = np.random.default_rng(0).normal(0, 0.02, true.detector_shape).astype(np.float32)
    left = remove_rings(backend, scan.projections + pattern, found)[0][0] - scan.projections[0]
    return (
        abs(found.centre_px[1] - true.centre_px[1]),
        abs(found.roll_deg - true.roll_deg),
        alarm,
        np.array_equal(corrected.angles_deg, true.angles_deg),
        np.diff(left).std() / np.diff(pattern).std(),
    )


def print_accuracy(count: int) -> None:
    print("| Scan | Axis, px | Roll, degrees | False alarms | Wrong sense caught | Pattern left |")
    print("|---|---|---|---|---|---|")
    for name, kind in KINDS.items():
        axis, roll, alarms, caught, left = np.array([outcome(s) for s in scans(kind, count)]).T
        errors = " | ".join(f"{np.median(e):.3f} / {e.max():.3f}" for e in (axis, roll))
        print(
            f"| {name} | {errors} | {alarms.sum():.0f} | {caught.sum():.0f} of {count} "
            f"| {np.median(left):.0%} |",
            flush=True,
        )


def enlarged(scan: mpf.Scan, factor: int) -> mpf.Scan:
    """The scan with `factor` times the views, rows and columns, by interpolation, and new noise."""
    views, rows, cols = (factor * n for n in scan.projections.shape)
    rng, projections = np.random.default_rng(0), np.empty((views, rows, cols), np.float32)
    for view, copies in zip(scan.projections, np.split(projections, views // factor), strict=True):
        rng.standard_normal(dtype=np.float32, out=copies)
        copies *= 0.01
        copies += ndimage.zoom(view, factor, order=1, mode="nearest", grid_mode=True)
    geometry = replace(
        scan.geometry,
        pixel_mm=scan.geometry.pixel_mm / factor,
        detector_shape=(rows, cols),
        angles_deg=np.arange(views) * 360 / views,
    )
    return mpf.Scan(projections, geometry)


def print_cost(scan: mpf.Scan) -> None:
    backend, projections = select_backend("cpu"), scan.projections
    unsaid = replace(scan.geometry, centre_px=None, roll_deg=None)

    def prepare() -> float:
        start = time.process_time()
        check_scan(backend, correct_bad_pixels(backend, projections, "scan"), unsaid, "scan")
        remove_rings(backend, projections, calibrate(backend, projections, unsaid))
        return time.process_time() - start

    seconds = min(prepare() for _ in range(3))
    tracemalloc.start()
    prepare()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    print(f"{projections.shape}: {seconds:.3f} s of CPU, {peak / 1e6:.0f} MB beside the scan")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", type=int, default=12, help="random parts for each row")
    parser.add_argument("--large", action="store_true", help="also time a scan of 2.3 GB")
    args = parser.parse_args()
    warnings.simplefilter("ignore", mpf.DataWarning)
    if args.parts:
        print_accuracy(args.parts)
    scan = next(scans(Kind(), 1))
    print_cost(scan)
    if args.large:
        print_cost(enlarged(scan, 8))


if __name__ == "__main__":
    main()
