"""The initial FDK of each scan, from which the consensus methods start."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from mpf_gpu.backends.projected_extent import crop_to_projected_extent
from mpf_gpu.core import Array, InputError
from mpf_gpu.core.options import Settings
from mpf_gpu.core.result import History
from mpf_gpu.fusion.pixel_weights import pose_weights, weighted_sum
from mpf_gpu.methods.fixtures import find_fixtures
from mpf_gpu.methods.previews import preview
from mpf_gpu.methods.protocol import Problem, Solution
from mpf_gpu.operators.initial_volume import initial_volume
from mpf_gpu.segmentation.levels import matrix_attenuation, noise_level, solid_attenuation


@dataclass(frozen=True, eq=False)
class Initial:
    """What the initial FDKs show.

    Attributes:
        fixtures: For each scan that has a fixture, its FDK on its own grid.
        mean: On the common grid, the mean of the FDKs over the scans that saw each voxel.
        matrix_mu: The attenuation of the matrix material, in 1/mm.
        noise: The standard deviation of the noise in `mean`.
    """

    fixtures: Sequence[Array | None]
    mean: Array
    matrix_mu: float
    noise: float
    previews: Sequence[Array]


def crop_to_part(problem: Problem) -> Problem:
    """Return the problem with only the rows and columns of each scan that the part can shade."""
    pairs = zip(problem.scans, problem.layout.scan_grids, strict=True)
    scans = [crop_to_projected_extent(problem.backend, s, g.grid, g.support) for s, g in pairs]
    return replace(problem, scans=scans)


def initial_fdks(problem: Problem) -> tuple[Problem, Initial, list[Array]]:
    """Reconstruct each scan alone, around the part.

    Returns the problem with its fixtures outlined, what the FDKs show, and the FDKs on the common
    grid. Those come apart so that a method can free them once it has its start.
    """
    backend, layout, count = problem.backend, problem.layout, len(problem.scans)
    volumes, fixtures = [], []
    for k, (scan, scan_grid) in enumerate(zip(problem.scans, layout.scan_grids, strict=True)):
        problem.progress("Initial FDK", k, count)
        fdk = initial_volume(backend, scan.projections, scan.geometry, scan_grid.grid)
        volumes.append(scan_grid.to_common(backend, fdk))
        fixtures.append(None if scan_grid.fixture_mask is None else fdk)
    mean = average(problem, volumes, weights_in_view(problem))
    matrix_mu = matrix_attenuation(backend, mean, layout.common.voxel_mm)
    if matrix_mu <= 0:
        raise InputError(
            "The scans show no material on the grid. Check the grid's centre and size, and that "
            "the projections are line integrals."
        )
    matrix_mu = solid_attenuation(backend, mean, matrix_mu)
    if count > 1 and any(fixture is not None for fixture in fixtures):
        scan_grids = find_fixtures(backend, layout, volumes, weights_in_view(problem), matrix_mu)
        problem = replace(problem, layout=replace(layout, scan_grids=scan_grids))
        mean = average(problem, volumes, weights_in_view(problem))
    problem.progress("Initial FDK", count, count)
    noise = noise_level(backend, mean, (mean > matrix_mu / 2) & (mean < 2 * matrix_mu))
    previews = [preview(backend, volume, layout.common, layout.grid) for volume in volumes]
    return problem, Initial(fixtures, mean, matrix_mu, noise, previews), volumes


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
