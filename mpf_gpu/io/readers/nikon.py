"""Nikon and X-Tek: NAME.xtekct, NAME_0001.tif and so on, and NAME.ang or _ctdata.txt."""

import math
from pathlib import Path

from mpf_gpu.core import ConeBeam, Floats, InputError
from mpf_gpu.io.info import Images, ScanInfo
from mpf_gpu.io.limits import MAX_DETECTOR_SIDE, MAX_VIEWS
from mpf_gpu.io.readers import vendor
from mpf_gpu.io.readers.fields import Fields, parse_ini
from mpf_gpu.io.readers.files import named
from mpf_gpu.io.readers.frames import Frame
from mpf_gpu.io.text import read_text

_UNITS_MM = {"mm": 1.0, "cm": 10.0, "m": 1000.0, "um": 1e-3, "μm": 1e-3, "in": 25.4, "inch": 25.4}


def describe(file: Path) -> ScanInfo:
    """Describe the scan of a .xtekct file."""
    fields = parse_ini(read_text(file))
    sections = ("XTekHelix", "XTekHelixCT", "XTekHelical", "Helix", "Helical")
    if "helix" in file.suffix.lower() or any(map(fields.has_section, sections)):
        vendor.refuse("helical", "by its name or its sections")
    vendor.check_lean(fields.number("XTekCT/ObjectTilt", 0), "ObjectTilt", file)
    count, name = fields.count("XTekCT/Projections", MAX_VIEWS), fields.text("XTekCT/Name", "")
    geometry = _geometry(fields, _angles(fields, file, name, count))
    air = fields.number("XTekCT/WhiteLevel", 0)

    def views() -> tuple[Frame, ...]:
        folder = named(file.parent, fields.text("XTekCT/InputFolderName", "")) or file.parent
        prefixes = [name + fields.text("XTekCT/InputSeparator", ""), file.stem]
        return vendor.open_views(vendor.numbered(folder, prefixes), count, "Projections")

    images = Images(air=air if air > 0 else None, orientation=vendor.TOP_ROW_FIRST)
    return vendor.scan_info("Nikon", file, geometry, images, views)


def _geometry(fields: Fields, angles: Floats) -> ConeBeam:
    unit = fields.text("XTekCT/Units", "mm")
    if not (mm := _UNITS_MM.get(unit.casefold())):
        raise InputError(f'Units is "{unit:.20}". It must be one of {", ".join(_UNITS_MM)}.')
    rows, cols = (fields.count(f"XTekCT/DetectorPixels{axis}", MAX_DETECTOR_SIDE) for axis in "YX")
    pitch = vendor.square_pitch(*(fields.positive(f"XTekCT/DetectorPixelSize{a}") for a in "XY"))
    to_axis, to_detector = (fields.positive(f"XTekCT/SrcTo{end}") for end in ("Object", "Detector"))
    # Older files place the axis on the detector, and newer ones at the part. Unused keys hold 0.
    top, bottom = (fields.number(f"XTekCT/CentreOfRotation{end}", 0) for end in ("Top", "Bottom"))
    shift = fields.number("XTekCT/ObjectOffsetX", 0) * to_detector / to_axis or (top + bottom) / 2
    roll = math.degrees(math.atan2(top - bottom, rows * pitch))
    across, up = (fields.number(f"XTekCT/DetectorOffset{axis}", 0) for axis in "XY")
    return ConeBeam(
        source_object_mm=to_axis * mm,
        source_detector_mm=to_detector * mm,
        pixel_mm=pitch * mm,
        detector_shape=(rows, cols),
        angles_deg=angles,
        centre_px=((rows - 1) / 2 - up / pitch, (cols - 1) / 2 + (shift - across) / pitch),
        roll_deg=-fields.number("XTekCT/ObjectRoll", 0) or roll,
    )


def _angles(fields: Fields, file: Path, name: str, count: int) -> Floats:
    """Return falling angles, as a .ang file has them. The other two sources count upwards."""
    start, step = (fields.number(f"XTekCT/{key}", 0) for key in ("InitialAngle", "AngularStep"))
    for stem in (file.stem, name):
        if path := named(file.parent, f"{stem}.ang"):
            return vendor.listed_angles(path, count, step)
    for stem in (file.stem, name, ""):
        if path := named(file.parent, f"{stem}_ctdata.txt"):
            return -vendor.listed_angles(path, count, step)
    return -vendor.stepped_angles(start, step, count, "AngularStep")
