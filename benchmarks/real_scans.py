"""Reconstruct a real scan from its even views, and see how well each method predicts the odd ones.

python -m benchmarks.real_scans JOB.toml [--bin N] [--picture FILE]

The volume is projected with no model of the scanner. "Linear" allows every method one gain. "Curve"
allows each a cubic, since a volume that is free of cupping no longer adds up to hardened rays. The
row "with its model" sends poly-mpf's volume through the spectrum, blur and shifts that it fitted.
"""

import argparse
import warnings
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
from PIL import Image

import mpf_gpu as mpf
from mpf_gpu.backends import select_backend
from mpf_gpu.core.geometry import select_views
from mpf_gpu.methods.poly_mpf.fields import HIGH, LOW
from mpf_gpu.methods.poly_mpf.solver import PolySolver
from mpf_gpu.physics.blur import blur_taps
from mpf_gpu.pipeline.stages import prepare_scans

METHODS = ("fdk", "pnp", "ray-mpf", "poly-mpf")


def half(scan: mpf.Scan, first: int) -> mpf.Scan:
    """Return every other view."""
    views = slice(first, None, 2)
    weights = None if scan.weights is None else scan.weights[views]
    geometry = select_views(scan.geometry, views)
    return replace(scan, projections=scan.projections[views], geometry=geometry, weights=weights)


def through_model(solver: PolySolver, odd: mpf.Scan, grid: mpf.Grid) -> np.ndarray:
    """Return the odd views' line integrals, each with the mean shift of its two neighbours."""
    backend, ones = select_backend("cpu"), np.ones_like(odd.projections)
    # The solver also holds what lies beyond the grid, which the other rows lack.
    low, high = (
        mpf.Projector(odd.geometry, grid).forward(field.on(backend, grid)) if field else 0 * ones
        for field in map(solver.estimate.get, (LOW, HIGH))
    )
    shifts = (solver.shifts[0] + np.roll(solver.shifts[0], -1, axis=0))[: len(ones)] / 2
    taps = blur_taps(solver.scanner.acquisitions[0].blur, shifts)
    tables = map(backend.asarray, (solver.scanner.spectrum_table(0), taps))
    return -backend.ray_residuals(low, high, ones, ones, *tables, 1e-6, 1e9)[0]


def misses(lines: np.ndarray, odd: mpf.Scan, through: np.ndarray) -> list[float]:
    """Return the RMS miss of the rays `through`, after a gain and after a cubic."""
    predicted, found = lines[through], []
    for powers in ([1], [0, 1, 2, 3]):
        terms, measured = predicted[:, None].astype(float) ** powers, odd.projections[through]
        fitted = terms @ np.linalg.lstsq(terms, measured)[0]
        found.append(float(np.sqrt(np.mean((fitted - measured) ** 2))))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", type=Path)
    parser.add_argument("--bin", type=int)
    parser.add_argument("--picture", type=Path)
    args = parser.parse_args()
    warnings.simplefilter("ignore", mpf.DataWarning)
    job = mpf.load_job(args.job, binning=args.bin)
    (scan,) = prepare_scans(select_backend("cpu"), job.scans[:1])
    even, odd = half(replace(scan, hints=()), 0), half(scan, 1)
    # The outer quarters of the rows leave the grid, or the field of view.
    rows, through = scan.geometry.detector_shape[0], np.zeros(odd.projections.shape, bool)
    through[:, rows // 4 : -rows // 4] = True
    through &= odd.projections.mean(axis=0) > 0.1 * odd.projections.mean(axis=0).max()
    through &= True if odd.weights is None else odd.weights > 0
    print("| Method | Linear | Curve |\n|---|---|---|")
    grid, slices, solvers, predictions = job.grid, [], [], {}
    for method in METHODS:
        with patch.object(PolySolver, "release", lambda solver: solvers.append(solver)):
            result = mpf.reconstruct(even, grid, method=method, remove_rings=False)
        grid, (z, y, _) = result.grid, (n // 2 for n in result.grid.shape)
        predictions[f"`{method}`"] = mpf.Projector(odd.geometry, grid).forward(result.volume)
        slices.append(np.vstack([result.volume[z - z // 3], result.volume[:, y]]))
    predictions["`poly-mpf`, with its model"] = through_model(solvers[0], odd, grid)
    for name, lines in predictions.items():
        print(f"| {name} |", *(f"{miss:.4f} |" for miss in misses(lines, odd, through)))
    if args.picture:
        grey = np.hstack(slices) / np.percentile(slices[0], 99.7)
        Image.fromarray((np.clip(0.15 + 0.85 * grey, 0, 1) * 255).astype(np.uint8)).save(
            args.picture
        )


if __name__ == "__main__":
    main()
