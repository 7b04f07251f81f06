"""Recognise and describe the files that hold a whole scan."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

from mpf_gpu.core import ConeBeam, InputError
from mpf_gpu.io.info import Images, ScanInfo
from mpf_gpu.io.readers import dataexchange, hdf5, nxtomo, vendor, zeiss
from mpf_gpu.io.readers.container import LENGTHS, PARALLEL_WIDTHS, Container
from mpf_gpu.io.readers.frames import decoding
from mpf_gpu.io.readers.hdf5_probe import is_safe_to_open
from mpf_gpu.io.text import blaming

_ZEISS = (".txrm", ".xrm", ".txm")
_HDF5 = (".h5", ".hdf5", ".hdf", ".nx", ".nxs", ".nx5")


def is_container(path: Path) -> bool:
    """Return whether `path` is named as a Zeiss or an HDF5 file."""
    return path.suffix.lower() in _ZEISS + _HDF5 and path.is_file()


def scans_among(paths: list[Path]) -> list[Path]:
    """Return the files that may hold a scan: not Zeiss's single images, volumes or drift files."""
    return [
        path
        for path in filter(is_container, paths)
        if not path.name.lower().endswith((".xrm", ".txm", "_drift.txrm"))
    ]


def read_container(path: Path) -> Container:
    """Return what the file holds, from its metadata alone."""
    with decoding(path):
        if not path.stat().st_size:
            raise InputError("The file is empty. Copy it again.")
        if path.suffix.lower() in _ZEISS:
            return zeiss.read(path)
        if not is_safe_to_open(path):
            raise InputError("The file is damaged: the HDF5 library fails on it. Copy it again.")
        with hdf5.opened(path) as root:
            found = nxtomo.read(path, root) or dataexchange.read(path, root)
        if found is None:
            raise InputError(
                "It holds neither /exchange/data (DataExchange) nor an entry whose definition is "
                "NXtomo. Convert it to one of those, or save its views as a TIFF stack."
            )
        return found


def describe(path: Path) -> ScanInfo:
    """Describe the scan in a file that gives all of its geometry."""
    found = read_container(path)
    with blaming(path):
        check_is_complete(found, path, ())
        rows, cols = found.views[0].shape
        keys: dict[str, Any] = found.lengths | {"angles_deg": found.angles_deg}
        geometry = ConeBeam(**keys, detector_shape=(rows, cols), centre_px=found.centre_px)
    images = Images(flat=found.flat, dark=found.dark)
    return vendor.scan_info(found.kind, path, geometry, images, lambda: found.views)


def check_is_complete(found: Container, path: Path, given: Collection[str]) -> None:
    """Refuse a file that is no circle, or whose geometry needs more keys than those `given`."""
    if found.motion:
        vendor.refuse("non-circular", f"{found.motion} changes between views")
    known = {*given, *found.lengths, *(() if found.angles_deg is None else ["angles_deg"])}
    if missing := [key for key in (*LENGTHS, "angles_deg") if key not in known]:
        raise InputError(
            f"This {found.kind} file does not give {', '.join(missing)}. Add "
            f'{"them" if len(missing) > 1 else "it"} to a job with images = "{path.name}". For a '
            f"parallel beam, set both distances to {PARALLEL_WIDTHS} times the detector's width."
        )
