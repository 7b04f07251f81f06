"""Bruker SkyScan: PREFIX.log, and PREFIX00000000.tif and so on.

Each section of a stacked scan has a prefix of its own, NAME~00, NAME~01 and so on. NAME.log then
repeats the first section's log, and stands for the whole.
"""

import re
from dataclasses import replace
from pathlib import Path

from mpf_gpu.core import ConeBeam, InputError, Pose, note, warn
from mpf_gpu.io.info import Images, ScanInfo
from mpf_gpu.io.limits import MAX_DETECTOR_SIDE, MAX_SCANS, MAX_VIEWS, within
from mpf_gpu.io.readers import vendor
from mpf_gpu.io.readers.fields import Fields, parse_ini
from mpf_gpu.io.readers.files import listing, named
from mpf_gpu.io.readers.frames import Frame
from mpf_gpu.io.text import as_number, blaming, read_text

_SECTION = re.compile(r"~\d{1,9}$")
_CONNECTED, _POSITION = "Acquisition/Number of connected scans", "Acquisition/Scanning position"


def scan_logs(logs: list[Path]) -> list[Path]:
    """Return one log for each scan: no other program's, nor a reconstruction's or a section's."""
    scans: dict[str, Path] = {}
    for log in sorted(filter(_is_skyscan, logs), key=lambda path: len(path.stem)):
        scans.setdefault(_scan_name(log), log)
    return list(scans.values())


def _scan_name(log: Path) -> str:
    return re.sub(r"(~\d+)?(_+rec.*)?$", "", log.stem.casefold(), count=1)


def _is_skyscan(log: Path) -> bool:
    try:
        return parse_ini(read_text(log)).has_section("Acquisition")
    except InputError:
        return False


def describe(file: Path, whole: bool = False) -> tuple[ScanInfo, ...]:
    """Describe the scan of an acquisition log, or each section of a stacked scan.

    A section's log stands for that section alone, unless `whole` is set.
    """
    fields = _fields(file)
    if (count := fields.number(_CONNECTED, 1)) <= 1:
        return (_circle(file, fields),)
    if _SECTION.search(file.stem) and not whole:
        note(f"{file} is one of the {count:g} sections of a stacked scan, and is read alone.")
        return (_circle(file, fields),)
    logs = _section_logs(file)
    if not logs:
        vendor.refuse("stacked", f"of {count:g} sections, whose logs NAME~00.log... are missing")
    if len(logs) != count:
        warn(
            f"{file.parent} has the logs of {len(logs)} of the scan's {count:g} sections. Copy the "
            "others to see the whole part."
        )
    return _stack(logs, fields)


def _fields(file: Path) -> Fields:
    fields = parse_ini(read_text(file))
    if not fields.has_section("Acquisition"):
        raise InputError("It has no [Acquisition] section. Name the log that SkyScan wrote.")
    return fields


def _section_logs(file: Path) -> list[Path]:
    logs = [
        path
        for path in listing(file.parent)
        if path.suffix.lower() == ".log"
        and _SECTION.search(path.stem)
        and _scan_name(path) == _scan_name(file)
    ]
    return sorted(logs, key=_section_number)


def _section_number(log: Path) -> int:
    return int(log.stem.rpartition("~")[2])


def _stack(logs: list[Path], master: Fields) -> tuple[ScanInfo, ...]:
    """Describe the sections, with poses that lift the part as the stage did."""
    within("The number of sections", len(logs), MAX_SCANS)
    sections, heights = [], []
    for log in logs:
        with blaming(log.name):
            fields = _fields(log)
            key = f"Reconstruction/Sub-scan post alignment [{_section_number(log)}]"
            sections.append(_circle(log, fields, master.number(key, 0)))
            heights.append(_height_mm(fields))
    if len(sections) == 1:
        return (sections[0],)
    first, *others = sections
    lifts = [height - heights[0] for height in heights[1:]]
    if not all(lifts):
        raise InputError(f"Two sections have the same {_POSITION}. Name each section's log.")
    return replace(first, lift_mm=0.0), *(
        replace(scan, lift_mm=lift, pose=Pose(None, (0, 0, lift)), hints=scan.hints | {"pose"})
        for scan, lift in zip(others, lifts, strict=True)
    )


def _height_mm(fields: Fields) -> float:
    text = fields.text(_POSITION)
    if (height := as_number(text.casefold().removesuffix("mm"))) is None:
        raise InputError(f'{_POSITION} must be a length in mm, not "{text:.40}". Mend that line.')
    return height


def _circle(file: Path, fields: Fields, alignment_px: float = 0.0) -> ScanInfo:
    _check_one_circle(fields)
    geometry = _geometry(fields, fields.number("Reconstruction/Postalignment", alignment_px))
    prefix = fields.text("Acquisition/Filename Prefix", "")
    drift = named(file.parent, f"{prefix}_TS.csv")
    if drift and not fields.has("Acquisition/TS modified at"):
        warn(
            f"The drift in {drift} is not corrected. If edges look doubled, have the scanner's "
            "software apply it to the views first."
        )
    corrected = fields.flag("Acquisition/Flat Field Correction", True)
    if not corrected:
        warn(f"{file}: Flat Field Correction is off. To avoid rings, give a flat in a job.")
    air = fields.number("Acquisition/Reference Intensity", 0) * corrected

    def views() -> tuple[Frame, ...]:
        paths = vendor.numbered(file.parent, [prefix, file.stem])
        return vendor.open_views(paths, len(geometry.angles_deg), "Number of Files")

    images = Images(air=air if air > 0 else None, orientation=vendor.TOP_ROW_FIRST)
    return vendor.scan_info("Bruker SkyScan", file, geometry, images, views)


def _check_one_circle(fields: Fields) -> None:
    key = "Number Of Horizontal Offset Positions"
    if (parts := fields.number(f"Acquisition/{key}", 1)) > 1:
        vendor.refuse("tiled", f"{key}={parts:g}")
    path = fields.text("Acquisition/Scanning Trajectory", "round")
    if not path.casefold().startswith(("round", "circ")):
        vendor.refuse("helical", f"Scanning Trajectory={path}")


def _geometry(fields: Fields, alignment_px: float) -> ConeBeam:
    to_axis = fields.positive("Acquisition/Object to Source (mm)")
    to_detector = fields.positive("Acquisition/Camera to Source (mm)")
    rows = fields.count("Acquisition/Number of Rows", MAX_DETECTOR_SIDE)
    cols = fields.count("Acquisition/Number of Columns", MAX_DETECTOR_SIDE)
    count = fields.count("Acquisition/Number of Files", MAX_VIEWS)
    step = fields.number("Acquisition/Rotation Step (deg)")
    clockwise = fields.text("Acquisition/Rotation Direction", "CC").casefold() == "cw"
    return ConeBeam(
        source_object_mm=to_axis,
        source_detector_mm=to_detector,
        pixel_mm=_pitch_um(fields, to_detector / to_axis) / 1000,
        detector_shape=(rows, cols),
        angles_deg=vendor.stepped_angles(0, step if clockwise else -step, count, "Rotation Step"),
        centre_px=(
            # It counts from the bottom, as the reconstruction's slices do.
            fields.number("Acquisition/Optical Axis (line)", 0) or (rows - 1) / 2,
            (cols - 1) / 2 + alignment_px,
        ),
    )


def _pitch_um(fields: Fields, magnification: float) -> float:
    """Return the camera's binned pixel, unless the rounded pixel at the part disagrees."""
    key = "Acquisition/Image Pixel Size (um)"
    binning = re.match(r"[0-9]{1,2}", fields.text("Acquisition/Camera binning", "1"))
    camera = fields.number("System/Camera Pixel Size (um)", 0) * int(binning[0] if binning else 1)
    if camera > 0 and not fields.has(key):
        return camera
    projected = fields.positive(key) * magnification
    return camera if abs(camera - projected) <= 0.006 * magnification else projected
