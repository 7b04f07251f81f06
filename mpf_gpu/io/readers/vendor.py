"""What the vendors' folders have in common: numbered views, a list of angles, one circle."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NoReturn

import numpy as np

from mpf_gpu.core import ConeBeam, Floats, InputError, warn
from mpf_gpu.io.info import Images, Orientation, ScanInfo, check_detector
from mpf_gpu.io.readers.angles import read_angles
from mpf_gpu.io.readers.files import first_gap, folded, in_number_order, listing
from mpf_gpu.io.readers.frames import Frame, open_frames

TOP_ROW_FIRST = Orientation(flip_rows=True)
# Vendors' signs are not confirmed against real projections, so calibration may correct them.
_HINTS = frozenset({"centre_px", "roll_deg", "sense"})
_HARMLESS_LEAN_DEG, _MOST_LEAN_DEG = 0.1, 3.0
_BY_VECTORS = (
    'Give it in a job: [[scan]] images = "*.tif", flip_rows = true, vectors = "orbit.txt", with '
    "twelve numbers for each view in that file."
)
_BY_HAND = {
    "stacked": (
        'Give each section its own table in a job: [[scan]] images = "section 2/*.tif", flip_rows '
        "= true, source_object_mm, source_detector_mm, pixel_mm, angles_deg, and pose = { "
        "translation_mm = [0, 0, H], refine = true }, where H is how far the part has risen."
    ),
    "tiled": "Stitch the tiles of each view into one image, and describe those in a job.",
}


def refuse(kind: str, evidence: str) -> NoReturn:
    """Refuse a scan that is not one circle on one detector, and show the job that can read it."""
    by_hand = _BY_HAND.get(kind, _BY_VECTORS)
    raise InputError(
        f"This is a {kind} scan ({evidence:.80}), whose geometry mpf-gpu cannot take from this "
        f"file. {by_hand} See docs/orbits.md."
    )


def square_pitch(across_mm: float, down_mm: float) -> float:
    """Return the detector's one pitch, or refuse pixels that are not square."""
    if not 0 < max(across_mm, down_mm) <= 1.001 * min(across_mm, down_mm):
        raise InputError(
            f"The pixels measure {across_mm:g} by {down_mm:g} mm. They must be square: bin rows "
            "and columns alike."
        )
    return across_mm


def check_lean(lean_deg: float, key: str, file: Path) -> None:
    """Warn of an axis that leans towards the source, or refuse one that leans far."""
    if abs(lean_deg) > _MOST_LEAN_DEG:
        refuse("tilted", f"by {key}, the axis leans {lean_deg:.3g} degrees towards the source")
    if abs(lean_deg) > _HARMLESS_LEAN_DEG:
        warn(
            f"{file}: by {key}, the axis leans {lean_deg:.2g} degrees towards the source. That is "
            "not corrected, and may blur the top and the bottom of the volume."
        )


def stepped_angles(start: float, step: float, count: int, key: str) -> Floats:
    """Return evenly spaced angles. `key` names the line that gave the step."""
    if not 0 < abs(step) < 360:
        raise InputError(f"By {key}, the views are {step:g} degrees apart. Mend that line.")
    return start + step * np.arange(count, dtype=np.float64)


def listed_angles(path: Path, count: int, step: float) -> Floats:
    """Read the second column of a scanner's list, less the row that closes the circle."""
    return checked_angles(read_angles(path, column=1), path, count, step)


def checked_angles(angles: Floats, path: Path, count: int, step: float) -> Floats:
    """Return the first `count` of the angles from `path`, if they fit the scan's settings."""
    if len(angles) not in (count, count + 1):
        raise InputError(
            f"{path.name} lists {len(angles)} angles for {count} views. "
            "Copy it again, or remove it to take the views as evenly spaced."
        )
    found = float(np.median(np.abs(np.diff(angles)))) if count > 1 else 0
    if found and step and not 0.8 < found / abs(step) < 1.25:
        warn(
            f"The angles in {path}, which were used, are {found:.3g} degrees apart, but the "
            f"scan's settings say {abs(step):.3g}. Remove the list if it is not of this scan."
        )
    return angles[:count]


def numbered(folder: Path, prefixes: Sequence[str]) -> list[Path]:
    """Find the TIFF files named as a prefix and a number, for the first prefix that has any."""
    files = listing(folder)
    for prefix in filter(None, prefixes):
        pattern = re.compile(re.escape(folded(prefix)) + r"[_\- ]?[0-9]+\.tiff?")
        if found := [path for path in files if pattern.fullmatch(folded(path.name))]:
            return found
    raise InputError(
        f"There are no views named like {next(filter(None, prefixes), ''):.80}0001.tif in "
        f"{folder.absolute()}. Copy the scanner's whole folder."
    )


def open_views(paths: Sequence[Path], count: int, key: str) -> tuple[Frame, ...]:
    """Open the `count` views that `key` promises, less one more that closes the circle."""
    paths = in_number_order(paths)
    gap = first_gap(paths)
    if not gap and paths[0].stem.endswith("0002"):  # The closing view would make up the count.
        gap = f"the view before {paths[0].name}"
    if gap or len(paths) not in (count, count + 1):
        raise InputError(
            f"{key} is {count}, and {paths[0].parent} has {len(paths)} views"
            + (f", of which {gap} is missing" if gap else "")
            + ". Restore the scanner's files, or write a job with scanner, images and angles_deg."
        )
    frames = open_frames(paths[:count])
    if len(frames) != count:
        raise InputError(f"{paths[0]} is a stack. Each of a scanner's files must be one view.")
    return frames


def scan_info(
    vendor: str,
    file: Path,
    geometry: ConeBeam,
    images: Images,
    find_views: Callable[[], tuple[Frame, ...]],
) -> ScanInfo:
    """Describe the scan with its views. If those are at fault, say so in `missing`."""
    rows, cols = geometry.detector_shape
    if geometry.centre_px == ((rows - 1) / 2, (cols - 1) / 2):  # Vendors write 0 for "unknown".
        geometry = replace(geometry, centre_px=None)
    geometry = replace(geometry, roll_deg=geometry.roll_deg or None)
    info = ScanInfo(file.stem, f"{file} ({vendor})", geometry, images, hints=_HINTS)
    try:
        info = replace(info, images=replace(images, views=find_views()))
        check_detector(info)
    except InputError as error:
        return replace(info, missing=str(error))
    return info
