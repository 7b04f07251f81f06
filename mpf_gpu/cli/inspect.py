"""`mpf-gpu inspect`: list a result's defects again, and find its surfaces."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpf_gpu.backends.cpu import memory
from mpf_gpu.cli.terminal import print_line, print_rows, showing_progress
from mpf_gpu.core.resources import Resources
from mpf_gpu.inspection.defects import Thresholds


def run_inspect(
    out: Path,
    sources: list[Path],
    thresholds: Thresholds,
    mesh_format: str | None,
    device: str,
    resources: Resources,
) -> None:
    """Inspect the folder, and print the answer and the files that were written."""
    # Imported this late, the report's libraries add nothing to the peak of memory of `fuse`.
    from mpf_gpu.pipeline.reinspect import reinspect

    budget = min(resources.memory or 2**62, memory.resident_bytes() + memory.free_bytes())
    with memory.within_budget(budget, resources.spill_folder()), showing_progress() as progress:
        defects, names = reinspect(out, sources, thresholds, mesh_format, device, progress)
    print_line()
    print_rows([*answer_rows(defects.summary()), ("Written", f"{', '.join(names)} in {out}")])


def answer_rows(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Return the figures of a record's "defects", to print."""
    return [
        ("Defects", f"{summary['confirmed']:,} confirmed, {summary['doubtful']:,} doubtful"),
        ("Porosity", f"{100 * summary['porosity']:.3g}%"),
        ("Detection limit", summary["detection_limit"]),
    ]
