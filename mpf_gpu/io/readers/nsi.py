"""North Star Imaging: NAME.nsipro, with the folders Radiographs* and Corrections."""

import math
import re
from pathlib import Path, PureWindowsPath

import numpy as np

from mpf_gpu.core import ConeBeam, Floats, InputError, warn
from mpf_gpu.io.info import Images, Orientation, ScanInfo
from mpf_gpu.io.limits import MAX_DETECTOR_SIDE, MAX_VIEWS
from mpf_gpu.io.readers import vendor
from mpf_gpu.io.readers.fields import Fields, parse_tags
from mpf_gpu.io.readers.files import find, find_images, in_number_order, main_series, named
from mpf_gpu.io.readers.frames import Frame, open_frames
from mpf_gpu.io.text import as_number, blaming, read_text

_PROJECT = "CT Project Configuration"
_DETECTOR = f"{_PROJECT}/Technique Configuration/Detector"
_REFUSED = {"vortex": "helical", "heli": "helical", "spiral": "helical", "mosaix": "tiled"}
_QUARTER_CLOCKWISE = Orientation(transpose=True, flip_cols=True)
_RTF_MARKUP = re.compile(r"\\[a-z]+-?\d* ?|[{}]")
_PAIR = re.compile(r"(-?\d+(?:[.,]\d+)?)[,;] +(-?\d+(?:[.,]\d+)?)", re.ASCII)


def describe(file: Path) -> ScanInfo:
    """Describe the scan of a .nsipro file."""
    fields = parse_tags(read_text(file), root="NSI Reconstruction Project")
    scan_type = fields.text(f"{_PROJECT}/Scan Type", "")
    for word, kind in _REFUSED.items():
        if word in scan_type.casefold():
            vendor.refuse(kind, f"its Scan Type is {scan_type}")
    height, width = (
        fields.count(f"{_DETECTOR}/{s} pixels", MAX_DETECTOR_SIDE) for s in ("height", "width")
    )
    orientation = _orientation(fields)
    geometry = _geometry(fields, file, orientation.shape((height, width)))
    images = Images(
        flat=_correction(file.parent, "gain0.tif"),
        dark=_correction(file.parent, "offset.tif"),
        orientation=orientation,
        defects=_defects(file.parent, height, width),
        fractions=True,
    )

    def views() -> tuple[Frame, ...]:
        paths = main_series(_radiographs(fields, file.parent))
        found = vendor.open_views(paths, len(geometry.angles_deg), "Object Radiograph/number")
        if not (images.flat and images.dark):
            warn(
                f"{file} has no Corrections/{'offset' if images.flat else 'gain0'}.tif beside it. "
                "Unless the views are corrected already, expect rings: copy that folder too."
            )
        return found

    return vendor.scan_info("North Star Imaging", file, geometry, images, views)


def _orientation(fields: Fields) -> Orientation:
    turned = Orientation(False, fields.flag("Correction/flipV"), fields.flag("Correction/flipH"))
    rotate = fields.number("Correction/rotate", 0)
    if rotate % 90:
        raise InputError(f"Correction/rotate is {rotate:g}. It must be 0, 90, 180 or 270.")
    for _ in range(int(rotate // 90) % 4):
        turned = turned.then(_QUARTER_CLOCKWISE)
    return turned.then(vendor.TOP_ROW_FIRST)


def _geometry(fields: Fields, file: Path, shape: tuple[int, int]) -> ConeBeam:
    """Return the circle of the calibrated vectors. The motors' distances are less exact."""
    source, corner = (
        np.array(fields.numbers(f"Geometry/Result/{k}", 3)) for k in ("source", "reference")
    )
    axis, ahead, right = (_direction(fields, key) for key in ("axis", "normal", "horizontal"))
    pitch = vendor.square_pitch(*fields.numbers("Object Radiograph/pitch", 2))
    corner[:2] = _reported_corner(file.parent, corner[:2], pitch * max(shape))
    up = np.cross(right, ahead)
    axis = axis if axis @ up > 0 else -axis
    vendor.check_lean(math.degrees(math.asin(np.clip(axis @ ahead, -1, 1))), "axis", file)
    to_axis, to_detector = float(-source @ ahead), float((corner - source) @ ahead)
    if min(to_axis, pitch) < 1e-9 or abs(right @ ahead) > 0.01:
        raise InputError("Geometry/Result is not a scanner's. Calibrate the geometry in efX.")
    # The source's height, measured along the axis, is where the central ray meets it.
    met = source + (axis * (source @ axis) - source) * to_detector / to_axis - corner
    return ConeBeam(
        source_object_mm=to_axis,
        source_detector_mm=to_detector,
        pixel_mm=pitch,
        detector_shape=shape,
        angles_deg=_angles(fields, file.parent),
        centre_px=(shape[0] - 1 + met @ up / pitch, met @ right / pitch),
        roll_deg=math.degrees(math.atan2(axis @ right, axis @ up)),
    )


def _angles(fields: Fields, folder: Path) -> Floats:
    step = abs(fields.number("Object Radiograph/angleStep"))
    count = fields.count("Object Radiograph/number", MAX_VIEWS)
    sense = 1 if fields.flag("Geometry/Processed/clockwise") else -1
    for path in find(folder, "positions.txt") + find(folder, "Radiographs*/positions.txt"):
        return sense * vendor.checked_angles(_positions(path), path, count, step)
    return sense * vendor.stepped_angles(0, step, count, "Object Radiograph/angleStep")


def _positions(path: Path) -> Floats:
    """Read lines of an angle and a file's name, which may hold spaces and numbers."""
    angles = {}
    with blaming(path.name):
        for line in map(str.strip, read_text(path).split("\n")):
            row = re.fullmatch(r"(\S+?)[,;]?[\s;]+(.+\.tiff?)", line, re.IGNORECASE)
            if row and (angle := as_number(row[1])) is not None:
                angles[Path(PureWindowsPath(row[2]).name)] = angle
            elif angles and line and not line.startswith("#"):
                raise InputError(f'"{line:.40}" is not an angle and a file. Mend or remove it.')
        return np.array([angles[name] for name in in_number_order(list(angles))] if angles else [])


def _direction(fields: Fields, key: str) -> Floats:
    vector = np.array(fields.numbers(f"Geometry/Result/{key}", 3))
    if abs((length := float(np.linalg.norm(vector))) - 1) > 0.01:
        raise InputError(f"Geometry/Result/{key} is not a unit vector. Mend that line.")
    return np.asarray(vector / length)


def _reported_corner(folder: Path, stored: Floats, detector_mm: float) -> Floats:
    """Return the first pixel's x and y: the geometry report's more exact ones, if they fit."""
    for report in find(folder, "Geometry*.rtf")[:1]:
        with blaming(report.name):
            text = _RTF_MARKUP.sub(" ", read_text(report))
        if label := re.search(r"image\s+center", text, re.IGNORECASE):
            for pair in _PAIR.findall(text[label.end() : label.end() + 400].replace(")", " ")):
                corner = np.array([float(number.replace(",", ".")) for number in pair])
                if np.abs(corner - stored).max() < 0.05 * detector_mm:
                    return corner
    return stored


def _radiographs(fields: Fields, folder: Path) -> list[Path]:
    """Find the views by their stored path, whose folders may have moved or been renamed."""
    stored = PureWindowsPath(fields.text("Object Radiograph/file", "*.tif"))
    home = named(folder, stored.parent.name)
    patterns = [f"Radiographs*/{stored.name}", "Radiographs*/*.tif*"]
    for base, pattern in [(home or folder, stored.name)] + [(folder, p) for p in patterns]:
        if pattern and find(base, pattern):
            return find_images(base, pattern)
    raise InputError(
        f"There are no views {stored!s:.150} in {folder.absolute()}. Copy the whole project."
    )


def _correction(folder: Path, name: str) -> tuple[Frame, ...]:
    found = find(folder, f"Corrections/{name}")
    return open_frames(found[:1]) if found else ()


def _defects(folder: Path, rows: int, cols: int) -> tuple[tuple[int, int], ...]:
    defects = []
    for path in find(folder, "Corrections/*.defect"):
        with blaming(path.name):
            fields = parse_tags(read_text(path), root="Defective Pixels")
            for line in fields.every("Defect"):
                pair = re.match(r"([0-9]{1,9})[\s,;]+([0-9]{1,9})(?![0-9.])", line)
                if not pair or int(pair[1]) >= cols or int(pair[2]) >= rows:
                    raise InputError(
                        f'"{line:.40}" is not a column and a row of a detector {cols} wide and '
                        f"{rows} high. Remove that line, or a file that is not of this scan."
                    )
                defects.append((int(pair[2]), int(pair[1])))
    return tuple(defects)
