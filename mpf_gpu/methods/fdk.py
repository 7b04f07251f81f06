"""The method `fdk`: the mean of the scans' FDKs, on the whole output grid."""

from collections.abc import Sequence

import numpy as np

from mpf_gpu.core import Geometry
from mpf_gpu.core.options import Settings
from mpf_gpu.fusion.pixel_weights import pose_weights
from mpf_gpu.fusion.scan_grid import scan_grids_around
from mpf_gpu.methods.cost import VOXEL_VIEWS_A_SECOND, Cost, Sizes
from mpf_gpu.methods.previews import preview
from mpf_gpu.methods.protocol import Problem, Solution
from mpf_gpu.operators.initial_volume import initial_volume
from mpf_gpu.operators.orientation import require_circle

_WORKING_VOLUMES = 4


class Fdk:
    """The baseline. It keeps the air around the part as it was reconstructed."""

    name, uses = "fdk", ()

    def check(self, geometries: Sequence[Geometry], settings: Settings) -> None:
        """Refuse a scan whose orbit is not a circle."""
        for k, geometry in enumerate(geometries, start=1):
            require_circle(geometry, f"scan {k}")

    def cost(self, sizes: Sizes, settings: Settings) -> Cost:
        """Count a weight for each scan, a few volumes, and one back projection of each view."""
        working = (len(sizes.views) + _WORKING_VOLUMES) * sizes.result
        seconds = sum(sizes.views) * sizes.result / 4 / VOXEL_VIEWS_A_SECOND
        return Cost(working, working, worker_bytes=0, checkpoint_bytes=0, core_seconds=seconds)

    def solve(self, problem: Problem) -> Solution:
        """Average the FDKs over the scans that saw each voxel."""
        backend, grid, count, previews = problem.backend, problem.grid, len(problem.scans), []
        scan_grids = scan_grids_around(problem.poses, grid)
        weights = pose_weights(backend, problem.geometries, scan_grids)
        total = backend.xp.zeros(grid.shape, np.float32)
        for k, (scan, there) in enumerate(zip(problem.scans, scan_grids, strict=True)):
            problem.progress("Back projecting", k, count)
            volume = initial_volume(backend, scan.projections, scan.geometry, there.grid)
            volume = there.to_common(backend, volume)
            previews.append(preview(backend, volume, grid, grid))
            total += volume * weights[k]
        problem.progress("Back projecting", count, count)
        settings = Settings(self.name).plain()
        return Solution(total, grid, settings, [], pixel_weights=weights, previews=previews)
