"""Plan a run from its scans, on disk or in memory."""

from collections.abc import Sequence
from dataclasses import replace

from mpf_gpu.backends.cpu import memory
from mpf_gpu.core import ConeBeam, Grid, InputError, Scan, VectorBeam, silent
from mpf_gpu.core.arrays import is_on_gpu
from mpf_gpu.core.checks import of_type
from mpf_gpu.core.geometry import bin_geometry
from mpf_gpu.core.messages import collect_messages
from mpf_gpu.core.options import Options
from mpf_gpu.io.info import JobInfo, ScanInfo
from mpf_gpu.io.reading import read_scan
from mpf_gpu.methods.protocol import Method
from mpf_gpu.methods.table import choose_method
from mpf_gpu.runtime.checkpoints import methods_in
from mpf_gpu.runtime.plan import Plan
from mpf_gpu.runtime.sizes import (
    Extent,
    extent_in_memory,
    extent_in_views,
    sample_binning,
    square_views,
    stack_extents,
)


def method_for(options: Options) -> Method:
    """Return the method that will run. A resumed `auto` keeps to the one that began the run."""
    folder, resume = options.resources.checkpoints, options.resources.resume
    return choose_method(options.settings, methods_in(folder) if folder and resume else ())


def plan_job(job: JobInfo, options: Options, gpu_free: int | None) -> Plan:
    """Return the plan for scans on disk. It reads four images of each."""
    return Plan(
        [bin_geometry(scan.geometry, scan.binning) for scan in job.scans],
        _stacked(job.scans, [extent_on_disk(scan) for scan in job.scans]),
        job.grid,
        method_for(options),
        options.settings,
        options.resources,
        held=memory.resident_bytes(),
        unread=True,
        free=memory.free_bytes(),
        gpu_free=gpu_free,
        binning=max(scan.binning for scan in job.scans),
    )


def plan_scans(
    scans: Sequence[Scan],
    grid: Grid | None,
    options: Options,
    gpu_free: int | None,
) -> Plan:
    """Return the plan for scans in memory. It looks at them only if their size could matter."""
    if gpu_free is not None:
        gpu_free += sum(s.projections.nbytes for s in scans if is_on_gpu(s.projections))
    plan = Plan(
        [scan.geometry for scan in scans],
        _stacked(scans, [None] * len(scans)),
        grid,
        method_for(options),
        options.settings,
        options.resources,
        held=memory.resident_bytes(),
        unread=False,
        free=memory.free_bytes(),
        gpu_free=gpu_free,
        binning=max(scan.binning for scan in scans),
    )
    if plan.is_roomy() and plan.refusal() is None:
        return plan
    return replace(plan, extents=_stacked(scans, [extent_in_memory(scan) for scan in scans]))


def _stacked(scans: Sequence[Scan | ScanInfo], extents: list[Extent | None]) -> list[Extent | None]:
    return stack_extents([scan.geometry for scan in scans], [scan.pose for scan in scans], extents)


def extent_on_disk(info: ScanInfo) -> Extent | None:
    """Estimate the part's extent from four images; `None` if they are unreadable or blank."""
    if info.missing or isinstance(info.geometry, VectorBeam):
        return None
    picks, geometry = square_views(info.geometry)
    images = replace(info.images, views=tuple(info.images.views[k] for k in picks))
    few = replace(info, geometry=geometry, images=images, binning=sample_binning(geometry))
    # What is wrong with a scan is told when it is read in full.
    with collect_messages(muted=True):
        try:
            scan = read_scan(few, info.name, silent)
        except InputError:
            return None
    return extent_in_views(scan.projections, of_type("geometry", scan.geometry, ConeBeam))
