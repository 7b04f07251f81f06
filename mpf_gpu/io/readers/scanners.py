"""Recognise and read what scanners write.

Stored images are taken to be seen from the source with row 0 at the top. Our rows rise with z, so
the readers of folders flip them. Zeiss and HDF5 files are taken as they are stored.
"""

from collections.abc import Callable
from pathlib import Path

from mpf_gpu.core import InputError
from mpf_gpu.io.info import ScanInfo
from mpf_gpu.io.readers import containers, nikon, nsi, phoenix, skyscan
from mpf_gpu.io.readers.files import IMAGE_SUFFIXES, listing
from mpf_gpu.io.text import blaming

_READERS: dict[str, Callable[[Path], ScanInfo]] = {
    ".nsipro": nsi.describe,
    ".xtekct": nikon.describe,
    ".xtekhelixct": nikon.describe,
    ".pca": phoenix.describe,
}
_SKYSCAN = ".log"
_SUFFIXES = (*_READERS, _SKYSCAN)
_KNOWN = "North Star .nsipro, Nikon .xtekct, SkyScan .log, phoenix .pca, Zeiss .txrm or NXtomo"
_WRITE_A_JOB = (
    'Write a job.toml with a [[scan]] table that gives images = "*.tif", source_object_mm, '
    "source_detector_mm, pixel_mm and angles_deg (see docs/job-file.md)."
)


def scanner_files(folder: Path) -> list[Path]:
    """Return the text files in `folder` that each describe a scan."""
    found = [p for p in listing(folder) if p.suffix.lower() in _SUFFIXES and p.is_file()]
    logs = [path for path in found if path.suffix.lower() == _SKYSCAN]
    return [path for path in found if path not in logs] or skyscan.scan_logs(logs)


def describe_scanner(path: Path) -> tuple[ScanInfo, ...]:
    """Describe the scan in a scanner's folder or file, or each section of a stacked scan."""
    with blaming(path):
        file = _only_file(path) if path.is_dir() else path
        suffix = file.suffix.lower()
        if suffix in IMAGE_SUFFIXES:
            raise InputError(f"An image does not say how it was taken. {_WRITE_A_JOB}")
        if suffix not in _SUFFIXES and not containers.is_container(file):
            raise InputError(f"This is not a job (.toml), nor a {_KNOWN} file. Name one of those.")
    if suffix not in _SUFFIXES:
        return (containers.describe(file),)
    with blaming(file):
        if suffix == _SKYSCAN:
            return skyscan.describe(file, whole=path.is_dir())
        return (_READERS[suffix](file),)


def _scan_files(folder: Path) -> list[Path]:
    """Return the scanners' text files, or failing those, the files that hold a whole scan."""
    return scanner_files(folder) or containers.scans_among(listing(folder))


def _only_file(folder: Path) -> Path:
    files = _scan_files(folder)
    if len(files) == 1:
        return files[0]
    if files:
        raise InputError(f"It holds {_some(files)}. Name the file of the scan that you mean.")
    inside = listing(folder)
    if scans := [path for path in inside if _holds_a_scan(path)]:
        raise InputError(f"The scans are in the folders below it: {_some(scans)}. Name those.")
    if any(path.suffix.lower() in IMAGE_SUFFIXES for path in inside):
        raise InputError(f"It holds images, but no {_KNOWN} file for the geometry. {_WRITE_A_JOB}")
    raise InputError(f"It holds no job (.toml), and no {_KNOWN} file. Check the path.")


def _holds_a_scan(folder: Path) -> bool:
    try:
        return bool(_scan_files(folder))
    except OSError:
        return False


def _some(paths: list[Path]) -> str:
    return ", ".join(path.name for path in paths[:4]) + ", ..." * (len(paths) > 4)
