"""Recognise and read what scanners write."""

from pathlib import Path

from mpf_gpu.errors import InputError
from mpf_gpu.io.info import ScanInfo


def scanner_files(folder: Path) -> list[Path]:
    """The files in `folder` that each describe a scan."""
    return []


def describe_scanner(path: Path) -> ScanInfo:
    """The scan in a scanner's folder or file."""
    raise InputError(f"{path} is not a job file.")
