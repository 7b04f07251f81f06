"""Waygate (GE) phoenix: NAME.pca, NAME00001.tif and so on, and NAME.pcp."""

from pathlib import Path

from mpf_gpu.core import ConeBeam, Floats
from mpf_gpu.io.info import Images, ScanInfo
from mpf_gpu.io.limits import MAX_DETECTOR_SIDE, MAX_VIEWS
from mpf_gpu.io.readers import vendor
from mpf_gpu.io.readers.fields import Fields, parse_ini
from mpf_gpu.io.readers.files import named
from mpf_gpu.io.readers.frames import Frame
from mpf_gpu.io.text import read_text

_REFUSED = {"Helixscan": "helical", "Multiscan": "stacked", "Trajectory": "non-circular"}


def describe(file: Path) -> ScanInfo:
    """Describe the scan of a .pca file."""
    fields = parse_ini(read_text(file))
    for section, kind in _REFUSED.items():
        if fields.flag(f"{section}/Active"):
            vendor.refuse(kind, f"Active=1 in [{section}]")
    if (tiles := fields.number("VSensor/NumTiles", 1)) > 1:
        vendor.refuse("tiled", f"NumTiles={tiles:g} in [VSensor]")
    vendor.check_lean(fields.number("Geometry/Tilt", 0), "Tilt", file)
    count = fields.count("CT/NumberImages", MAX_VIEWS)
    geometry = _geometry(fields, _angles(fields, file, count))
    air = fields.number("Image/FreeRay", 0)

    def views() -> tuple[Frame, ...]:
        return vendor.open_views(vendor.numbered(file.parent, [file.stem]), count, "NumberImages")

    images = Images(air=air if air > 0 else None, orientation=vendor.TOP_ROW_FIRST)
    return vendor.scan_info("Waygate phoenix", file, geometry, images, views)


def _geometry(fields: Fields, angles: Floats) -> ConeBeam:
    to_axis, to_detector = fields.positive("Geometry/FOD"), fields.positive("Geometry/FDD")
    rows, cols = (fields.count(f"Image/Dim{axis}", MAX_DETECTOR_SIDE) for axis in "YX")
    # The voxel has every kind of binning in it, and the detector's pixel may not.
    key, scale = "Geometry/VoxelSize", to_detector / to_axis
    if not fields.has(f"{key}X") and fields.has("Detector/PixelsizeX"):
        key, scale = "Detector/Pixelsize", 1
    across = fields.positive(f"{key}X")
    col = fields.number("Geometry/cx", (cols - 1) / 2) + fields.number("Geometry/CalibValue", 0)
    return ConeBeam(
        source_object_mm=to_axis,
        source_detector_mm=to_detector,
        pixel_mm=vendor.square_pitch(across * scale, fields.number(f"{key}Y", across) * scale),
        detector_shape=(rows, cols),
        angles_deg=angles,
        centre_px=(rows - 1 - fields.number("Geometry/cy", (rows - 1) / 2), col),
        roll_deg=fields.number("Geometry/DetectorRot", 0),
    )


def _angles(fields: Fields, file: Path, count: int) -> Floats:
    step = fields.number("CT/RotationSector", 0) / count
    if log := named(file.parent, f"{file.stem}.pcp"):
        return vendor.listed_angles(log, count, step)
    return vendor.stepped_angles(0, step, count, "RotationSector")
