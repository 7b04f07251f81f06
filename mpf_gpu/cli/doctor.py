"""`mpf-gpu doctor`: what this machine has, and whether it computes right."""

import os
import platform
import tempfile
from itertools import groupby
from pathlib import Path

import mpf_gpu
from mpf_gpu.cli.terminal import print_line, print_rows
from mpf_gpu.pipeline.doctor import Check, Examination, examine

_SETTINGS = (
    "CUDA_VISIBLE_DEVICES",
    "CUPY_GPU_MEMORY_LIMIT",
    "CUPY_ACCELERATORS",
    "MPF_GPU_THREADS",
)


def run_doctor() -> bool:
    """Print the examination, write its record, and return whether every self-test passed."""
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
    try:
        handle, path = tempfile.mkstemp(".md", "mpf-gpu-doctor-")
        os.close(handle)
        Path(path).write_text(record_of(examination), encoding="utf-8")
        print_line(f"A record to paste into a bug report: {path}")
    except OSError as error:
        print_line(f"No record was written ({error}). For a bug report, paste the lines above.")
    return examination.passed


def record_of(examination: Examination) -> str:
    """Return the examination in Markdown. It is one block of text, so that no message is markup."""
    rows = [("mpf-gpu", mpf_gpu.__version__), ("System", platform.platform())]
    rows += [(f.name, " ".join(filter(None, [f.found, f.advice]))) for f in examination.findings]
    rows += [(name, os.environ[name]) for name in _SETTINGS if name in os.environ]
    rows += [("auto takes", examination.choice), ("Time", f"{examination.seconds:.0f} s")]
    rows += [(f"{check.device}, {check.name}", _outcome(check)) for check in examination.checks]
    verdict = "every self-test passed" if examination.passed else "a self-test FAILED"
    lines = [f"{name}: {text}" for name, text in rows]
    return "\n".join([f"`mpf-gpu doctor`: {verdict}.", "", "```text", *lines, "```", ""])


def _outcome(check: Check) -> str:
    detail = check.failure or f"error {check.error:.1e}, allowed {check.tolerance:.1e}"
    return f"{'passed' if check.passed else 'FAILED'} ({detail})"
