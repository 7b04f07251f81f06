"""The methods `mpf` and `pixel-mpf`: one consensus of all the scans and a denoiser."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import fmean

from mpf_gpu.core import Array, Geometry
from mpf_gpu.core.options import Settings
from mpf_gpu.fusion.data_term import DataTerm, measured_term
from mpf_gpu.fusion.pixel_weights import WEIGHT_SETTINGS, default_weight_settings, metal_weights
from mpf_gpu.methods.consensus import (
    LOOP_SETTINGS,
    Fusion,
    LoopSettings,
    check_denoiser,
    solve_consensus,
)
from mpf_gpu.methods.consensus_cost import consensus_cost
from mpf_gpu.methods.cost import Cost, Sizes
from mpf_gpu.methods.initial import (
    Initial,
    average,
    initial_fdks,
    make_solution,
    weights_in_view,
)
from mpf_gpu.methods.protocol import Problem, Solution


@dataclass(frozen=True)
class Mpf:
    """With `pixel_weighted`, a scan counts for less in the voxels that its metal distorts."""

    name: str
    pixel_weighted: bool = False

    @property
    def uses(self) -> frozenset[str]:
        """The settings of the loop, and those of the pixel weights if it has any."""
        return LOOP_SETTINGS | WEIGHT_SETTINGS if self.pixel_weighted else LOOP_SETTINGS

    def check(self, geometries: Sequence[Geometry], settings: Settings) -> None:
        """Refuse a denoiser that is not installed."""
        check_denoiser(settings)

    def cost(self, sizes: Sizes, settings: Settings) -> Cost:
        """Count an agent for each scan."""
        return consensus_cost(sizes, settings, at_once=len(sizes.views))

    def solve(self, problem: Problem) -> Solution:
        """Fuse the scans, starting from the weighted mean of their FDKs."""
        problem, initial, fdks = initial_fdks(problem)
        settings, weights = self.choose_weights(problem, initial)
        start = average(problem, fdks, weights)
        del fdks
        return fuse_measured(problem, initial, settings, start, weights)

    def choose_weights(self, problem: Problem, initial: Initial) -> tuple[Settings, Array]:
        """Return the settings with those of the pixel weights, and the weights themselves."""
        backend, settings = problem.backend, replace(problem.options.settings, method=self.name)
        if not self.pixel_weighted:
            return settings, weights_in_view(problem)
        used = settings.override(default_weight_settings(backend, initial.mean, initial.matrix_mu))
        scan_grids = problem.layout.scan_grids
        weights = metal_weights(backend, initial.mean, problem.geometries, scan_grids, used)
        return settings.completed(used), weights_in_view(problem, weights)


def fuse_measured(
    problem: Problem, initial: Initial, settings: Settings, start: Array, weights: Array
) -> Solution:
    """Run one consensus on the scans' rays as they were measured."""
    terms = [data_term(problem, k) for k in range(len(problem.scans))]
    loop = loop_settings(settings, initial, [term.hessian for term in terms])
    fusion = Fusion(
        "Fusing", start, problem.layout.support, weights, loop, settings.completed(loop)
    )
    volume, history = solve_consensus(problem, fusion, terms)
    return make_solution(problem, initial, fusion.settings, volume, history, weights)


def data_term(problem: Problem, k: int) -> DataTerm:
    """Return the data term of scan `k`, as it was measured."""
    scan_grid = problem.layout.scan_grids[k]
    return measured_term(problem.backend, problem.scans[k], scan_grid)


def loop_settings(settings: Settings, initial: Initial, hessians: Sequence[float]) -> LoopSettings:
    """Return the loop's settings for measured rays: as given, or else from the data."""
    # These methods fit the metal's errors as they converge, so they are held back and stop early.
    defaults = LoopSettings(
        iterations=6,
        tolerance=0.0 if settings.iterations else 2e-3,
        inner_iterations=2,
        sigma=(6.5 * fmean(hessians)) ** -0.5,
        denoiser_sigma=max(0.055 * initial.matrix_mu, initial.noise),
        beta=1.0,
        rho=0.5,
    )
    return settings.override(defaults)
