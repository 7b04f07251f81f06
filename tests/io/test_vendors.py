import itertools
import re
import shutil

import numpy as np
import pytest

import mpf_gpu as mpf
from mpf_gpu import io
from tests.io import scanners
from tests.io.scanners import COLS, PITCH, ROWS, WRITERS, geometry, nikon, nsi, phoenix, skyscan
from tests.io.scans import BALLS, SAVINGS, close, corrected, integrals, no_warnings, refusal

each_vendor = pytest.mark.parametrize("vendor", WRITERS)


def check_geometry_explains_views(scan):
    """The balls, traced through the geometry that was read, give the views that were read."""
    error = np.abs(scan.projections - integrals(scan.geometry, BALLS))
    error[:, ROWS - 1 - scanners.NSI_DEFECT[0], scanners.NSI_DEFECT[1]] = 0
    assert error.max() < 2e-3


def described(path):
    return io.describe(path).scans[0]


@each_vendor
def test_a_folder_is_read_with_its_geometry(tmp_path, vendor):
    file = WRITERS[vendor](tmp_path)
    scan = mpf.load_scan(tmp_path)
    check_geometry_explains_views(scan)
    assert scan.hints == {"centre_px", "roll_deg", "sense"}
    assert scan.geometry == described(file).geometry


@each_vendor
@pytest.mark.parametrize("saving", [*SAVINGS, "comma", "upper case"])
def test_however_the_file_was_saved(tmp_path, vendor, saving):
    file = WRITERS[vendor](tmp_path, 3)
    clean, text = described(file), file.read_text(encoding="utf-8")
    ways = {
        "comma": lambda text: re.sub(r"(?<=\d)\.(?=\d)", ",", text).encode(),
        "upper case": lambda text: text.upper().replace("=", " = ").encode(),
    }
    file.write_bytes((SAVINGS | ways)[saving](text))
    assert described(tmp_path) == clean
    assert not clean.missing


@each_vendor
@pytest.mark.parametrize("lost", [0, 4])
def test_a_lost_view_is_refused_but_the_metadata_is_still_shown(tmp_path, vendor, lost):
    file = WRITERS[vendor](tmp_path)
    views = described(file).images.views
    views[lost].path.unlink()
    refusal(tmp_path, file.name, "is 8", views[lost].path.name if lost else "Restore")
    assert described(file).geometry.projections_shape == (8, ROWS, COLS)


@each_vendor
def test_more_views_than_the_metadata_has_are_refused(tmp_path, vendor):
    text = WRITERS[vendor](tmp_path / "few", 4).read_bytes()
    WRITERS[vendor](tmp_path / "many", 8).write_bytes(text)
    refusal(tmp_path / "many", "is 4")


@pytest.mark.parametrize(
    ("path", "lengths", "shape", "step"),
    [
        ("nsi", (381.851, 775.533, 0.3), (1200, 1420, 1420), 0.3),
        ("nikon/cube.xtekct", (90.740, 867.509, 0.2), (256, 2000, 2000), 1.406),
        ("nikon/continuous", (69.965, 917.509, 0.4), (512, 1000, 1000), 0.708),
        ("nikon/radiogram.xtekct", (76.751, 1127.464, 0.2), (3142, 2000, 1500), 0.11458),
        ("skyscan/Control01.log", (40.030, 212.399, 0.0088), (3979, 2672, 4000), 0.05),
    ],
)
def test_real_metadata(shared, path, lengths, shape, step):
    with no_warnings():
        found = described(shared / "data/scanner-files" / path).geometry
    assert (found.source_object_mm, found.source_detector_mm, found.pixel_mm) == pytest.approx(
        lengths, rel=1e-5
    )
    assert found.projections_shape == shape
    assert found.angles_deg[0] - found.angles_deg[1] == pytest.approx(step, abs=1e-5)
    refusal(shared / "data/scanner-files" / path, "no views")


def test_one_section_of_a_real_stacked_scan_is_a_circle(shared):
    found = described(shared / "data/scanner-files/skyscan/Tooth001~00.log")
    assert (found.geometry.projections_shape, found.pose) == ((319, 1092, 1632), None)
    assert found.geometry.pixel_mm == pytest.approx(0.0222)
    assert "one of the 5 sections" in found.messages.notes[0]


@pytest.mark.parametrize(
    ("kind", "write"),
    [
        ("helical", lambda f: nsi(f, kind="VorteX")),
        ("tiled", lambda f: nsi(f, kind="MosaiX")),
        ("helical", lambda f: nikon(f, geometry()).rename(f / "part.xtekhelixct")),
        ("tilted", lambda f: nikon(f, geometry(), ObjectTilt=30)),
        ("helical", lambda f: skyscan(f, geometry(), **{"Scanning Trajectory": "SPIRAL"})),
        ("stacked", lambda f: skyscan(f, geometry(), **{"Number of connected scans": 3})),
        ("tiled", lambda f: skyscan(f, geometry(), **{"Number Of Horizontal Offset Positions": 2})),
        ("helical", lambda f: phoenix(f, geometry(), Helixscan={"Active": 1})),
        ("stacked", lambda f: phoenix(f, geometry(), Multiscan={"Active": 1})),
        ("tiled", lambda f: phoenix(f, geometry(), VSensor={"NumTiles": 2})),
    ],
)
def test_other_trajectories_are_refused_by_name(tmp_path, kind, write):
    write(tmp_path)
    refusal(tmp_path, f"a {kind} scan", "job", load=io.describe)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"SrcToObject": None}, "SrcToObject is missing"),
        ({"SrcToObject": "far"}, 'SrcToObject must be a number, not "far"'),
        ({"SrcToObject": 0}, "SrcToObject must be above zero"),
        ({"srctoobject": 7}, "SrcToObject is both"),
        ({"Projections": 10**11}, "from 1 to 200000"),
        ({"DetectorPixelsX": 10**6}, "from 1 to 32768"),
        ({"DetectorPixelsX": 57}, "the scan has 40 x 57"),
        ({"DetectorPixelSizeY": 5}, "square"),
        ({"AngularStep": 0}, "AngularStep"),
        ({"Units": "ell"}, "Units"),
    ],
)
def test_a_bad_key_is_named(tmp_path, keys, words):
    refusal(nikon(tmp_path, geometry(), **keys), "part.xtekct", words)


@pytest.mark.parametrize(
    ("rotate", "flip_h", "flip_v"), list(itertools.product([0, 90, 180, 270], *[[False, True]] * 2))
)
def test_nsi_turns_views_corrections_and_defects_alike(tmp_path, rotate, flip_h, flip_v):
    scan = mpf.load_scan(nsi(tmp_path, 4, rotate, flip_h, flip_v, clockwise=flip_h))
    assert "1 bad pixel" in corrected(scan)[1].notes[0]
    check_geometry_explains_views(scan)
    row, col = ROWS - 1 - scanners.NSI_DEFECT[0], scanners.NSI_DEFECT[1]
    error = scan.projections[:, row, col] - integrals(scan.geometry, BALLS)[:, row, col]
    assert np.abs(error).max() < 0.07  # Unmended, it is 0.105.


def test_nsi_prefers_the_geometry_report(tmp_path):
    row, col = described(nsi(tmp_path)).geometry.centre_px
    x, y = scanners.NSI_CORNER
    (tmp_path / "~$ometry.rtf").write_bytes(b"\0\1")
    (tmp_path / "Geometry Report.rtf").write_text(
        r"{\rtf1 D:\Scans\par Image center\cell {\b (27.5, 19.5) [px]}"
        rf" ({x + PITCH}, {y}) [mm]\cell\row}}"
    )
    close(described(tmp_path).geometry.centre_px, (row, col + 1))


def test_nsi_positions_go_with_their_files(tmp_path):
    rows = [f"{44.5 * k}\tpart 6-5-radio{k}.tif\n" for k in range(8)]
    (tmp_path / "positions.txt").write_text("# angle, file\n" + "".join(reversed(rows)))
    close(described(nsi(tmp_path)).geometry.angles_deg, -44.5 * np.arange(8))


def test_nsi_without_its_corrections_says_so(tmp_path):
    nsi(tmp_path)
    (tmp_path / "Corrections/defective_pixels.defect").write_text("<Defect>900 2 1")
    refusal(tmp_path, "defective_pixels.defect", "900 2")
    shutil.rmtree(tmp_path / "Corrections")
    (tmp_path / "Radiographs-part 6-5").rename(tmp_path / "radiographs")
    with pytest.warns(mpf.DataWarning, match="gain0.tif"):
        assert len(described(tmp_path).images.views) == 8


@pytest.mark.parametrize(
    "keys",
    [
        {"ObjectOffsetX": 2 * PITCH / 2, "ObjectRoll": -1.0},
        {"ObjectOffsetX": 2.5, "ObjectRoll": -1, "CentreOfRotationTop": 0.0},
        {"CentreOfRotationTop": 5.8728, "CentreOfRotationBottom": 4.1272, "ObjectOffsetX": 0},
    ],
)
def test_nikon_axis_offset_is_read_from_either_key(tmp_path, keys):
    file = nikon(tmp_path, geometry(shift_px=2, roll_deg=1), **keys)
    check_geometry_explains_views(mpf.load_scan(file))


def test_nikon_offset_alone(tmp_path):
    scan = mpf.load_scan(nikon(tmp_path, geometry(shift_px=2), closing=0, ObjectOffsetX=2.5))
    assert (scan.geometry.centre_px, scan.geometry.roll_deg) == ((19.5, 29.5), None)


@pytest.mark.parametrize(
    ("name", "title", "row"),
    [
        ("part.ang", "Proj\tAngle(deg)\n", "{k}:\t-{a:07.3f}\n"),
        ("PART.ANG", "Proj Angle(deg)\n", "  {k}:   -{a}\n"),
        ("Gehäuse 7.ang", "Proj\tAngle(deg)\n\n", "{k}:-{a}\n\n"),
        ("_ctdata.txt", "Projections\tFrames\n8\t1\nProjection\tAngle(deg)\n", "{k}\t{a}\t  3.8\n"),
    ],
)
@pytest.mark.parametrize("mark", ".,")
def test_nikon_angle_lists(tmp_path, name, title, row, mark):
    angles = 0.5 + 45.25 * np.arange(9)
    file = nikon(tmp_path, geometry())
    rows = [row.format(k=k, a=a).replace(".", mark) for k, a in enumerate(angles, start=1)]
    (tmp_path / name).write_text(title + "".join(rows))
    close(described(file).geometry.angles_deg, -angles[:8])
    (tmp_path / name).write_text(title + "".join(rows[:5]))
    refusal(file, name, "5 angles for 8 views")


def test_a_list_of_other_angles_is_doubted(tmp_path):
    file = nikon(tmp_path, geometry())
    file.with_suffix(".ang").write_text("".join(f"{k + 1}:\t{-2 * k}\n" for k in range(9)))
    with pytest.warns(mpf.DataWarning, match="2 degrees apart, but the scan's settings say 45"):
        described(file)


def test_nikon_views_in_their_own_folder(tmp_path):
    file = nikon(tmp_path / "Views", geometry(), InputFolderName="D:\\CT\\views\\")
    check_geometry_explains_views(mpf.load_scan(file.rename(tmp_path / file.name)))


def test_phoenix_angles_come_from_its_log(tmp_path):
    file = phoenix(tmp_path, geometry())
    rows = [f"{k + 1}\t{k * 44},500\t200\t21.12.2020 10:0{k}:00" for k in range(9)]
    file.with_suffix(".pcp").write_text("\n".join(["datos|x 2", "ImgNr\tRotPos\tU\tTime", *rows]))
    close(described(file).geometry.angles_deg, 0.5 + 44 * np.arange(8))


def test_skyscan_turns_either_way_and_doubts_drift(tmp_path):
    keys = {"Rotation Direction": "CW", "Reference Intensity": None}
    file = skyscan(tmp_path, geometry(sense=1), **keys)
    (tmp_path / "bone01_TS.csv").touch()
    with pytest.warns(mpf.DataWarning, match="drift"):
        check_geometry_explains_views(mpf.load_scan(file))


def test_a_job_overrides_a_scanner(tmp_path):
    vendor = mpf.load_scan(nikon(tmp_path / "a", geometry(shift_px=2), ObjectOffsetX=2.5))
    (tmp_path / "job.toml").write_text(
        '[[scan]]\nscanner = "a"\nsource_object_mm = 100\nroll_deg = 0.5\nflip_cols = true\n'
        "angles_deg = { start = 10, step = 45 }\nair = 44000\n"
    )
    scan = mpf.load_scan(tmp_path)
    close(scan.projections, vendor.projections[..., ::-1] + np.log(1.1))
    assert scan.geometry == mpf.ConeBeam(
        100, 240, PITCH, (ROWS, COLS), 10 + 45 * np.arange(8), (19.5, 25.5), 0.5
    )
    assert scan.hints == {"centre_px"}


def test_folders_of_different_vendors_make_one_job(tmp_path):
    folders = [write(tmp_path / name, 4).parent for name, write in WRITERS.items()]
    job = io.load(folders, binning=2)
    assert [scan.projections.shape for scan in job.scans] == [(4, ROWS // 2, COLS // 2)] * 4
    refusal(tmp_path, "nikon, nsi, phoenix, skyscan")
    shutil.copy(tmp_path / "nsi/part.nsipro", tmp_path / "nikon")
    refusal(tmp_path / "nikon", "part.nsipro, part.xtekct")
