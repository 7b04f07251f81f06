"""Simulated scans, laid out as each vendor's scanner would. Each writer returns its main file."""

import numpy as np
import tifffile
from scipy.spatial.transform import Rotation

import mpf_gpu as mpf
from tests.io.scans import AIR, BALLS, chords, counts, integrals, write_views

ROWS, COLS, PITCH, TO_AXIS, TO_PANEL = 40, 56, 2.5, 120.0, 240.0


def geometry(views=8, sense=-1, up_px=0.0, shift_px=0.0, roll_deg=0.0):
    centre = ((ROWS - 1) / 2 + up_px, (COLS - 1) / 2 + shift_px)
    angles = sense * np.arange(views) * 360 / views
    return mpf.ConeBeam(TO_AXIS, TO_PANEL, PITCH, (ROWS, COLS), angles, centre, roll_deg)


def _stored(truth, closing, balls=BALLS):
    """Flat-corrected counts with the top row first, and the first view again at the end."""
    views = counts(integrals(truth, balls), dark=0)[:, ::-1]
    return [*views, *views[:closing]]


def _write_ini(path, sections):
    lines = []
    for section, keys in sections.items():
        lines += [f"[{section}]", *(f"{k}={v}" for k, v in keys.items() if v is not None)]
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return path


def nikon(folder, truth, closing=1, **keys):
    views = len(truth.angles_deg)
    write_views(folder, _stored(truth, closing), "Gehäuse 7_{:04d}.tif")
    main = {
        "Name": "Gehäuse 7",
        "InputSeparator": "_",
        "InputFolderName": "",
        "SrcToObject": TO_AXIS,
        "SrcToDetector": TO_PANEL,
        "DetectorPixelsX": COLS,
        "DetectorPixelsY": ROWS,
        "DetectorPixelSizeX": PITCH,
        "DetectorPixelSizeY": PITCH,
        "Units": "mm",
        "Projections": views,
        "InitialAngle": 0.0,
        "AngularStep": 360 / views,
        "WhiteLevel": AIR,
    }
    dicom = {"DICOMTags": '<?xml version="1.0"?><Tag a="[b]">100%</Tag>'}
    return _write_ini(folder / "part.xtekct", {"XTekCT": main | keys, "DICOM": dicom})


def skyscan(folder, truth, **keys):
    write_views(folder, _stored(truth, 0), "bone01{:08d}.tif", first=0)
    for stray in ("bone01_arc.tif", "bone01_rec00000003.tif"):
        tifffile.imwrite(folder / stray, np.zeros((5, 5), np.uint8))
    (folder / "backup.log").write_text("Copied 12 files.")
    skyscan_log(folder / "bone01_rec.log", truth, **keys)
    return skyscan_log(folder / "bone01.log", truth, **keys)


def skyscan_stack(folder, truth, balls, lifts, views=None):
    """A section for each lift of the part. The stage's position rises, whichever way it goes.

    Each section's line integrals may be given as `views`, in place of the balls'.
    """
    for k, lift in enumerate(lifts):
        lifted = [((x, y, z + lift), radius) for (x, y, z), radius in balls]
        stored = counts(views[k], dark=0)[:, ::-1] if views else _stored(truth, 0, lifted)
        write_views(folder, stored, f"rod~{k:02d}{{:08d}}.tif", first=0)
        keys = {
            "Filename Prefix": f"rod~{k:02d}",
            "Number of connected scans": len(lifts),
            "Scanning position": f"{16.577 + abs(lift):.3f} mm",
        }
        skyscan_log(folder / f"rod~{k:02d}.log", truth, **keys)
    (folder / "rod.log").write_bytes((folder / "rod~00.log").read_bytes())
    return folder / "rod.log"


def skyscan_log(path, truth, **keys):
    views = len(truth.angles_deg)
    acquisition = {
        "Filename Prefix": "bone01",
        "Number Of Files": f"  {views}",
        "Number of Rows": f" {ROWS}",
        "Number of Columns": f" {COLS}",
        "Camera binning": "2x2",
        "Image Pixel Size (um)": 1000 * PITCH * TO_AXIS / TO_PANEL,
        "Object to Source (mm)": TO_AXIS,
        "Camera to Source (mm)": TO_PANEL,
        "Optical Axis (line)": truth.centre_px[0],
        "Rotation Step (deg)": 360 / views,
        "Rotation Direction": "CC",
        "Flat Field Correction": "ON",
        "Reference Intensity": AIR,
        "Scanning Trajectory": "ROUND",
    }
    sections = {
        "System": {"Camera Pixel Size (um)": 500 * PITCH},
        "Acquisition": acquisition | keys,
    }
    return _write_ini(path, sections)


def phoenix(folder, truth, calib=0.0, **sections):
    write_views(folder, _stored(truth, 1), "plug 2{:05d}.tif")
    voxel = PITCH * TO_AXIS / TO_PANEL
    main = {
        "Geometry": {
            "FDD": TO_PANEL,
            "FOD": TO_AXIS,
            "VoxelSizeX": voxel,
            "VoxelSizeY": voxel,
            "CalibValue": calib,
            "cx": (COLS - 1) / 2,
            "cy": ROWS - 1 - truth.centre_px[0],
        },
        "CT": {"NumberImages": len(truth.angles_deg), "RotationSector": 360.0},
        "CalibValue": {"NumberImages": 18},
        "Image": {"DimX": COLS, "DimY": ROWS, "FreeRay": AIR},
        "Detector": {"PixelsizeX": PITCH / 2, "PixelsizeY": PITCH / 2, "Binning": 1},
        "Multiscan": {"Active": 0},
    }
    return _write_ini(folder / "plug 2.pca", main | sections)


NSI_CORNER = (COLS / 2 + 1.2) * PITCH, (ROWS / 2 - 2.1) * PITCH
NSI_DEFECT = (20, 31)


def nsi(folder, views=8, rotate=270, flip_h=False, flip_v=False, clockwise=False, kind="step"):
    """Traced in North Star's own frame, where y is up, the beam runs along z, and -x is right."""
    axis = np.array([0.012, 1, 0]) / np.hypot(0.012, 1)
    right, ahead = np.array([-1.0, 0, 0]), np.array([0, 0, 1.0])
    source, corner = -TO_AXIS * ahead, np.array([*NSI_CORNER, TO_PANEL - TO_AXIS])
    rows, cols = np.indices((ROWS, COLS))[..., None]
    pixels = corner + PITCH * (cols * right + rows * np.cross(ahead, right))
    frame = np.array([np.cross(ahead, axis), ahead, axis])
    seen = []
    for angle in np.arange(views) * 2 * np.pi / views * (-1 if clockwise else 1):
        turn = Rotation.from_rotvec(angle * axis)
        seen.append(chords(source, pixels, [(turn.apply(c @ frame), r) for c, r in BALLS]))
    gain = np.random.default_rng(0).uniform(0.5, 0.6, (ROWS, COLS))
    seen = np.exp(-np.array(seen))
    seen[:, *NSI_DEFECT] *= 0.9

    def stored(image):
        return np.rot90(image, rotate // 90)[:: -1 if flip_v else 1, :: -1 if flip_h else 1]

    images = [stored(view * gain + 0.04).astype(np.float32) for view in seen]
    write_views(folder / "Radiographs-part 6-5", images, "part 6-5-radio{}.tif", first=0)
    write_views(folder / "Geometry", images[:2], "geom{}.tif")
    gains = [stored(level * gain + 0.04).astype(np.float32) for level in (1, 0.5)]
    write_views(folder / "Corrections", gains, "gain{}.tif", first=0)
    dark = np.full(gains[0].shape, round(0.04 * 65535), np.uint16)
    tifffile.imwrite(folder / "Corrections" / "offset.tif", dark)
    ((row, col),) = np.argwhere(stored((rows == NSI_DEFECT[0]) & (cols == NSI_DEFECT[1]))[..., 0])
    (folder / "Corrections" / "defective_pixels.defect").write_text(
        f"<Defective Pixels>\n  <Defect>{col} {row} 1\n</Defective Pixels>\n"
    )
    (folder / "part.nsipro").write_text(
        f"""<NSI Reconstruction Project>
  <Comments>
  <Object Radiograph>
    <file>D:\\Scans\\Radiographs-part 6-5\\part 6-5-radio*.tif
    <pitch>{PITCH} {PITCH}
    <number>{views}
    <angleStep>{360 / views}
  </Object Radiograph>
  <Correction>
    <flipH>{flip_h}
    <flipV>{flip_v}
    <rotate>{rotate}
  </Correction>
  <Geometry>
    <Radiograph>
      <number>60
      <angleStep>6
    </Radiograph>
    <Processed>
      <clockwise>{clockwise}
    </Processed>
    <Result>
      <source>0 0 {-TO_AXIS}
      <axis>{-axis[0]} {-axis[1]} 0
      <reference>{corner[0]} {corner[1]} {corner[2]}
      <normal>0 0 1
      <horizontal>-1 0 0
    </Result>
  </Geometry>
  <CT Project Configuration>
    <Scan Type>{kind}
    <Technique Configuration>
      <Setup>
        <fixturing>
        <ug text>0.01 [mm]
(0.036 pixels)
      </Setup>
      <Detector>
        <width pixels>{dark.shape[1]}
        <height pixels>{dark.shape[0]}
      </Detector>
    </Technique Configuration>
  </CT Project Configuration>
</NSI Reconstruction Project>
"""
    )
    return folder / "part.nsipro"


WRITERS = {
    "nsi": nsi,
    "nikon": lambda folder, views=8: nikon(folder, geometry(views)),
    "skyscan": lambda folder, views=8: skyscan(folder, geometry(views, up_px=2)),
    "phoenix": lambda folder, views=8: phoenix(folder, geometry(views, 1, -1, 1.5), calib=1.5),
}
