"""Describe and load what a user names: a job file, or scanners' folders and files."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import takewhile
from pathlib import Path

from mpf_gpu.calibration.stacking import order_sections
from mpf_gpu.core import Grid, InputError, Progress, Scan, silent
from mpf_gpu.core.checks import counts
from mpf_gpu.core.messages import collect_messages, record
from mpf_gpu.io.info import JobInfo, ScanInfo
from mpf_gpu.io.job.entry import describe_entry
from mpf_gpu.io.job.schema import GridKeys, ScanKeys, checked, parse_job
from mpf_gpu.io.limits import MAX_SCANS, within
from mpf_gpu.io.readers.files import listing
from mpf_gpu.io.readers.scanners import describe_scanner, scanner_files
from mpf_gpu.io.reading import check_fits_in_memory, read_scan
from mpf_gpu.io.text import blaming, read_text

PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class Job:
    """The scans of one part, as `load_job` read them.

    Attributes:
        scans: In the job's order. A stacked scan gives one for each of its sections.
        grid: The grid to reconstruct on, or `None` if the job names none.
    """

    scans: list[Scan]
    grid: Grid | None = None


def load_job(path: PathLike, *, binning: int | None = None, progress: Progress = silent) -> Job:
    """Read a job file and its images.

    Args:
        path: A job file or its folder, or a scanner's folder or file.
        binning: Average this many pixels a side as they are read, in place of a job's `bin`.
        progress: Called with a stage's name, the steps done and the steps in all.

    Returns:
        The scans, as line integrals `[view, row, col]`, and the job's grid.

    Warns:
        DataWarning: Something in the files needs attention. `Scan.warnings` keeps it.

    Raises:
        InputError: A file is missing or damaged, a key is wrong, or the scans exceed the memory.
    """
    return load([path], binning, progress)


def load_scan(path: PathLike, *, binning: int | None = None, progress: Progress = silent) -> Scan:
    """Read one scan.

    Args:
        path: A scanner's folder or file, or a job of one scan.
        binning: Average this many pixels a side as they are read, in place of a job's `bin`.
        progress: Called with a stage's name, the steps done and the steps in all.

    Returns:
        The line integrals `[view, row, col]`, with their geometry.

    Warns:
        DataWarning: Something in the files needs attention. `Scan.warnings` keeps it.

    Raises:
        InputError: As for `load_job`, or the path holds several scans.
    """
    info = describe([path], binning)
    if len(info.scans) != 1:
        raise InputError(f"{path} holds {len(info.scans)} scans. Read it with load_job.")
    return read_job(info, progress).scans[0]


def load(paths: Sequence[PathLike], binning: int | None = None, progress: Progress = silent) -> Job:
    """Read one job file, or any number of scanners' folders and files."""
    return read_job(describe(paths, binning), progress)


def read_job(info: JobInfo, progress: Progress = silent, *, planned: bool = False) -> Job:
    """Read the images of a described job. If memory is `planned`, they may exceed what is free."""
    labels = [_label(info, k) for k in range(len(info.scans))]
    for label, scan in zip(labels, info.scans, strict=True):
        if scan.missing:
            raise InputError(f"{label}: {scan.missing}")
    if not planned:
        check_fits_in_memory(info.scans)
    scans = []
    for k, (label, scan) in enumerate(zip(labels, info.scans, strict=True), start=1):
        with blaming(label), collect_messages() as messages:
            record(scan.messages.warnings, scan.messages.notes)
            read = read_scan(scan, f"scan {k} ({scan.name})", progress)
        scans.append(replace(read, warnings=tuple(messages.warnings), notes=tuple(messages.notes)))
    return Job(_order_stacks(info, scans), info.grid)


def _order_stacks(info: JobInfo, scans: list[Scan]) -> list[Scan]:
    """Return the scans, with each stacked scan running the way that its overlaps show."""
    scans, lifts = list(scans), [scan.lift_mm for scan in info.scans]
    for first in (k for k, lift in enumerate(lifts) if lift == 0):
        stack = [0.0, *takewhile(bool, (lift or 0.0 for lift in lifts[first + 1 :]))]
        sections = slice(first, first + len(stack))
        with collect_messages() as messages:
            record(scans[first].warnings, scans[first].notes)
            scans[sections] = order_sections(scans[sections], stack)
        warnings, notes = tuple(messages.warnings), tuple(messages.notes)
        scans[first] = replace(scans[first], warnings=warnings, notes=notes)
    return scans


def describe(paths: PathLike | Sequence[PathLike], binning: int | None = None) -> JobInfo:
    """Return what `load` would read, from metadata and image headers alone."""
    given = [Path(paths)] if isinstance(paths, str | os.PathLike) else [Path(p) for p in paths]
    within("The number of scans", len(given), MAX_SCANS)
    parts = [_describe_path(path) for path in given]
    info = parts[0]
    if len(parts) > 1:
        for part in parts:
            if (part.path and len(part.scans) > 1) or part.grid != info.grid:
                raise InputError(
                    f"{part.path or info.path} is a whole job, and cannot be joined with others. "
                    "Name it alone, and give it a [[scan]] table for each scan."
                )
        info = JobInfo(tuple(scan for part in parts for scan in part.scans), info.grid)
    within("The number of scans", len(info.scans), MAX_SCANS)
    scans = []
    for k, scan in enumerate(info.scans):
        with blaming(_label(info, k)):
            if k and scan.lift_mm == 0 and scan.pose is None:
                raise InputError(
                    "A stacked scan that does not come first needs a rough pose. Put it first, or "
                    "give it pose = { euler_deg = [...], refine = true } in a job."
                )
            scans.append(_with_binning(scan, scan.binning if binning is None else binning))
    return replace(info, scans=tuple(scans))


def _label(info: JobInfo, index: int) -> str:
    return f"{info.path}, scan {index + 1}" if info.path else info.scans[index].source


def _with_binning(scan: ScanInfo, binning: int) -> ScanInfo:
    rows, cols = scan.geometry.detector_shape
    if not isinstance(binning, int | float) or binning < 1:
        raise InputError(f"bin must be a whole number, 1 or more, not {binning!r}.")
    (binning,) = counts("bin", [binning], 1)
    if binning > min(rows, cols):
        raise InputError(f"bin = {binning} leaves nothing of {rows} x {cols} pixels. Lower it.")
    return replace(scan, binning=binning)


def _describe_path(path: Path) -> JobInfo:
    with blaming(path):
        if not path.exists():
            raise InputError("There is no such file or folder. Check the path.")
        job = _job_file(path)
    if job:
        return _describe_job(job)
    with collect_messages() as messages:
        return JobInfo(tuple(replace(scan, messages=messages) for scan in describe_scanner(path)))


def _job_file(path: Path) -> Path | None:
    if not path.is_dir():
        return path if ".toml" in path.name.lower() else None
    jobs = [file for file in listing(path) if file.suffix.lower() == ".toml"]
    if named := [file for file in jobs if file.name.lower() == "job.toml"]:
        return named[0]
    if not jobs or scanner_files(path):
        return None
    if len(jobs) > 1:
        raise InputError(f"It holds {', '.join(file.name for file in jobs)}. Name one of them.")
    return jobs[0]


def _describe_job(path: Path) -> JobInfo:
    with blaming(path):
        job = parse_job(read_text(path))
    grid = None
    if job.grid is not None:
        with blaming(f"{path}, [grid]"):
            grid = Grid(**checked(GridKeys, job.grid).model_dump())
    # A misspelt key in the last scan is told before a folder of the first is searched.
    entries, scans = {}, []
    for k, table in enumerate(job.scan, start=1):
        with blaming(label := f"{path}, scan {k}"):
            entries[label] = checked(ScanKeys, table)
    for label, keys in entries.items():
        with blaming(label), collect_messages() as messages:
            scans += [replace(one, messages=messages) for one in describe_entry(keys, path.parent)]
    return JobInfo(tuple(scans), grid, path)
