"""The method `poly-mpf`: its settings, its cost, and what it makes of the solver's estimate."""

from collections.abc import Sequence
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from mpf_gpu.core import Array, Grid, note, warn
from mpf_gpu.core.geometry import Geometry
from mpf_gpu.core.options import Settings
from mpf_gpu.core.scan import label
from mpf_gpu.methods.confidence import confidence_of, warn_if_poor
from mpf_gpu.methods.consensus import check_denoiser
from mpf_gpu.methods.cost import VOXEL_VIEWS_A_SECOND, Cost, Sizes
from mpf_gpu.methods.poly_mpf.fields import HIGH, LOW, Field
from mpf_gpu.methods.poly_mpf.misfit import SHARE_STEP
from mpf_gpu.methods.poly_mpf.solver import PolySolver, Schedule
from mpf_gpu.methods.poly_mpf.term import block_rays
from mpf_gpu.methods.poly_mpf.tuning import TUNING
from mpf_gpu.methods.protocol import Problem, Solution
from mpf_gpu.operators.filters import blur, dilate
from mpf_gpu.operators.sampling import sample
from mpf_gpu.physics import stray
from mpf_gpu.physics.beam import ENERGIES_KEV

POOR_MISFIT = 1.8
"""A scan whose rays miss the model by more standard deviations than this gets a warning."""
# A last step this many times the tolerance leaves artifacts that can be seen.
_FAR_FROM_SETTLED = 2
# For the confidence, metal exceeds the matrix by this many times its attenuation, and would give
# this line integral across the part.
_OPAQUE = 3
_PICTURE_PIXELS = 320


class PolyMpf:
    """Nothing in its volume is rounded to a level, or pasted in."""

    name = "poly-mpf"
    uses = frozenset(Schedule.__dataclass_fields__)

    def check(self, geometries: Sequence[Geometry], settings: Settings) -> None:
        """Refuse a denoiser that is not installed."""
        check_denoiser(settings)

    def cost(self, sizes: Sizes, settings: Settings) -> Cost:
        """Count the arrays of a step on the finest level. The metal is taken to fill half a box."""
        count, schedule = len(sizes.views), _schedule(settings)
        # Each channel: its values, move, point ahead, steps, gradient and three of flux.
        solver = 1.5 * 8.5 * sizes.common
        grid, rays = max(sizes.scan_grids), max(sizes.cropped)
        call, call_on_gpu = (
            1.5 * 3 * grid + 6 * min(4 * block_rays(int(grid / 4), on_gpu), rays)
            for on_gpu in (False, True)
        )
        kept = [2.3 * r + 0.4 * g for r, g in zip(sizes.cropped, sizes.scan_grids, strict=True)]
        results = (count + 2) * (sizes.result + sizes.common) + 3 * sizes.common
        slack_rounds = min(len(TUNING.fine_slack), schedule.iterations - 1)
        # Rounds with slack, and the coarse ones, leave out about half of the views.
        passes = (slack_rounds + 1) * (TUNING.steps / 2 + 2) + schedule.inner_iterations
        voxel_views = sum(n * g / 4 for n, g in zip(sizes.views, sizes.scan_grids, strict=True))
        return Cost(
            working_bytes=max(solver + sum(kept) + call, results),
            client_bytes=max(solver + 3 * sizes.common, results),
            worker_bytes=max(sizes.projections) + max(kept) + call + 3 * sizes.common,
            step_bytes=call_on_gpu,
            checkpoint_bytes=(1.5 + count / SHARE_STEP**3) * sizes.common,
            core_seconds=3 * passes * voxel_views / VOXEL_VIEWS_A_SECOND,
        )

    def solve(self, problem: Problem) -> Solution:
        """Fit the volume and the scanner, and say how well they explain each scan."""
        backend, grid = problem.backend, problem.layout.common
        schedule = _schedule(problem.options.settings)
        settings = problem.options.settings.completed(schedule).plain() | {"method": self.name}
        samples = [sample(backend, scan.projections, 1000) for scan in problem.scans]
        solver = problem.run_loop(
            partial(PolySolver, problem, schedule, TUNING),
            stage="Fusing",
            steps=schedule.iterations,
            setup=[settings, asdict(TUNING), asdict(grid), samples],
            state_bytes=6.0 * grid.size,
        )
        solver.release()
        _report_fit(problem, solver, schedule)
        found, count = solver.found, len(problem.scans)
        volume, metal = _volume(problem, solver)
        confidence = confidence_of(problem, metal)
        if metal is not None:
            warn_if_poor(problem, confidence, metal, volume > found["host_level"] / 2)
        del metal
        if schedule.denoiser == "bm4d":
            settings["denoiser"] = "total variation"
        # The faults trade against the grey values, which are given as the first scan measured them.
        volume *= (gain := found["gain"])
        settings |= {name: gain * found[name] for name in ("host_level", "noise_level")}
        materials = solver.scanner.materials
        settings |= {
            "denoiser_sigma": found["denoiser_sigma"],
            "photoelectric": list(materials.photoelectric),
            "scale": [scale / gain for scale in materials.scale],
        }
        return Solution(
            volume,
            grid,
            settings,
            solver.history,
            confidence,
            _pixel_weights(problem, [solver.arrays[f"share{k}"] for k in range(count)]),
            details=[_details(solver, k) for k in range(count)],
            residuals=[_picture(problem, solver.arrays.get(f"worst{k}")) for k in range(count)],
        )


def _schedule(settings: Settings) -> Schedule:
    rounds = len(TUNING.fine_slack) + TUNING.final_rounds
    tolerance = 0.0 if settings.iterations else TUNING.tolerance
    return settings.override(Schedule(rounds, tolerance, TUNING.final_steps))


def _volume(problem: Problem, solver: PolySolver) -> tuple[Array, Array | None]:
    """Return the sum of the channels, and the share of each voxel that is metal, if any is."""
    backend, xp, estimate = problem.backend, problem.backend.xp, solver.estimate
    volume, metal = estimate[LOW].values, None
    if HIGH in estimate:
        high = estimate[HIGH].on(backend, problem.layout.common)
        volume = volume + high
        least = _OPAQUE * max(solver.found["host_level"], 1 / solver.found["width_mm"])
        if float(high.max()) > least:
            top = dilate(high, corners=True)
            metal = high * (top > least) / xp.maximum(top, least)
            metal *= metal > 0.1
    kept = float(np.interp(solver.found["noise_blur"], *np.transpose(TUNING.kept_blur)))
    return blur(volume, middle=2 / kept - 2), metal


def _pixel_weights(problem: Problem, shares: Sequence[Array]) -> Array:
    """Return each scan's share of the weight of the rays through each voxel."""
    backend, xp, grid = problem.backend, problem.backend.xp, problem.layout.common
    # A border, and a little of every scan, keep the shares defined where no ray was weighed.
    small = xp.pad(xp.stack(shares), ((0, 0), *[(1, 1)] * 3), mode="edge")
    small += 1e-6 * float(small.max()) + 1e-30
    small /= small.sum(axis=0)
    voxel = SHARE_STEP * grid.voxel_mm
    middle = grid.origin_mm + (np.array(small.shape[:0:-1]) - 3) / 2 * voxel
    coarse = Grid(small.shape[1:], voxel, middle)
    return xp.stack([Field(coarse, share).on(backend, grid, 1) for share in small])


def _details(solver: PolySolver, scan: int) -> dict[str, Any]:
    own, found = solver.scanner.acquisitions[scan], solver.found
    return {
        "misfit": found["misfits"][scan],
        "worst_view": found["worst_views"][scan],
        "photons": found["photons"][scan],
        "energies_kev": ENERGIES_KEV.tolist(),
        "spectrum": list(own.spectrum),
        "blur_px": max(own.blur, 0) ** 0.5,
        "wander_px": solver.shifts[scan].std(axis=0).tolist(),
        **dict(zip(stray.NAMES, own.stray, strict=True)),
    }


def _picture(problem: Problem, view: Array | None) -> Array | None:
    if view is None:
        return None
    step = -(-max(view.shape) // _PICTURE_PIXELS)
    return np.array(problem.backend.to_host(view[:, ::step, ::step]))


def _report_fit(problem: Problem, solver: PolySolver, schedule: Schedule) -> None:
    for k, misfit in enumerate(solver.found["misfits"]):
        if misfit > POOR_MISFIT:
            warn(
                f"{label(problem.scans[k], k)} is poorly explained: its rays miss the model by "
                f"{misfit:.1f} times what noise would cause, so the volume may hold artifacts. "
                "Look at its residual in the report. Edges that show there mean a wrong geometry "
                "or pose, or a part that moved."
            )
    change, rounds = solver.history[-1]["change"], len(solver.history)
    if change >= schedule.tolerance > 0:
        expected = problem.options.settings.tolerance is not None
        (note if expected or change < _FAR_FROM_SETTLED * schedule.tolerance else warn)(
            f"The fit stopped at its limit of {rounds} iterations, still changing by {change:.2g} "
            f"of the matrix in a step, against a tolerance of {schedule.tolerance:g}. More "
            "iterations may sharpen small defects."
        )
