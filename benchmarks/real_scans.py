"""Reconstruct a real scan from its even views, and see how well each method predicts the odd ones.

python -m benchmarks.real_scans JOB.toml [--bin N] [--picture FILE]

The volume is projected with no model of the scanner. "Linear" allows every method one gain. "Curve"
allows each a cubic, since a volume that is free of cupping no longer adds up to hardened rays.
"""

import argparse
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import Image

import mpf_gpu as mpf
from mpf_gpu.backends import select_backend
from mpf_gpu.core.geometry import select_views
from mpf_gpu.pipeline.stages import prepare_scans

METHODS = ("fdk", "pnp", "ray-mpf", "poly-mpf")


def half(scan: mpf.Scan, first: int) -> mpf.Scan:
    """Return every other view."""
    views = slice(first, None, 2)
    weights = None if scan.weights is None else scan.weights[views]
    geometry = select_views(scan.geometry, views)
    return replace(scan, projections=scan.projections[views], geometry=geometry, weights=weights)


def misses(result: mpf.Result, odd: mpf.Scan, through: np.ndarray) -> list[float]:
    """Return the RMS miss of the rays `through`, after a gain and after a cubic."""
    predicted = mpf.Projector(odd.geometry, result.grid).forward(result.volume)[through]
    found = []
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
    grid, slices = job.grid, []
    for method in METHODS:
        result = mpf.reconstruct(even, grid, method=method, remove_rings=False)
        grid, (z, y, _) = result.grid, (n // 2 for n in result.grid.shape)
        print(f"| `{method}` |", *(f"{miss:.4f} |" for miss in misses(result, odd, through)))
        slices.append(np.vstack([result.volume[z - z // 3], result.volume[:, y]]))
    if args.picture:
        grey = np.hstack(slices) / np.percentile(slices[0], 99.7)
        Image.fromarray((np.clip(0.15 + 0.85 * grey, 0, 1) * 255).astype(np.uint8)).save(
            args.picture
        )


if __name__ == "__main__":
    main()
