"""`mpf-gpu doctor`: what this machine has, and whether it computes right."""

from itertools import groupby

from mpf_gpu.cli.terminal import print_line, print_rows
from mpf_gpu.pipeline.doctor import Check, examine


def run_doctor() -> bool:
    """Print the examination, and tell whether every self-test passed."""
    examination = examine()
    print_line("Found", "bold")
    print_rows((finding.name, finding.found) for finding in examination.findings)
    if advice := [(f.name, f.advice) for f in examination.findings if f.advice]:
        print_line("\nAdvice", "bold")
        print_rows(advice)
    for device, checks in groupby(examination.checks, lambda check: check.device):
        print_line(f"\nSelf-test on {device}", "bold")
        print_rows((check.name, _outcome(check)) for check in checks)
    print_line(f"\n--device auto takes {examination.choice}")
    if examination.passed:
        print_line("Every self-test passed.", "bold green")
    else:
        print_line("A self-test FAILED. Do not trust results from that device.", "bold red")
    return examination.passed


def _outcome(check: Check) -> str:
    detail = check.failure or f"error {check.error:.1e}, allowed {check.tolerance:.1e}"
    return f"{'passed' if check.passed else 'FAILED'} ({detail})"
