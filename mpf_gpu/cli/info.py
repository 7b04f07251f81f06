"""`mpf-gpu info`: what would be read, from the metadata alone, and the plan."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mpf_gpu.backends import select_backend
from mpf_gpu.cli.plan import print_plan
from mpf_gpu.cli.terminal import print_line, print_rows
from mpf_gpu.core import ConeBeam, VectorBeam
from mpf_gpu.core.geometry import bin_geometry, pixel_at_axis_mm
from mpf_gpu.core.options import Options
from mpf_gpu.core.readout import whole_image_px
from mpf_gpu.io import JobInfo, ScanInfo, describe
from mpf_gpu.io.info import Images
from mpf_gpu.io.writers.record import CIRCLE_KEYS, pose_record
from mpf_gpu.pipeline.planning import plan_job


def run_info(sources: list[Path], binning: int | None, as_json: bool) -> JobInfo:
    """Print each scan, in words or as JSON."""
    job = describe(sources, binning)
    if as_json:
        print(json.dumps([_record(scan) for scan in job.scans], indent=2, allow_nan=False))
        return job
    for k, scan in enumerate(job.scans, start=1):
        print_line(f"Scan {k}: {scan.name}", "bold")
        print_rows(_rows(scan, first=k == 1))
        print_line()
    if grid := job.grid:
        size = " x ".join(map(str, grid.shape[::-1]))
        print_line(
            f"Grid: {size} voxels of {grid.voxel_mm:.4g} mm, about {_listed(grid.centre_mm)} mm"
        )
    else:
        print_line("Grid: to be fitted to the part")
    return job


def run_plan(job: JobInfo, options: Options) -> None:
    """Print what `fuse` would need with these options."""
    plan = plan_job(job, options, select_backend(options.device).free_bytes())
    print_line()
    print_plan(plan)
    if refusal := plan.refusal():
        print_line(refusal, "bold")


def _record(scan: ScanInfo) -> dict[str, Any]:
    geometry = scan.geometry
    return {
        "name": scan.name,
        "source": scan.source,
        **{key: getattr(geometry, key, None) for key in CIRCLE_KEYS},
        "centre_px": _centre_px(scan),
        "detector_shape": geometry.detector_shape,
        "bin": scan.binning,
        "pose": scan.pose and pose_record(scan.pose),
        "missing": scan.missing,
        "angles_deg": geometry.angles_deg.tolist() if isinstance(geometry, ConeBeam) else None,
        "vectors": geometry.vectors.tolist() if isinstance(geometry, VectorBeam) else None,
    }


def _centre_px(scan: ScanInfo) -> tuple[float, float] | None:
    images = scan.images
    centre = scan.geometry.centre_px if isinstance(scan.geometry, ConeBeam) else None
    if (images.origin_px, images.pixel_scale) == ((0, 0), (1, 1)):
        return centre
    return centre and whole_image_px(centre, images.origin_px, images.pixel_scale)


def _rows(scan: ScanInfo, first: bool) -> list[tuple[str, str]]:
    geometry, coarse = scan.geometry, bin_geometry(scan.geometry, scan.binning)
    rows, cols = geometry.detector_shape
    pose = _known(scan, "pose", scan.pose.euler_deg if scan.pose else None, "degrees about x, y, z")
    if scan.pose and scan.pose.translation_mm.any():
        pose = f"{_listed(scan.pose.translation_mm)} mm, after {pose}"
    pitch = f" of {geometry.pixel_mm:g} mm" if isinstance(geometry, ConeBeam) else ""
    binning = f", binned by {scan.binning}" if scan.binning > 1 else ""
    return [
        ("Source", scan.source),
        ("Images", scan.missing or _images(scan.images)),
        ("Detector", f"{rows} rows x {cols} columns{pitch}{binning}"),
        *_orbit(scan),
        ("Pose", "sets the common frame" if first and scan.pose is None else pose),
        ("Finest voxel", f"{pixel_at_axis_mm(coarse):.4g} mm"),
        ("Projections", f"{4 * math.prod(coarse.projections_shape) / 1e6:,.1f} MB in memory"),
    ]


def _orbit(scan: ScanInfo) -> list[tuple[str, str]]:
    if isinstance(geometry := scan.geometry, VectorBeam):
        low, high = (_listed(end(geometry.vectors[:, :3], axis=0)) for end in (np.min, np.max))
        return [
            ("Vectors", f"{len(geometry.vectors)} views, with the source from {low} to {high} mm")
        ]
    return [
        ("Source to axis", f"{geometry.source_object_mm:g} mm"),
        ("Source to detector", f"{geometry.source_detector_mm:g} mm"),
        ("Angles", _angles(geometry.angles_deg)),
        ("Central ray", _known(scan, "centre_px", _centre_px(scan), "as row, column")),
        ("Roll", _known(scan, "roll_deg", geometry.roll_deg, "degrees")),
    ]


def _known(scan: ScanInfo, hint: str, value: ArrayLike | None, unit: str) -> str:
    if value is None:
        return "to be found from the data"
    return f"{_listed(value)} {unit}" + (", to be refined" if hint in scan.hints else "")


def _images(images: Images) -> str:
    if images.line_integrals:
        return f"{len(images.views)} of line integrals"
    air = "air to be estimated" if images.air is None else f"air at {images.air:g}"
    parts = [f"{len(images.views)} of counts", f"{len(images.flat)} flat" if images.flat else air]
    if images.dark:
        parts.append(f"{len(images.dark)} dark")
    if images.defects:
        parts.append(f"{len(images.defects)} pixels listed as bad")
    return ", ".join(parts)


def _angles(angles_deg: ArrayLike) -> str:
    angles = np.asarray(angles_deg)
    if len(angles) == 1:
        return f"one view, at {angles[0]:g} degrees"
    steps = np.diff(angles)
    pace = f"steps of {steps.mean():g}" if np.ptp(steps) < 1e-3 else "uneven steps"
    return f"{len(angles)} views from {angles[0]:zg} to {angles[-1]:zg} degrees, in {pace}"


def _listed(values: ArrayLike) -> str:
    return ", ".join(f"{value:zg}" for value in np.round(np.atleast_1d(values), 3))
