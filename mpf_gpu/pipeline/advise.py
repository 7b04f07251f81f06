"""From a first scan, how to place the part for the next."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from mpf_gpu.backends import Backend, select_backend
from mpf_gpu.core import Array, Floats, Grid, Pose, Scan, VectorBeam, silent
from mpf_gpu.core.checks import of_type
from mpf_gpu.core.geometry import views_per_voxel
from mpf_gpu.core.options import Options
from mpf_gpu.inspection.next_pose import NextAxis, best_axis
from mpf_gpu.methods.initial import initial_fdks
from mpf_gpu.methods.layout import lay_out
from mpf_gpu.methods.protocol import Problem
from mpf_gpu.methods.ray_mpf.first_estimate import first_estimate, metal_settings
from mpf_gpu.methods.ray_mpf.start import streak_free_start
from mpf_gpu.operators.binning import bin_projections
from mpf_gpu.operators.filters import blur, dilate
from mpf_gpu.operators.vector_orbit import view_angles_deg
from mpf_gpu.pipeline.stages import prepare_scans
from mpf_gpu.runtime.local import LocalExecutor
from mpf_gpu.runtime.loop import CheckpointedLoop

_WIDEST_PX, _PROBES = 200, 1500


@dataclass(frozen=True, kw_only=True)
class Advice:
    """The next pose.

    Attributes:
        instructions: What to do at the machine.
        pose: From the common frame to the next scan's, if the instructions are followed exactly.
        coverage_now: From 0 to 1, the mean confidence over the matrix with this scan alone.
        coverage_expected: The same, with both scans.
    """

    instructions: str
    pose: Pose
    coverage_now: float
    coverage_expected: float


def advise(scan: Scan, *, device: str = "auto") -> Advice:
    """Choose the pose of a second scan that best covers what the metal hides in this one.

    Args:
        scan: The first scan. It is calibrated as by `reconstruct`.
        device: "auto", "cpu", "cuda" or "cuda:N".

    Returns:
        An `Advice`, with instructions for the operator.

    Raises:
        InputError: The scan cannot be used, or shows no part.
        DeviceError: The device is not there, or its memory ran out.
    """
    backend = select_backend(device, of_type("scan", scan, Scan).projections)
    with backend.active():
        (ready,) = prepare_scans(backend, [scan])
        found = _next_axis(backend, ready)
    best = found or NextAxis(np.array([1.0, 0, 0]), 1.0, 1.0)
    x, y, z = best.axis.tolist()
    tilt = math.acos(min(z, 1))
    turn = Rotation.from_rotvec(tilt * np.array([y, -x, 0]) / (math.hypot(x, y) or 1))
    # Tipping the top towards the source stands upright what leaned away from the source.
    leaning = math.degrees(math.atan2(-x, y))
    view = int(np.abs((_angles_deg(ready) - leaning + 180) % 360 - 180).argmin())
    opening = "" if found else "No metal was found, so a second pose would only lower the noise. "
    return Advice(
        instructions=opening + _in_words(ready, view, leaning, math.degrees(tilt), scan),
        pose=Pose(turn) @ (scan.pose or Pose()),
        coverage_now=best.coverage_now,
        coverage_expected=best.coverage_expected,
    )


def _angles_deg(scan: Scan) -> Floats:
    geometry = scan.geometry
    return view_angles_deg(geometry) if isinstance(geometry, VectorBeam) else geometry.angles_deg


def _in_words(ready: Scan, view: int, leaning: float, tilt: float, given: Scan) -> str:
    stage = f"{_angles_deg(given)[view]:z.0f} degrees, as for image {view + 1}"
    if abs((_angles_deg(ready)[view] - leaning + 180) % 360 - 180) > 10:
        # A short scan has no image from there. Calibration may have reversed the angles.
        same = isinstance(given.geometry, VectorBeam) or np.array_equal(
            _angles_deg(ready), _angles_deg(given)
        )
        stage = f"{(leaning if same else -leaning) % 360:.0f} degrees"
    return (
        f"Leave the part as it was scanned, and turn the stage to {stage}. Then tip the part by "
        f"{tilt:.0f} degrees, so that its top (+z, the end in the volume's last slices) leans "
        "towards the source. Fix it like that, centred on the stage, and scan again. Within 10 "
        "degrees is close enough, and you need not note the angle."
    )


def _next_axis(backend: Backend, scan: Scan) -> NextAxis | None:
    views, detector = views_per_voxel(scan.geometry), scan.geometry.detector_shape
    factor = math.ceil(max(detector) / _WIDEST_PX)
    projections, geometry = bin_projections(
        backend, scan.projections, scan.geometry, factor, max(views // _WIDEST_PX, 1)
    )
    scans = [replace(scan, projections=projections, geometry=geometry, weights=None)]
    layout = lay_out(backend, scans, [Pose()], None)
    executor = LocalExecutor(backend)
    loop = CheckpointedLoop(executor, None, silent)
    problem = Problem(backend, scans, [Pose()], layout, Options(), silent, loop, executor)
    problem, initial, fdks = initial_fdks(problem)
    settings = metal_settings(problem.options.settings, initial)
    if (first := first_estimate(problem, initial, fdks, settings)) is None:
        return None
    start = streak_free_start(problem, initial, first, settings.tau_metal)
    inserts = start.metal.fraction > 0.3
    probes = _points(
        backend, (start.image > initial.matrix_mu / 2) & ~dilate(inserts, 2), layout.common
    )
    if not len(probes):
        return None
    probes = np.random.default_rng(0).permutation(probes)[:_PROBES]
    faces = _faces(backend.to_host(blur(start.image, 2)), initial.matrix_mu)
    metal_mm = _points(backend, inserts, layout.common)
    return best_axis(metal_mm, 1.5 * layout.common.voxel_mm, probes, faces)


def _faces(image: Floats, matrix_mu: float) -> Floats:
    slopes = np.stack([np.gradient(image, axis=k) for k in (2, 1, 0)], axis=-1).reshape(-1, 3)
    steepness = np.linalg.norm(slopes, axis=1)
    steep = np.flatnonzero(steepness >= min(0.15 * matrix_mu, steepness.max()))
    some = np.random.default_rng(0).permutation(steep)[:_PROBES]
    return np.asarray(slopes[some] / (steepness[some, None] + 1e-30), np.float64)


def _points(backend: Backend, mask: Array, grid: Grid) -> Floats:
    indices = np.argwhere(backend.to_host(mask))[:, ::-1]
    return np.asarray(grid.origin_mm + grid.voxel_mm * indices, np.float64)
