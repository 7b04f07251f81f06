"""One outer iteration at the paper's size: 900 and 1150 views of 960 x 768, on a grid of 896³.

python -m benchmarks.full_size FOLDER [--memory 16GB] [flags for fuse]

FOLDER needs about 50 GB. The scans are made there once, and kept.
"""

import argparse
import json
import sys
from pathlib import Path

import numpy as np
from PIL import Image

import mpf_gpu as mpf
from benchmarks.fuse_process import fuse
from mpf_gpu import simulate as sim
from mpf_gpu.core.cone_beam import bin_geometry
from mpf_gpu.simulate.scanner import transmission

AIR_COUNTS, MOST_BYTES = 40_000, 20e9
PART = sim.Part(
    (
        sim.cylinder("pmma", (0, 0, 0), (19, 16, 23)),
        *(sim.cylinder("fe", (x, 1, z), (5, 5, 1.5)) for x in (-9, 8) for z in (-9, 10)),
        sim.cylinder("air", (2, 10, 2), (2, 2, 17)),
        sim.box("air", (-3, -10, 17), (5, 1, 2), (0, 0, 15)),
        sim.pore((0, 0, 10), 1.2),
        sim.pore((-6, 5, -17), 1.5),
    )
)
SCANS = (
    (mpf.ConeBeam(147.1, 569.4, 0.254, (960, 768), np.arange(900) * 360 / 900), mpf.Pose()),
    (
        mpf.ConeBeam(167.2, 580.2, 0.254, (768, 960), np.arange(1150) * 360 / 1150),
        mpf.Pose.from_euler_deg((3, 88, 7), (1.2, -0.8, 1.5)),
    ),
)


def scaled_down(size: int) -> tuple[list[mpf.Scan], mpf.Grid]:
    """Return the same scans and grid with `size` voxels a side in place of 896."""
    scans, scale = [], size / 896
    for k, (full, pose) in enumerate(SCANS):
        views = round(len(full.angles_deg) * scale)
        shape = [round(n * scale) for n in full.detector_shape]
        geometry = mpf.ConeBeam(
            *(full.source_object_mm, full.source_detector_mm, full.pixel_mm / scale, shape),
            np.arange(views) * 360 / views,
            centre_px=[(n - 1) / 2 for n in shape],
            roll_deg=0.0,
        )
        scans.append(sim.simulate_scan(PART, geometry, pose, seed=k, fine=1))
    return scans, mpf.Grid((size,) * 3, 0.065625 / scale)


def write_views(path: Path, geometry: mpf.ConeBeam, pose: mpf.Pose) -> None:
    """Rays are traced to a panel a quarter as fine, which is enlarged before the noise is added."""
    rng, (rows, cols) = np.random.default_rng(0), geometry.detector_shape
    coarse = transmission(PART, bin_geometry(geometry, 4), pose, scatter=0.01, fine=1)
    views = np.lib.format.open_memmap(path, "w+", np.uint16, geometry.projections_shape)
    for view, seen in zip(views, coarse, strict=True):
        counts = AIR_COUNTS * np.asarray(Image.fromarray(seen).resize((cols, rows), Image.BILINEAR))
        counts += np.sqrt(counts) * rng.standard_normal(counts.shape, np.float32)
        view[...] = np.maximum(counts + 0.5, 0)


def write_job(job: Path) -> None:
    job.parent.mkdir(parents=True, exist_ok=True)
    text = "[grid]\nshape = [896, 896, 896]\nvoxel_mm = 0.065625\n"
    for k, (geometry, pose) in enumerate(SCANS):
        write_views(job.parent / f"pose{k}.npy", geometry, pose)
        text += (
            f'\n[[scan]]\nimages = "pose{k}.npy"\nair = {AIR_COUNTS}\n'
            f"source_object_mm = {geometry.source_object_mm}\n"
            f"source_detector_mm = {geometry.source_detector_mm}\npixel_mm = {geometry.pixel_mm}\n"
            f"angles_deg = {{ start = 0, step = {geometry.angles_deg[1]} }}\n"
        )
    job.write_text(text)


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--memory", default="16GB")
    args, flags = parser.parse_known_args()
    job, out = args.folder / "job.toml", args.folder / "out"
    if not job.exists():
        write_job(job)
    flags += ["--overwrite", "--iterations", "1", "--memory", args.memory]
    run = fuse(job, "-o", out, *flags, echo=True)
    (step,) = json.loads((out / "result.json").read_text())["history"]
    print(
        f"peak {run.peak / 1e9:.2f} GB, plan {run.planned / 1e9:.1f} GB; {run.wall:.0f} s, "
        f"{run.cpu:.0f} s of CPU; the iteration took {step['seconds']:.0f} s"
    )
    return run.peak < MOST_BYTES


if __name__ == "__main__":
    sys.exit(0 if main() else "A target was missed.")
