"""Give a run its backend and its executor, and drop a tier when a GPU's memory runs out."""

import gc
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace

from mpf_gpu.backends import Backend
from mpf_gpu.backends.tiers import Tier, retier, tiered_backend
from mpf_gpu.core import note
from mpf_gpu.core.errors import GpuMemoryError
from mpf_gpu.methods.layout import Layout
from mpf_gpu.runtime.cluster import DaskExecutor
from mpf_gpu.runtime.local import LocalExecutor, T
from mpf_gpu.runtime.plan import Plan
from mpf_gpu.runtime.worker import Needs


@dataclass(frozen=True, eq=False)
class Devices:
    """What one attempt at a run works on. With `streamed`, every GPU is in the last tier."""

    backend: Backend
    executor: LocalExecutor
    plan: Plan
    streamed: bool

    def fit_to(self, layout: Layout) -> None:
        """Plan again with the real sizes, and choose the tier for them."""
        sizes = replace(
            self.plan.sizes,
            scan_grids=tuple(4.0 * scan_grid.grid.size for scan_grid in layout.scan_grids),
            common=4.0 * layout.common.size,
            result=4.0 * layout.grid.size,
        )
        plan = self.plan.revised(sizes)
        if plan.tier is not None:
            retier(self.backend, plan.tier, plan.step_bytes)
        if isinstance(self.executor, DaskExecutor):
            self.executor.needs = _needs(plan, self.streamed)


def run_on_devices(plan: Plan, backend: Backend, device: str, work: Callable[[Devices], T]) -> T:
    """Return `work(devices)` in the plan's tier. If that runs out of memory, call it once more.

    `device` is the workers'.
    """
    try:
        return _attempt(plan, backend, device, work, streamed=False)
    except GpuMemoryError:
        if plan.tier is Tier.STREAMED and plan.resources.client is None:
            raise
    # Only out here has the error let go of the first attempt's arrays.
    gc.collect()
    backend.release_idle_memory()
    note("A GPU ran out of memory, so the run went on with its arrays streamed from the host.")
    return _attempt(plan, backend, device, work, streamed=True)


def _attempt(
    plan: Plan, backend: Backend, device: str, work: Callable[[Devices], T], streamed: bool
) -> T:
    if (tier := plan.tier) is not None:
        tier = Tier.STREAMED if streamed else tier
        backend = tiered_backend(backend, tier, plan.step_bytes, plan.pinnable)
    with backend.active(), ExitStack() as stack:
        executor = LocalExecutor(backend)
        if (client := plan.resources.client) is not None:
            executor = DaskExecutor(backend, client, device, _needs(plan, streamed))
            stack.callback(executor.close)
        return work(Devices(backend, executor, plan, streamed))


def _needs(plan: Plan, streamed: bool) -> Needs:
    cost, resources = plan.cost, plan.resources
    return Needs(
        arrays=cost.worker_bytes,
        step=cost.step_bytes,
        least=plan.least_bytes,
        memory=resources.memory,
        scratch=resources.scratch,
        streamed=streamed,
        scans=len(plan.geometries),
    )
