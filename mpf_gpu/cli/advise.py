"""`mpf-gpu advise`: how to place the part for its next scan."""

from dataclasses import replace
from pathlib import Path

import mpf_gpu
from mpf_gpu.backends.selection import describe_choice
from mpf_gpu.cli.terminal import print_line, print_rows, showing_progress
from mpf_gpu.io import describe, read_job


def run_advise(source: Path, binning: int | None, device: str) -> None:
    """Print the advice for a scan, or for the first scan of a job."""
    describe_choice(device)
    job = describe(source, binning)
    if len(job.scans) > 1:
        print_line(f"The job has {len(job.scans)} scans. This advice follows from the first alone.")
    with showing_progress() as progress:
        (scan,) = read_job(replace(job, scans=job.scans[:1]), progress).scans
        progress("Trying poses", 0, 1)
        advice = mpf_gpu.advise(scan, device=device)
        progress("Trying poses", 1, 1)
    print_line(f"\n{advice.instructions}\n", "bold")
    euler_deg = ", ".join(f"{angle:z.1f}" for angle in advice.pose.euler_deg)
    print_rows(
        [
            ("Coverage now", f"{advice.coverage_now:.0%}"),
            ("Coverage to expect", f"{advice.coverage_expected:.0%}"),
            ("As a pose", f"euler_deg = [{euler_deg}]"),
        ]
    )
