"""`mpf-gpu fuse`: turn the flags into options, run, and print what came of it."""

import json
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

from mpf_gpu.cli.inspect import answer_rows
from mpf_gpu.cli.plan import print_plan
from mpf_gpu.cli.terminal import print_line, print_rows, showing_progress
from mpf_gpu.core.options import Options
from mpf_gpu.core.result import Result
from mpf_gpu.io import describe
from mpf_gpu.io.writers.folder import work_folder
from mpf_gpu.io.writers.formats import volume_format
from mpf_gpu.pipeline.output import AlreadyFinishedError, Output
from mpf_gpu.pipeline.run import run
from mpf_gpu.runtime.checkpoints import checkpoints_in, clear
from mpf_gpu.runtime.clients import connected
from mpf_gpu.runtime.plan import Plan


def run_fuse(
    sources: list[Path],
    binning: int | None,
    options: Options,
    output: Output,
    scheduler: str | None,
) -> None:
    """Fuse a job, or scanners' folders, within a plan and with checkpoints."""
    info, resources = describe(sources, binning), options.resources
    folder = work_folder(output.folder)

    def announce(plan: Plan, device: str) -> None:
        print_plan(plan)
        print_line(f"Device: {device}")
        if checkpoints_in(folder) and not resources.resume:
            print_line(
                f"Starting afresh. To go on from the checkpoint in {output.folder}, stop and add "
                "--resume."
            )

    try:
        with connected(scheduler) if scheduler else nullcontext() as client:
            options = replace(options, resources=replace(resources, client=client))
            with showing_progress() as progress:
                result = run(info, options, progress, output, announce)
        summarise(result, output)
    except AlreadyFinishedError:
        print_line(f"{output.folder} already holds the result of this run.")
    except (KeyboardInterrupt, SystemExit):
        if checkpoints_in(folder):
            print_line("Stopped. To go on, run the same command with --resume.")
        raise
    clear(folder)


def summarise(result: Result, output: Output) -> None:
    """Print the poses, the grid, the defects and where the files are."""
    grid, count = result.grid, len(result.poses)
    scans = f"{count} scans" if count > 1 else "one scan"
    print_line()
    print_line(
        f"Reconstructed {scans} by {result.method} in {sum(result.seconds.values()):.1f} s.", "bold"
    )
    rows = [(f"Pose {k}", verdict.message) for k, verdict in enumerate(result.verdicts, start=1)]
    rows += [
        ("Grid", f"{' x '.join(map(str, grid.shape[::-1]))} voxels of {grid.voxel_mm:.4g} mm"),
        *answer_rows(json.loads((output.folder / "result.json").read_bytes())["defects"]),
        ("Volume", str(output.folder / volume_format(output.format).file())),
        ("Report", str(output.folder / "report.html")),
    ]
    if result.warnings:
        rows.append(("Warnings", f"{len(result.warnings)}, above and in the report"))
    print_rows(rows)
