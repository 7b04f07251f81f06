"""Bruker SkyScan: PREFIX.log, and PREFIX00000000.tif and so on."""

import re
from pathlib import Path

from mpf_gpu.core import ConeBeam, InputError, warn
from mpf_gpu.io.info import Images, ScanInfo
from mpf_gpu.io.limits import MAX_DETECTOR_SIDE, MAX_VIEWS
from mpf_gpu.io.readers import vendor
from mpf_gpu.io.readers.fields import Fields, parse_ini
from mpf_gpu.io.readers.files import named
from mpf_gpu.io.readers.frames import Frame
from mpf_gpu.io.text import read_text


def scan_logs(logs: list[Path]) -> list[Path]:
    """One log for each scan: not other programs' logs, nor a reconstruction's or a part's copy."""
    scans: dict[str, Path] = {}
    for log in sorted(filter(_is_skyscan, logs), key=lambda path: len(path.stem)):
        scans.setdefault(re.sub(r"(~\d+)?(_+rec.*)?$", "", log.stem.casefold(), count=1), log)
    return list(scans.values())


def _is_skyscan(log: Path) -> bool:
    try:
        return parse_ini(read_text(log)).has_section("Acquisition")
    except InputError:
        return False


def describe(file: Path) -> ScanInfo:
    """The scan that an acquisition log describes."""
    fields = parse_ini(read_text(file))
    if not fields.has_section("Acquisition"):
        raise InputError("It has no [Acquisition] section. Name the log that SkyScan wrote.")
    _check_one_circle(fields)
    geometry, prefix = _geometry(fields), fields.text("Acquisition/Filename Prefix", "")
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
    for kind, key in (
        ("stacked", "Number of connected scans"),
        ("tiled", "Number Of Horizontal Offset Positions"),
    ):
        if (parts := fields.number(f"Acquisition/{key}", 1)) > 1:
            vendor.refuse(kind, f"{key}={parts:g}")
    path = fields.text("Acquisition/Scanning Trajectory", "round")
    if not path.casefold().startswith(("round", "circ")):
        vendor.refuse("helical", f"Scanning Trajectory={path}")


def _geometry(fields: Fields) -> ConeBeam:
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
            (cols - 1) / 2 + fields.number("Reconstruction/Postalignment", 0),
        ),
    )


def _pitch_um(fields: Fields, magnification: float) -> float:
    """The camera's binned pixel, unless the pixel at the part, which is rounded, disagrees."""
    key = "Acquisition/Image Pixel Size (um)"
    binning = re.match(r"[0-9]{1,2}", fields.text("Acquisition/Camera binning", "1"))
    camera = fields.number("System/Camera Pixel Size (um)", 0) * int(binning[0] if binning else 1)
    if camera > 0 and not fields.has(key):
        return camera
    projected = fields.positive(key) * magnification
    return camera if abs(camera - projected) <= 0.006 * magnification else projected
