"""`mpf-gpu fuse`: check what is quick to check, then read, solve and write."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from mpf_gpu.backends import select_backend
from mpf_gpu.cli.plan import print_plan
from mpf_gpu.cli.resume import finished_run, was_cut_short
from mpf_gpu.cli.terminal import print_line, print_rows, showing_progress
from mpf_gpu.core import Progress
from mpf_gpu.core.options import Settings
from mpf_gpu.core.resources import Resources
from mpf_gpu.core.result import Result
from mpf_gpu.io import Job, describe, read_job
from mpf_gpu.io.writers.folder import check_output, work_folder
from mpf_gpu.io.writers.formats import volume_format
from mpf_gpu.pipeline.planning import plan_job
from mpf_gpu.pipeline.reconstruct import reconstruct
from mpf_gpu.runtime.checkpoints import checkpoints_in, clear
from mpf_gpu.runtime.cluster import connected, own_device
from mpf_gpu.runtime.fingerprint import digest, fingerprint


@dataclass(frozen=True)
class Request:
    """The flags that `fuse` and `demo` share."""

    out: Path
    format: str
    overwrite: bool
    method: str
    device: str
    iterations: int | None


@dataclass(frozen=True)
class Scale:
    """The flags for large scans."""

    memory: str | None
    scratch: Path | None
    resume: bool
    scheduler: str | None


def run_fuse(sources: list[Path], binning: int | None, request: Request, scale: Scale) -> None:
    """Fuse a job, or scanners' folders, within a plan and with checkpoints."""
    out, folder = request.out, work_folder(request.out)
    if scale.resume and was_cut_short(out):
        request = replace(request, overwrite=True)
    earlier = finished_run(out, request.format) if scale.resume else None
    check_output(out, request.overwrite or earlier is not None)
    settings = Settings(method=request.method, iterations=request.iterations)
    with ExitStack() as stack:
        info = describe(sources, binning)
        client = stack.enter_context(connected(scale.scheduler)) if scale.scheduler else None
        resources = Resources(scale.memory, scale.scratch, folder, scale.resume, client)
        gpu_free = select_backend(own_device(request.device, client)).free_bytes()
        plan = plan_job(info, settings, resources, gpu_free)
        print_plan(plan)
        stack.enter_context(plan.followed())
        if checkpoints_in(folder) and not scale.resume:
            print_line(
                f"Starting afresh. To go on from the checkpoint in {out}, stop and add --resume."
            )
        try:
            fuse_job(partial(read_job, info, planned=True), request, resources, earlier)
        except (KeyboardInterrupt, SystemExit):
            if checkpoints_in(folder):
                print_line("Stopped. To go on, run the same command with --resume.")
            raise
    clear(folder)


def fuse_job(
    read: Callable[[Progress], Job],
    request: Request,
    resources: Resources | None = None,
    earlier: str | None = None,
) -> None:
    """Fuse the job that `read` gives, which is called only once the request is known to be good.

    If its fingerprint is `earlier`, that of the result in OUT, there is nothing left to do.
    """
    resources = resources or Resources()
    check_output(request.out, request.overwrite or earlier is not None)
    settings = Settings(method=request.method, iterations=request.iterations)
    device = select_backend(own_device(request.device, resources.client)).name
    with showing_progress() as progress:
        job = read(progress)
        if earlier and earlier == digest(fingerprint(job.scans, job.grid, settings, True)):
            print_line(f"{request.out} already holds the result of this run.")
            return
        check_output(request.out, request.overwrite, 4 * job.grid.size if job.grid else 0)
        print_line(f"Device: {device}")
        result = reconstruct(
            job.scans,
            job.grid,
            method=request.method,
            device=request.device,
            iterations=request.iterations,
            progress=progress,
            **vars(resources),
        )
        _save(result, job, request, progress)
    _summarise(result, request)


def _save(result: Result, job: Job, request: Request, progress: Progress) -> None:
    # Imported this late, the report's libraries add nothing to the solve's peak of memory.
    from mpf_gpu.pipeline.save import save_result

    progress("Writing the result", 0, 1)
    save_result(result, job.scans, request.out, format=request.format, overwrite=request.overwrite)
    progress("Writing the result", 1, 1)


def _summarise(result: Result, request: Request) -> None:
    grid, count = result.grid, len(result.poses)
    scans = f"{count} scans" if count > 1 else "one scan"
    print_line()
    print_line(
        f"Reconstructed {scans} by {result.method} in {sum(result.seconds.values()):.1f} s.", "bold"
    )
    rows = [(f"Pose {k}", verdict.message) for k, verdict in enumerate(result.verdicts, start=1)]
    rows += [
        ("Grid", f"{' x '.join(map(str, grid.shape[::-1]))} voxels of {grid.voxel_mm:.4g} mm"),
        ("Volume", str(request.out / volume_format(request.format).file())),
        ("Report", str(request.out / "report.html")),
    ]
    if result.warnings:
        rows.append(("Warnings", f"{len(result.warnings)}, above and in the report"))
    print_rows(rows)
