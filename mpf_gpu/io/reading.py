"""Read a scan's views on several threads, straight into their binned place."""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from mpf_gpu.backends.cpu import CpuBackend
from mpf_gpu.backends.cpu.memory import free_bytes as _free_bytes
from mpf_gpu.core import ConeBeam, Geometry, InputError, Progress, Scan, warn
from mpf_gpu.core.cone_beam import centre_px
from mpf_gpu.core.geometry import bin_geometry
from mpf_gpu.io.counts import Correction
from mpf_gpu.io.info import ScanInfo
from mpf_gpu.io.readers.frames import Frame

# Below this many pixels a view is mostly Python's work, and threads only wait for each other.
_THREADED_PIXELS = 50_000
# Each thread holds a few unbinned views, and more than this gain nothing on a disk.
_MOST_THREADS = 8


def check_fits_in_memory(scans: Sequence[ScanInfo]) -> None:
    """Refuse scans whose binned line integrals this machine cannot hold."""
    needed = sum(
        4 * math.prod(bin_geometry(s.geometry, s.binning).projections_shape) for s in scans
    )
    free = _free_bytes()
    if needed > free:
        enough = math.ceil(max(s.binning for s in scans) * math.sqrt(2 * needed / free))
        raise InputError(
            f"The projections need {needed / 1e9:.1f} GB, and {free / 1e9:.1f} GB of memory is "
            f"free. Bin them, with --bin {enough} or more."
        )


def read_scan(info: ScanInfo, name: str, progress: Progress) -> Scan:
    """Read the scan that `info` describes. Warnings call it `name`."""
    frames, stage = info.images.views, f"Reading {name}"
    progress(stage, 0, len(frames))
    geometry, hints = _binned_geometry(info)
    correction = Correction(info.images, info.binning, name)
    projections = np.empty(geometry.projections_shape, np.float32)
    corrected = np.zeros(math.prod(correction.shape), bool)
    corrected[correction.patch.pixels] = True
    uniform, highest = np.zeros(len(frames), bool), np.zeros(len(frames))

    def read(k: int) -> None:
        view = correction(frames[k])
        projections[k], uniform[k], highest[k] = view.integrals, view.uniform, view.highest
        corrected[view.corrected] = True

    for done, _ in enumerate(_each(read, len(frames), corrected.size), start=1):
        progress(stage, done, len(frames))
    _check_views(projections, uniform, frames, info.images.line_integrals)
    readout = correction.readout(
        float(np.fmax.reduce(highest)), corrected.reshape(correction.shape)
    )
    scan = Scan(projections, geometry, info.pose, name=info.name, hints=hints, binning=info.binning)
    return replace(scan, readout=readout)


def _binned_geometry(info: ScanInfo) -> tuple[Geometry, frozenset[str]]:
    geometry, hints = info.geometry, info.hints
    is_odd = any(n % info.binning for n in geometry.detector_shape)
    if isinstance(geometry, ConeBeam) and geometry.centre_px is None and is_odd:
        # Dropping odd rows moves the detector's middle. The column is still to be estimated.
        geometry, hints = replace(geometry, centre_px=centre_px(geometry)), hints | {"centre_px"}
    return (geometry if info.binning == 1 else bin_geometry(geometry, info.binning)), hints


def _each(work: Callable[[int], None], count: int, pixels: int) -> Iterator[None]:
    if pixels < _THREADED_PIXELS:
        yield from map(work, range(count))
        return
    pool = ThreadPoolExecutor(min(CpuBackend().threads, _MOST_THREADS))
    try:
        yield from pool.map(work, range(count))
    finally:
        pool.shutdown(cancel_futures=True)


def _check_views(
    projections: NDArray[np.float32],
    uniform: NDArray[np.bool_],
    frames: Sequence[Frame],
    line_integrals: bool,
) -> None:
    """Refuse a view that holds one value, or was taken with the beam off."""
    brightest = projections.min(axis=(1, 2))
    blank = uniform if uniform.mean() < 0.5 else np.zeros_like(uniform)
    # A simulated part may leave the detector, but a lost view may have been filled in with air.
    if (empty := blank & (np.abs(brightest) < 1e-3)).any():
        warn(f"{frames[int(empty.argmax())]} shows nothing but air. If it was lost, leave it out.")
    blank = blank & ~empty
    if not uniform.all() and not line_integrals:
        # A part darkens a view by degrees, but a beam that trips does so from one to the next.
        step = np.diff(brightest)
        blank = blank | (np.r_[0, step] > math.log(10)) | (np.r_[step, 0] < -math.log(10))
    if blank.any():
        raise InputError(
            f"{frames[int(blank.argmax())]} is blank. "
            "Restore it, or remove it and list the other angles in angles_deg."
        )
