import shutil
from dataclasses import replace

import numpy as np
import pytest

import mpf_gpu as mpf
from mpf_gpu import io
from mpf_gpu.core.cone_beam import centre_px
from mpf_gpu.io import counts as counts_module
from tests.io.scans import (
    AIR,
    DARK,
    SAVINGS,
    SMALL,
    close,
    counts,
    integrals,
    no_warnings,
    refusal,
    write_job,
    write_scan,
    write_views,
)

TRUE = integrals(SMALL)


@pytest.fixture
def job(tmp_path):
    return write_scan(tmp_path)


def test_counts_become_line_integrals(job):
    stages = []
    job.write_text("format = 1\n[grid]\nshape = [4, 5, 6]\nvoxel_mm = 2\n" + job.read_text())
    with no_warnings():
        loaded = mpf.load_job(str(job), progress=lambda *step: stages.append(step[1:]))
    (scan,) = loaded.scans
    close(scan.projections, TRUE)
    assert scan.projections.dtype == np.float32
    assert (scan.geometry, scan.pose, scan.hints) == (SMALL, None, frozenset())
    assert loaded.grid == mpf.Grid((4, 5, 6), 2)
    assert stages == [(k, 12) for k in range(13)]


@pytest.mark.parametrize(
    "keys",
    [
        {"flat": None, "air": AIR + DARK},
        {"flat": None},
        {"flat": ["flat.tif", "FLAT.tif"], "dark": "d*.tif"},
        {"images": "*.tif"},
        {"images": "."},
        {"images": ".\\P_????.TIF"},
        {"angles_deg": SMALL.angles_deg.tolist()},
        {"angles_deg": "angles.txt"},
    ],
)
def test_other_ways_to_say_the_same(job, keys):
    np.savetxt(job.parent / "angles.txt", SMALL.angles_deg)
    with no_warnings():
        scan = mpf.load_scan(write_job(job.parent, **keys))
    close(scan.projections, TRUE)
    assert scan.geometry == SMALL


@pytest.mark.parametrize("saving", SAVINGS)
def test_however_the_job_was_saved(tmp_path, saving):
    write_views(tmp_path / "Gehäuse", counts(TRUE))
    job = write_job(tmp_path, images="Gehäuse/*.tif", flat=None, dark=None)
    clean = io.describe(job)
    job.write_bytes(SAVINGS[saving](job.read_text(encoding="utf-8")))
    assert io.describe(job) == clean


def test_a_pasted_windows_path_is_meant_as_typed(tmp_path):
    text = write_scan(tmp_path / "new [1]").read_text()
    for name in ("p_*", "flat", "dark"):
        text = text.replace(f'"{name}', f'"new [1]\\{name}')
    (tmp_path / "job.toml").write_text(text)
    close(mpf.load_scan(tmp_path / "job.toml").projections, TRUE)


def test_images_are_turned_in_order_and_binned_last(tmp_path):
    stored = counts(TRUE)[:, ::-1].transpose(0, 2, 1)
    keys = {"flat": None, "dark": None, "air": AIR, "transpose": True, "flip_rows": True}
    job = write_scan(tmp_path, views=stored - DARK, bin=2, centre_px=[7.5, 12.5], **keys)
    scan = mpf.load_scan(job)
    close(scan.projections, -np.log(np.exp(-TRUE).reshape(12, 8, 2, 12, 2).mean((2, 4))))
    assert (scan.geometry.pixel_mm, scan.geometry.centre_px, scan.binning) == (16, (3.5, 6), 2)
    assert io.describe(job).scans[0].geometry == replace(SMALL, centre_px=(7.5, 12.5))
    close(mpf.load_scan(job, binning=1).projections, TRUE)


def test_binning_that_drops_pixels_keeps_the_central_ray(job):
    scan = mpf.load_scan(job, binning=5)
    assert scan.projections.shape == (12, 3, 4)
    close((np.array(centre_px(scan.geometry)) + 0.5) * 5 - 0.5, centre_px(SMALL))
    assert "centre_px" in scan.hints


def test_poses(job):
    turn = [[0, -1, 0], [1, 0, 0], [0, 0, 1]]
    given = mpf.load_scan(
        write_job(job.parent, pose={"rotation": turn, "translation_mm": [1, 2, 3]})
    )
    hinted = mpf.load_scan(write_job(job.parent, pose={"euler_deg": [0, 0, 90], "refine": True}))
    assert (given.pose, given.hints, hinted.hints) == (mpf.Pose(turn, (1, 2, 3)), set(), {"pose"})
    close(hinted.pose.rotation, turn)


def test_folders_that_hold_jobs_are_joined(tmp_path):
    write_scan(tmp_path / "a")
    write_scan(tmp_path / "b", bin=2).rename(tmp_path / "b" / "side.toml")
    scans = io.load([tmp_path / "a", tmp_path / "b"]).scans
    assert [(scan.name, scan.binning) for scan in scans] == [("a", 1), ("b", 2)]
    (tmp_path / "a" / "job.toml").unlink()
    refusal(tmp_path / "a", "holds images", "job.toml", "pixel_mm")
    refusal(tmp_path / "a" / "flat.tif", "job.toml")
    refusal(tmp_path / "c", "no such file")


def test_describing_reads_no_pixel(job, monkeypatch):
    monkeypatch.delattr(counts_module, "read_frame")
    (scan,) = io.describe(job, binning=2).scans
    assert (scan.geometry, scan.binning, len(scan.images.views)) == (SMALL, 2, 12)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"pixel_size": 1}, 'Did you mean "pixel_mm"'),
        ({"Flat": "flat.tif"}, 'Did you mean "flat"'),
        ({"pixel_mm": None}, "pixel_mm must be given"),
        ({"pixel_mm": "0.2"}, "pixel_mm must be"),
        ({"pixel_mm": -1}, "pixel_mm must be one length above zero"),
        ({"pixel_mm": True}, "pixel_mm must be"),
        ({"source_detector_mm": 100}, "source_detector_mm (100) is less than"),
        ({"images": None}, "needs images"),
        ({"images": "q*.tif"}, 'images: "q*.tif" matches no'),
        ({"flat": "gone.tif"}, 'flat: "gone.tif" matches no'),
        ({"flat": "dark.tif", "dark": "flat.tif"}, "no brighter than the dark"),
        ({"air": 100}, "flat and air are both given"),
        ({"air": 100, "flat": None}, "not above the dark"),
        ({"line_integrals": True}, "no use"),
        ({"line_integrals": True, "flat": None, "dark": None}, "counts, not line integrals"),
        ({"angles_deg": [0, 1]}, "12 images, but there are 2 angles"),
        ({"angles_deg": {"start": 0}}, "angles_deg: step is missing"),
        ({"angles_deg": {"step": 0}}, "step is 0"),
        ({"angles_deg": "gone.txt"}, "gone.txt"),
        ({"centre_px": [3]}, "centre_px must be [row, column]"),
        ({"bin": 1.5}, "bin must be a whole number"),
        ({"bin": 17}, "leaves nothing"),
        ({"pose": {"euler": [0, 0, 0]}}, 'Did you mean "euler_deg"'),
        ({"pose": {"rotation": [[1, 0, 0], [0, 1, 0], [0, 0, -1]]}}, "mirror"),
        ({"pose": {"refine": True}}, "Give euler_deg or rotation"),
        ({"scanner": "nowhere"}, "nowhere"),
    ],
)
def test_a_bad_key_is_named_with_its_file_and_scan(job, keys, words):
    refusal(write_job(job.parent, **keys), "job.toml, scan 1", words)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "scan is missing"),
        ("[scan]\nimages = 'a'", "[[scan]]"),
        ("images = 'a'", "belongs under a line [[scan]]"),
        ("format = 2", "Upgrade"),
        ("[[scan]]\npixel_mm = 0,2", "decimal point"),
        ("[[scan]]\nimages = “a”", "straight quotes"),
        ("[[scan]]\nbin = 1\nbin = 2", "each key once"),
        ("[[scan]]\npixel_mm = nan", "pixel_mm must be"),
        ("[[scan]]\n" * 65, "1 to 64"),
        ("[grid]\nshape = [1, 1, 99999]\nvoxel_mm = 1\n[[scan]]", "[grid]: shape must be"),
        ("a = " + "[" * 5000, "not TOML"),
        ("#" * 16_000_001, "16 MB"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_file_is_named(tmp_path, text, words):
    (tmp_path / "job.toml").write_text(text, encoding="utf-8")
    refusal(tmp_path / "job.toml", "job.toml", words)


def test_a_flat_of_another_scan_is_doubted(job):
    with pytest.warns(mpf.DataWarning, match="2 times the air level"):
        mpf.load_job(write_job(job.parent, flat=None, air=AIR / 2 + DARK))


def test_the_real_scan(shared, tmp_path):
    """Its axis lies across the image, its numbers are not padded, and its air is uneven."""
    source = shared / "data" / "lab-cylinder"
    for k in range(0, 360, 15):
        shutil.copy(source / "projections" / f"Projection{k}.png", tmp_path)
    text = (source / "job.toml").read_text().replace("projections/", "").replace("-1 }", "-15 }")
    (tmp_path / "given.toml").write_text(text)
    (tmp_path / "found.toml").write_text(text.replace("air = 49000", ""))
    with no_warnings():
        given, found = (mpf.load_scan(tmp_path / name) for name in ("given.toml", "found.toml"))
    assert given.projections.shape == (24, 175, 175)
    assert abs((found.projections - given.projections).mean()) < 0.02
    assert np.abs(found.projections - given.projections).max() < 0.08
