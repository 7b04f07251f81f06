"""The methods `pnp`, `average` and `pixel-average`: solve each scan alone, then average."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from mpf_gpu.core import Geometry, InputError, Pose
from mpf_gpu.core.options import Settings
from mpf_gpu.core.result import History
from mpf_gpu.fusion.scan_grid import ScanGrid
from mpf_gpu.methods.consensus import Fusion, solve_consensus
from mpf_gpu.methods.consensus_cost import consensus_cost
from mpf_gpu.methods.cost import Cost, Sizes
from mpf_gpu.methods.initial import average, initial_fdks, make_solution
from mpf_gpu.methods.mpf import Mpf, data_term, loop_settings
from mpf_gpu.methods.protocol import Problem, Solution


@dataclass(frozen=True)
class Average(Mpf):
    """Has the settings and the weights of `Mpf`, but applies the weights only at the end."""

    one_scan: bool = False

    def check(self, geometries: Sequence[Geometry], settings: Settings) -> None:
        """Refuse several scans where the method takes one."""
        if self.one_scan and len(geometries) > 1:
            raise InputError(
                f"The method {self.name} takes one scan, not {len(geometries)}. Give one, or use "
                "average or mpf."
            )
        super().check(geometries, settings)

    def cost(self, sizes: Sizes, settings: Settings) -> Cost:
        """Count one agent at a time, and a volume for each scan."""
        return consensus_cost(sizes, settings, at_once=1, extra_volumes=len(sizes.views))

    def solve(self, problem: Problem) -> Solution:
        """Solve each scan on its own grid, starting from its FDK, and average the volumes."""
        problem, initial, volumes = initial_fdks(problem)
        backend, histories = problem.backend, []
        settings, weights = self.choose_weights(problem, initial)
        hessians = [data_term(problem, k).hessian for k in range(len(volumes))]
        loop = loop_settings(settings, initial, hessians)
        settings = settings.completed(loop)
        for k, scan_grid in enumerate(problem.layout.scan_grids):
            support = scan_grid.support
            assert support is not None
            start = scan_grid.to_scan(backend, volumes[k]) * support
            alone = ScanGrid(Pose(), scan_grid.grid, scan_grid.grid, support)
            terms = [replace(data_term(problem, k), scan_grid=alone)]
            fusion = Fusion(f"Solving scan {k + 1}", start, support, None, loop, settings)
            volume, history = solve_consensus(problem, fusion, terms)
            volumes[k] = scan_grid.to_common(backend, volume)
            histories.append(history)
        volume = average(problem, volumes, weights)
        return make_solution(problem, initial, settings, volume, _merge(histories), weights)


def _merge(histories: list[History]) -> History:
    """Return, for each iteration, the worst of the solves that ran it, and their total time."""
    merged = []
    for index in range(max(map(len, histories))):
        steps = [history[index] for history in histories if index < len(history)]
        worst = {key: max(step[key] for step in steps) for key in steps[0]}
        merged.append(worst | {"seconds": sum(step["seconds"] for step in steps)})
    return merged
