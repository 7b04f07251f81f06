"""Each scan's FDK, and the levels that follow from them."""

from collections.abc import Sequence
from dataclasses import dataclass

from mpf_gpu.backends import Backend
from mpf_gpu.core import Array, InputError, Progress, Scan
from mpf_gpu.fusion.pixel_weights import pose_weights, weighted_sum
from mpf_gpu.methods.fixtures import find_fixtures
from mpf_gpu.methods.layout import Layout
from mpf_gpu.operators.fdk.back_projection import filtered_back_projection
from mpf_gpu.runtime.loop import Solver
from mpf_gpu.segmentation.levels import matrix_attenuation, noise_level, solid_attenuation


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
    """Volumes are on the common grid, but for `fixture_mask`.

    Attributes:
        volumes: Each scan's FDK. A method empties the list once it has its start.
        fixture_mask: Each scan's FDK in its own frame, if it has private voxels.
        mean: Their mean over the poses that saw each voxel.
        matrix_mu: The host's attenuation.
        noise: The deviation of the noise in `mean`.
    """

    volumes: list[Array]
    fixture_mask: list[Array | None]
    mean: Array
    matrix_mu: float
    noise: float


def first_look(problem: Problem) -> FirstLook:
    """Reconstruct each scan alone, around the part."""
    backend, layout = problem.backend, problem.layout
    volumes, fixture_mask = [], []
    for k, (scan, scan_grid) in enumerate(zip(problem.scans, layout.scan_grids, strict=True)):
        problem.progress("First look", k, len(problem.scans))
        own = filtered_back_projection(backend, scan.projections, scan.geometry, scan_grid.grid)
        volumes.append(scan_grid.to_common(backend, own))
        fixture_mask.append(None if scan_grid.fixture_mask is None else own)
    mean = averaged(problem, volumes, say(problem))
    matrix_mu = matrix_attenuation(backend, mean, layout.common.voxel_mm)
    if matrix_mu <= 0:
        raise InputError(
            "The scans show no material on the grid. Check the grid's centre and size, and that "
            "the projections are line integrals."
        )
    matrix_mu = solid_attenuation(backend, mean, matrix_mu)
    if len(volumes) > 1 and any(own is not None for own in fixture_mask):
        layout.scan_grids[:] = find_fixtures(backend, layout, volumes, say(problem), matrix_mu)
        mean = averaged(problem, volumes, say(problem))
    problem.progress("First look", len(volumes), len(volumes))
    noise = noise_level(backend, mean, (mean > matrix_mu / 2) & (mean < 2 * matrix_mu))
    return FirstLook(volumes, fixture_mask, mean, matrix_mu, noise)


def say(problem: Problem, weights: Array | None = None) -> Array:
    """`weights`, or equal ones, with no say for a pose where it has no data."""
    geometries = [scan.geometry for scan in problem.scans]
    return pose_weights(problem.backend, geometries, problem.layout.scan_grids, weights)


def averaged(problem: Problem, volumes: Sequence[Array], weights: Array) -> Array:
    """Σ M_k x_k, with nothing where the scans show air."""
    total = weighted_sum(volumes, weights)
    total *= problem.layout.support
    return total
