"""The initial FDK of each scan, from which the consensus methods start."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from mpf_gpu.backends.projected_extent import crop_to_projected_extent
from mpf_gpu.core import Array, InputError
from mpf_gpu.core.options import Settings
from mpf_gpu.core.result import History
from mpf_gpu.fusion.pixel_weights import pose_weights, weighted_sum
from mpf_gpu.methods.fixtures import exterior_on, find_fixtures, subtract_exterior
from mpf_gpu.methods.previews import preview
from mpf_gpu.methods.protocol import Problem, Solution
from mpf_gpu.operators.initial_volume import initial_volume
from mpf_gpu.segmentation.levels import matrix_attenuation, noise_level, solid_attenuation


@dataclass(frozen=True, eq=False)
class Initial:
    """What the initial FDKs show.

    Attributes:
        mean: On the common grid, the mean of the FDKs over the scans that saw each voxel.
        matrix_mu: The attenuation of the matrix material, in 1/mm.
        noise: The standard deviation of the noise in `mean`.
    """

    mean: Array
    matrix_mu: float
    noise: float
    previews: Sequence[Array]


def initial_fdks(problem: Problem) -> tuple[Problem, Initial, list[Array]]:
    """Reconstruct each scan alone, around the part.

    Returns the problem of the part alone, what the FDKs show, and the FDKs on the common grid.
    Those come apart so that a method can free them once it has its start.
    """
    backend, layout, count = problem.backend, problem.layout, len(problem.scans)
    volumes = []
    for k in range(count):
        problem.progress("Initial FDK", k, count)
        volumes.append(_fdk_of_part(problem, k))
    mean = average(problem, volumes, weights_in_view(problem))
    matrix_mu = matrix_attenuation(backend, mean, layout.common.voxel_mm)
    if matrix_mu <= 0:
        raise InputError(
            "The scans show no material on the grid. Check the grid's centre and size, and that "
            "the projections are line integrals."
        )
    matrix_mu = solid_attenuation(backend, mean, matrix_mu)
    problem = _without_exteriors(problem, matrix_mu)
    if any(scan_grid.exclusion_mask is not None for scan_grid in problem.layout.scan_grids):
        mean = average(problem, volumes, weights_in_view(problem))
    problem.progress("Initial FDK", count, count)
    noise = noise_level(backend, mean, (mean > matrix_mu / 2) & (mean < 2 * matrix_mu))
    previews = [preview(backend, volume, layout.common, layout.grid) for volume in volumes]
    return problem, Initial(mean, matrix_mu, noise, previews), volumes


def _fdk_of_part(problem: Problem, k: int) -> Array:
    backend, scan = problem.backend, problem.scans[k]
    scan_grid, exterior = problem.layout.scan_grids[k], problem.layout.exteriors[k]
    if exterior is None:
        scan = crop_to_projected_extent(backend, scan, scan_grid.grid, scan_grid.support)
    fdk = initial_volume(backend, scan.projections, scan.geometry, scan_grid.grid)
    if exterior is not None:
        fdk -= exterior_on(backend, exterior, scan_grid.grid)
    return scan_grid.to_common(backend, fdk)


def _without_exteriors(problem: Problem, matrix_mu: float) -> Problem:
    """Return the problem with only the rays that the part can shade, less their exteriors."""
    backend, layout = problem.backend, problem.layout
    scan_grids = find_fixtures(backend, layout, problem.scans, matrix_mu)
    scans = [
        subtract_exterior(backend, crop_to_projected_extent(backend, s, g.grid, g.support), rest)
        for s, g, rest in zip(problem.scans, scan_grids, layout.exteriors, strict=True)
    ]
    layout = replace(layout, scan_grids=scan_grids, exteriors=[None] * len(scans))
    return replace(problem, scans=scans, layout=layout)


def weights_in_view(problem: Problem, weights: Array | None = None) -> Array:
    """Return the pixel `weights`, or equal ones, with zero outside each scan's field of view."""
    return pose_weights(problem.backend, problem.geometries, problem.layout.scan_grids, weights)


def average(problem: Problem, volumes: Sequence[Array], weights: Array) -> Array:
    """Return Σ M_k x_k, with zero where the scans show air."""
    total = weighted_sum(volumes, weights)
    total *= problem.layout.support
    return total


def make_solution(
    problem: Problem,
    initial: Initial,
    settings: Settings,
    volume: Array,
    history: History,
    weights: Array,
) -> Solution:
    """Return a volume on the common grid as a solution, with what the initial FDKs showed."""
    recorded = settings.plain() | {"host_level": initial.matrix_mu, "noise_level": initial.noise}
    grid, previews = problem.layout.common, initial.previews
    return Solution(volume, grid, recorded, history, pixel_weights=weights, previews=previews)
