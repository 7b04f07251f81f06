"""Before any long work: what a run needs, whether it fits, and if not, what would."""

import math
import shutil
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from mpf_gpu.backends.bm4d import TILE
from mpf_gpu.backends.cpu import CpuBackend, memory
from mpf_gpu.backends.tiers import ARRAY_SHARE, Tier, choose_tier, pinned_bytes
from mpf_gpu.core import Geometry, Grid, InputError, note, warn
from mpf_gpu.core.geometry import bin_geometry, pixel_at_axis_mm
from mpf_gpu.core.grid import coarsen
from mpf_gpu.core.options import Settings
from mpf_gpu.core.resources import Resources, existing, size_text
from mpf_gpu.inspection.survey import survey_bytes
from mpf_gpu.methods.cost import Cost, Sizes
from mpf_gpu.methods.protocol import Method
from mpf_gpu.runtime.checkpoints import checkpoints_in
from mpf_gpu.runtime.sizes import Extent, sizes_of

# The budget is watched wherever a part that filled the field of view would come this near to it.
_WATCHED_SHARE = 0.5
# A projection holds a masked copy of its volume, and a texture of that.
_KERNEL_VOLUMES = 2.2
_MOST_COARSENING = 64
# A plan is good to within this factor.
_TOLERATED = 1.2
# What cannot be spilled, and slack for the pages that come in before any are handed back.
_LEAST_ROOM = 180e6
# Beyond a process that has just started: the libraries that come later, and the coarse grids.
_FIXED_BYTES = 55e6
# The pace of the stages around the solve, on one core.
_BYTES_A_SECOND = 50e6


@dataclass(frozen=True, eq=False)
class Plan:
    """All sizes are in bytes.

    Attributes:
        extents: The part in each scan. With none, it is taken to fill the field of view.
        held: What the process holds already.
        unread: Whether the projections are still to come on top of that.
        free: The host's free memory.
        gpu_free: The GPU's; `None` on the CPU.
        binning: The scans' present `--bin`.
        measured: The real sizes, once the part has been found.
    """

    geometries: Sequence[Geometry]
    extents: Sequence[Extent | None]
    grid: Grid | None
    method: Method
    settings: Settings
    resources: Resources
    held: int
    unread: bool
    free: int
    gpu_free: int | None
    binning: int
    measured: Sizes | None = None

    @cached_property
    def sizes(self) -> Sizes:
        """Those of the run's arrays."""
        return self.measured or sizes_of(self.geometries, self.grid, self.extents)

    @cached_property
    def cost(self) -> Cost:
        """What the method needs."""
        return self.method.cost(self.sizes, self.settings)

    @property
    def budget(self) -> int:
        """The most that the process may hold: as asked, but no more than there is."""
        return min(self.resources.memory or 2**62, self.held + int(0.95 * self.free))

    @property
    def array_bytes(self) -> float:
        """The peak of this process's arrays, beside the projections as they were read."""
        cost, alone = self.cost, self.resources.client is None
        return self.sizes.derotated + (cost.working_bytes if alone else cost.client_bytes)

    @property
    def gpu_bytes(self) -> float:
        """What a GPU needs to hold the whole run, with the kernels' working space."""
        return self._gpu_array_bytes / ARRAY_SHARE

    @property
    def gpu_peak_bytes(self) -> float:
        """What the run will take of the GPU: the arrays that stay on it, and one kernel's space."""
        free = self.gpu_free or 0
        arrays = min(self._gpu_array_bytes, ARRAY_SHARE * free)
        peak = min(arrays + _KERNEL_VOLUMES * max(self.sizes.scan_grids), free)
        return free if self.tier is Tier.STREAMED else peak

    @property
    def step_bytes(self) -> float:
        """What lasting arrays leave free on the GPU: for a step, or for a worker beside them."""
        return self.cost.step_bytes if self.resources.client is None else self.cost.worker_bytes

    @property
    def tier(self) -> Tier | None:
        """Where a GPU's arrays lie; `None` on the CPU."""
        if self.gpu_free is None:
            return None
        return choose_tier(self._gpu_array_bytes, self.step_bytes, self.gpu_free, self.pinnable)

    @property
    def pinnable(self) -> float:
        """The host memory that may be pinned, which cannot be spilled."""
        return self.budget - self._host_bytes_beside_gpu

    @property
    def pinned_bytes(self) -> float:
        """The host memory that will be pinned."""
        if self.gpu_free is None or self.tier is not Tier.OFFLOADED:
            return 0.0
        return pinned_bytes(self._gpu_array_bytes, self.step_bytes, self.gpu_free)

    @property
    def host_bytes(self) -> float:
        """The process's peak, if nothing is spilled."""
        if self.tier in (Tier.RESIDENT, Tier.OFFLOADED):
            solving = self._host_bytes_beside_gpu + self.pinned_bytes
        else:
            solving = self._base_bytes + self.array_bytes
        if not self.resources.owns_process:
            return solving
        # The command goes on to search the result for defects.
        survey = survey_bytes(self.sizes.common, max(self.sizes.scan_grids))
        return max(solving, self._host_bytes_beside_gpu + self.sizes.derotated + survey)

    @property
    def least_bytes(self) -> float:
        """The least that any of the run's processes needs beyond its own, even if it spills."""
        # With less than what one projection reads and writes, the disk would set the pace.
        sizes = self.sizes
        return _LEAST_ROOM + max(max(sizes.scan_grids) + max(sizes.cropped), sizes.result)

    @property
    def _gpu_array_bytes(self) -> float:
        beside = 0.0 if self.resources.client is None else self.cost.worker_bytes
        return self.array_bytes + sum(self.sizes.projections) + beside

    @property
    def _base_bytes(self) -> float:
        return self.held + _FIXED_BYTES + self.unread * sum(self.sizes.projections)

    @property
    def _host_bytes_beside_gpu(self) -> float:
        """The result comes to the host, and so does a checkpoint that is kept in memory."""
        in_memory = self.resources.client is not None and self.resources.checkpoints is None
        results = (len(self.sizes.views) + 2) * self.sizes.result
        return self._base_bytes + results + in_memory * self.cost.checkpoint_bytes

    @property
    def peak_bytes(self) -> float:
        """The process's peak under the budget."""
        if not self.resources.may_spill:
            return self.host_bytes
        return min(self.host_bytes, memory.spilling_begins(self.budget))

    @property
    def spill_bytes(self) -> float:
        """About what goes to disk: the excess, and the room that is kept for spilled pages."""
        if self.host_bytes <= self.peak_bytes:
            return 0.0
        return self.host_bytes - (self.peak_bytes + self.held) / 2

    @property
    def output_bytes(self) -> float:
        """A checkpoint beside the one that it replaces; or later, the result beside the last."""
        sizes, at_once = self.sizes, min((self.settings.iterations or 3) - 1, 2)
        checkpoints = at_once * self.cost.checkpoint_bytes
        return sizes.common + max(checkpoints, 2 * sizes.result)

    @property
    def seconds(self) -> float:
        """Roughly, on this machine's CPU."""
        stages = (sum(self.sizes.projections) + self.sizes.result) / _BYTES_A_SECOND
        return (stages + self.cost.core_seconds) / CpuBackend().threads

    @cached_property
    def spill_folder(self) -> Path:
        """Where spilled arrays go."""
        return self.resources.spill_folder()

    def refusal(self) -> str | None:
        """Return why the run cannot be done, and what would fit; `None` if it can."""
        if (lack := self._lack()) is None:
            return None
        for factor in range(2, _MOST_COARSENING):
            if (coarser := self._coarser(factor))._lack() is None:
                return f"{lack} {coarser._flags()} would fit."
        return f"{lack} That is too little for any --bin or grid."

    def followed(self) -> AbstractContextManager[None]:
        """Refuse what cannot fit, and keep to the budget inside `with`."""
        if refusal := self.refusal():
            raise InputError(refusal)
        if not self.resources.may_spill:
            if self.host_bytes > self.budget:
                warn(
                    f"The run may need {size_text(self.host_bytes)} of memory, and "
                    f"{size_text(self.budget)} is available. Give `memory`, so that the rest is "
                    "spilled to disk, or bin the scans."
                )
            return nullcontext()
        if replace(self, extents=()).is_roomy() and self.is_roomy():
            return nullcontext()
        return memory.within_budget(self.budget, self.spill_folder)

    def revised(self, sizes: Sizes) -> "Plan":
        """Return the plan for the real sizes. If it needs much more, say so, or refuse the run."""
        plan = replace(self, measured=sizes)
        if plan.host_bytes > _TOLERATED * self.host_bytes:
            if refusal := plan.refusal():
                raise InputError(f"The part is larger than its first views showed. {refusal}")
            short = bool(plan.peak_bytes > plan.budget >= self.peak_bytes)
            (warn if short else note)(
                f"The part is larger than its first views showed, so the run needs about "
                f"{size_text(plan.peak_bytes)} of memory, of {size_text(plan.budget)}."
                + (" Give `memory`, so that the rest is spilled, or bin the scans." * short)
            )
        return plan

    def is_roomy(self) -> bool:
        """Return whether the run is far from every limit of memory."""
        on_host = self._base_bytes + self.array_bytes
        return on_host < _WATCHED_SHARE * self.budget and self.tier in (None, Tier.RESIDENT)

    def _lack(self) -> str | None:
        sizes = self.sizes
        least = self.held + self.least_bytes
        if self.budget < least:
            has = "--memory allows" if self.budget == self.resources.memory else "this machine has"
            return (
                f"The run needs {size_text(least)} of memory even if it spills to disk, with the "
                f"process's own {size_text(self.held)}, and {has} {size_text(self.budget)}."
            )
        # The denoiser's thinnest slab with its halos, coming and going, and its matches.
        least = 5 * min(3 * TILE * 4 * math.cbrt(sizes.common / 4) ** 2, sizes.common)
        if self.gpu_free is not None and self.gpu_free < least:
            return (
                f"The run needs {size_text(least)} on the GPU even in pieces, and it has "
                f"{size_text(self.gpu_free)} free."
            )
        return self._lack_of_disk()

    def _lack_of_disk(self) -> str | None:
        wanted = [(self.spill_folder, self.spill_bytes)] if self.spill_bytes else []
        if (folder := self.resources.checkpoints) is not None:
            earlier = sum(path.stat().st_size for path in checkpoints_in(folder))
            wanted.append((existing(folder), self.output_bytes - earlier))
        for place, _ in wanted:
            total = sum(size for at, size in wanted if at.stat().st_dev == place.stat().st_dev)
            if total > (free := shutil.disk_usage(place).free):
                return (
                    f"The run needs {size_text(total)} on the disk of {place}, which has "
                    f"{size_text(free)} free. Make room, or use another disk."
                )
        return None

    def _coarser(self, factor: int) -> "Plan":
        """Return the plan with voxels `factor` times as wide, and pixels binned to suit them."""
        grid = self.grid and coarsen(self.grid, factor)
        if grid is not None:
            factor = min(factor, round(grid.voxel_mm / min(map(pixel_at_axis_mm, self.geometries))))
        factor = max(min(factor, *(min(g.detector_shape) // 2 for g in self.geometries)), 1)
        geometries = [bin_geometry(geometry, factor) for geometry in self.geometries]
        binning = self.binning * factor
        return replace(self, geometries=geometries, grid=grid, binning=binning, measured=None)

    def _flags(self) -> str:
        if self.grid is None:
            return f"--bin {self.binning}"
        grid = f"shape {list(self.grid.shape)} and voxel_mm {self.grid.voxel_mm:.6g}"
        return f"--bin {self.binning} with a grid of {grid}"
