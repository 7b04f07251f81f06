"""Each scan's FDK, and the levels that follow from them."""

from collections.abc import Sequence
from dataclasses import dataclass

from mpf_gpu.backends import Backend
from mpf_gpu.core import Array, InputError, Progress, Scan
from mpf_gpu.fusion.pixel_weights import say_of_poses, weighted_sum
from mpf_gpu.methods.fixtures import with_fixtures
from mpf_gpu.methods.layout import Layout
from mpf_gpu.operators.fdk.back_projection import filtered_back_projection
from mpf_gpu.runtime.loop import Solver
from mpf_gpu.segmentation.levels import host_level, noise_level, solid_level


@dataclass(frozen=True, eq=False)
class Problem:
    """Calibrated, upright scans on the device, cropped to the part's shadow, and their grids."""

    backend: Backend
    scans: list[Scan]
    layout: Layout
    progress: Progress
    solve: Solver


@dataclass(eq=False)
class FirstLook:
    """Volumes are on the common grid, but for `private`.

    Attributes:
        volumes: Each scan's FDK. A method empties the list once it has its start.
        private: Each scan's FDK in its own frame, if it has private voxels.
        mean: Their mean over the poses that saw each voxel.
        host: The host's attenuation.
        noise: The deviation of the noise in `mean`.
    """

    volumes: list[Array]
    private: list[Array | None]
    mean: Array
    host: float
    noise: float


def first_look(problem: Problem) -> FirstLook:
    """Reconstruct each scan alone, around the part."""
    backend, layout = problem.backend, problem.layout
    volumes, private = [], []
    for k, (scan, frame) in enumerate(zip(problem.scans, layout.frames, strict=True)):
        problem.progress("First look", k, len(problem.scans))
        own = filtered_back_projection(backend, scan.projections, scan.geometry, frame.grid)
        volumes.append(frame.to_common(backend, own))
        private.append(None if frame.private is None else own)
    mean = averaged(problem, volumes, say(problem))
    host = host_level(backend, mean, layout.common.voxel_mm)
    if host <= 0:
        raise InputError(
            "The scans show no material on the grid. Check the grid's centre and size, and that "
            "the projections are line integrals."
        )
    host = solid_level(backend, mean, host)
    if len(volumes) > 1 and any(own is not None for own in private):
        layout.frames[:] = with_fixtures(backend, layout, volumes, say(problem), host)
        mean = averaged(problem, volumes, say(problem))
    problem.progress("First look", len(volumes), len(volumes))
    noise = noise_level(backend, mean, (mean > host / 2) & (mean < 2 * host))
    return FirstLook(volumes, private, mean, host, noise)


def say(problem: Problem, weights: Array | None = None) -> Array:
    """`weights`, or equal ones, with no say for a pose where it has no data."""
    geometries = [scan.geometry for scan in problem.scans]
    return say_of_poses(problem.backend, geometries, problem.layout.frames, weights)


def averaged(problem: Problem, volumes: Sequence[Array], weights: Array) -> Array:
    """Σ M_k x_k, with nothing where the scans show air."""
    total = weighted_sum(volumes, weights)
    total *= problem.layout.support
    return total
