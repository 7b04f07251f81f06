"""`mpf-gpu fuse`: check what is quick to check, then read, solve and write."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from mpf_gpu.backends.selection import describe_choice
from mpf_gpu.cli.terminal import say, say_rows, showing_progress
from mpf_gpu.errors import noting_doubts
from mpf_gpu.io import Job, load
from mpf_gpu.io.output import check_output
from mpf_gpu.pipeline.reconstruct import reconstruct
from mpf_gpu.pipeline.result import Result
from mpf_gpu.pipeline.settings import Settings
from mpf_gpu.progress import Progress


@dataclass(frozen=True)
class Request:
    """The flags that `fuse` and `demo` share."""

    out: Path
    format: str
    overwrite: bool
    method: str
    device: str
    iterations: int | None


def run_fuse(sources: list[Path], binning: int | None, request: Request) -> None:
    """Fuse a job, or scanners' folders."""
    fuse_job(lambda progress: load(sources, binning, progress), request)


def fuse_job(read: Callable[[Progress], Job], request: Request) -> None:
    """Fuse the job that `read` gives, which is called only once the request is known to be good."""
    check_output(request.out, request.overwrite)
    Settings(method=request.method, iterations=request.iterations)
    device = describe_choice(request.device)
    with showing_progress() as progress:
        with noting_doubts() as doubts:
            job = read(progress)
        if job.grid is not None:
            check_output(request.out, request.overwrite, needed_bytes=4 * job.grid.size)
        say(f"Device: {device}")
        result = reconstruct(
            job.scans,
            job.grid,
            method=request.method,
            device=request.device,
            iterations=request.iterations,
            progress=progress,
        )
        result = replace(result, warnings=list(dict.fromkeys(doubts + result.warnings)))
        _save(result, job, request, progress)
    _summarise(result, request)


def _save(result: Result, job: Job, request: Request, progress: Progress) -> None:
    # Imported this late, the report's libraries add nothing to the solve's peak of memory.
    from mpf_gpu.report.saving import save_result

    progress("Writing the result", 0, 1)
    save_result(result, job.scans, request.out, format=request.format, overwrite=request.overwrite)
    progress("Writing the result", 1, 1)


def _summarise(result: Result, request: Request) -> None:
    grid, count = result.grid, len(result.poses)
    scans = f"{count} scans" if count > 1 else "one scan"
    say()
    say(
        f"Reconstructed {scans} by {result.method} in {sum(result.seconds.values()):.1f} s.", "bold"
    )
    rows = [(f"Pose {k}", verdict.message) for k, verdict in enumerate(result.verdicts, start=1)]
    rows += [
        ("Grid", f"{' x '.join(map(str, grid.shape[::-1]))} voxels of {grid.voxel_mm:.4g} mm"),
        ("Volume", str(request.out / f"volume.{request.format}")),
        ("Report", str(request.out / "report.html")),
    ]
    if result.warnings:
        rows.append(("Warnings", f"{len(result.warnings)}, above and in the report"))
    say_rows(rows)
