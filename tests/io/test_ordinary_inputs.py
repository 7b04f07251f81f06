"""Ordinary inputs that broke other CT packages, through the public interface.

A vendor's moved key, separators and locales are in test_vendors.py, test_angles.py and test_job.py.
"""

from dataclasses import replace

import numpy as np
import pytest
import tifffile

import mpf_gpu as mpf
from mpf_gpu.core.grid import axes_mm
from mpf_gpu.pipeline.save import save_result
from tests.io.scans import (
    BALL,
    DARK,
    MU,
    close,
    corrected,
    counts,
    integrals,
    no_warnings,
    refusal,
    write_job,
    write_scan,
    write_views,
)

GRID = mpf.Grid((64, 64, 64), 1)
COARSE = mpf.Grid((24, 24, 24), 2.5)
FULL = mpf.ConeBeam(150, 300, 2, (64, 96), np.arange(120) * 3)
TRUE = integrals(FULL)
((CENTRE, RADIUS),) = BALL
Z, Y, X = np.meshgrid(*axes_mm(GRID), indexing="ij", sparse=True)
DISTANCE = np.sqrt((X - CENTRE[0]) ** 2 + (Y - CENTRE[1]) ** 2 + (Z - CENTRE[2]) ** 2)
INSIDE = DISTANCE < RADIUS - 2


def scan_with(**changes):
    geometry = replace(FULL, **changes)
    return mpf.Scan(integrals(geometry), geometry)


def rms(difference):
    """As a share of the ball's attenuation."""
    return np.sqrt(np.mean(difference**2)) / MU


@pytest.fixture(scope="module")
def clean():
    volume = mpf.fdk(mpf.Scan(TRUE, FULL), GRID)
    assert rms(volume[INSIDE] - MU) < 0.01
    return volume


@pytest.mark.parametrize("views_hit", [slice(7, 8), slice(None)], ids=["one view", "all views"])
def test_dead_and_hot_pixels(tmp_path, clean, views_hit):
    views = counts(TRUE).astype(np.float32)
    for (row, col), value in {(35, 50): 0, (30, 44): DARK - 50, (33, 56): np.nan}.items():
        views[views_hit, row, col] = value
    views[views_hit, 38, 41] = 65535
    job = write_scan(tmp_path, FULL, views)
    flat = tifffile.imread(tmp_path / "flat.tif")
    flat[36, 47] = DARK
    tifffile.imwrite(tmp_path / "flat.tif", flat)
    scan = mpf.load_scan(job)
    assert "5 bad pixels" in corrected(scan)[1].notes[0]
    assert rms((mpf.fdk(scan, GRID) - clean)[INSIDE]) < 0.01


def test_bad_pixels_in_an_array(clean, caplog):
    projections = TRUE.copy()
    projections[7, 35, 50], projections[9, 30, 44] = np.inf, np.nan
    with caplog.at_level("INFO", "mpf_gpu"):
        assert rms((mpf.fdk(mpf.Scan(projections, FULL), GRID) - clean)[INSIDE]) < 0.01
    assert "2 bad pixels" in caplog.text


def test_strays_in_the_folder(tmp_path):
    with no_warnings():
        close(mpf.load_scan(write_scan(tmp_path, FULL, images="*.tif")).projections, TRUE)
    with pytest.warns(mpf.DataWarning, match="dark.tif, flat.tif"):
        scan = mpf.load_scan(write_job(tmp_path, FULL, images="*.tif", flat=None, dark=None))
    assert len(scan.projections) == 120
    refusal(write_job(tmp_path, angles_deg=list(range(122))), "120 images", "122 angles")


def test_order_and_gaps(tmp_path):
    write_views(tmp_path, counts(TRUE, dark=0), "{}.tif", first=0)
    keys = {"images": "*.tif", "flat": None, "dark": None}
    close(mpf.load_scan(write_job(tmp_path, FULL, **keys)).projections, TRUE)
    (tmp_path / "57.tif").unlink()
    refusal(tmp_path, "119 images", " 57.tif is missing")
    angles = np.delete(FULL.angles_deg, 57).tolist()
    scan = mpf.load_scan(write_job(tmp_path, FULL, angles_deg=angles, **keys))
    close(scan.projections, np.delete(TRUE, 57, 0))


def test_sense_of_rotation():
    negated = replace(FULL, angles_deg=-FULL.angles_deg)
    with pytest.warns(mpf.DataWarning, match="other sense"):
        mpf.reconstruct([mpf.Scan(TRUE, negated)], COARSE, method="fdk")
    with no_warnings():
        mpf.reconstruct([mpf.Scan(TRUE, FULL)], COARSE, method="fdk")


def test_uneven_angles(clean):
    angles = np.linspace(0, 360, 121)
    assert rms(mpf.fdk(scan_with(angles_deg=angles), GRID) - clean) < 1e-4
    gapped = mpf.fdk(scan_with(angles_deg=np.delete(angles, range(40, 45))), GRID)
    assert gapped[INSIDE].mean() == pytest.approx(clean[INSIDE].mean(), rel=0.003)


def test_short_scans():
    volume = mpf.fdk(scan_with(angles_deg=np.linspace(0, 200, 120), centre_px=(31.5, 47.8)), GRID)
    for side in (CENTRE[0] > X, CENTRE[1] > Y):
        assert volume[INSIDE & side].mean() == pytest.approx(
            volume[INSIDE & ~side].mean(), rel=0.01
        )
    with pytest.warns(mpf.DataWarning, match="180"):
        volume = mpf.fdk(scan_with(angles_deg=np.linspace(0, 180, 120)), GRID)
    assert volume[INSIDE].mean() == pytest.approx(MU, rel=0.1)
    assert np.isfinite(volume).all()


@pytest.mark.parametrize("shift_px", [-24, 24])
def test_offset_panel(clean, shift_px):
    geometry = replace(FULL, centre_px=(31.5, 47.5 + shift_px))
    volume = mpf.fdk(mpf.Scan(integrals(geometry, [((3, -2, 0), 29)]), geometry), GRID)
    across_the_seam = np.sqrt((X - 3) ** 2 + (Y + 2) ** 2 + (2 * Z) ** 2) < 26
    close(volume[across_the_seam], MU, 0.03 * MU)
    assert rms((mpf.fdk(scan_with(centre_px=geometry.centre_px), GRID) - clean)[INSIDE]) < 0.01


def read_only(array):
    return np.broadcast_to(array, array.shape)


@pytest.mark.parametrize(
    "stored",
    [
        np.asfortranarray,
        lambda array: np.flip(np.flip(array).copy()),
        read_only,
        lambda array: array.astype(">f4"),
        lambda array: array.astype(np.float64),
    ],
)
def test_memory_order(stored):
    geometry = mpf.ConeBeam(150, 300, 8, (16, 24), np.arange(24) * 15)
    grid, pose = mpf.Grid((12, 13, 14), 4), mpf.Pose.from_euler_deg((10, 20, 30))
    projections, projector = integrals(geometry), mpf.Projector(geometry, grid)
    volume = mpf.fdk(mpf.Scan(projections, geometry), grid)
    for array, use in [
        (projections, lambda p: mpf.fdk(mpf.Scan(p, geometry), grid)),
        (
            projections,
            lambda p: mpf.reconstruct([mpf.Scan(p, geometry)], grid, iterations=1).volume,
        ),
        (projections, projector.back),
        (volume, projector.forward),
        (volume, lambda v: mpf.resample(v, pose, grid)),
        (volume, lambda v: mpf.bm4d(v, 0.001)),
    ]:
        given = stored(array.copy())
        assert np.array_equal(use(given), use(array))
        assert np.array_equal(given, array)


def test_past_two_to_the_31_elements():
    grid = mpf.Grid((2100, 1024, 1024), 0.1)
    try:
        volume = np.zeros(grid.shape, np.float32)  # Mapped, but never backed by memory.
    except MemoryError:
        pytest.skip("this system does not map more than it can back")
    index = (2090, 300, 800)
    volume[index] = 1
    assert np.ravel_multi_index(index, grid.shape) > 2**31
    x, y, z = grid.origin_mm + 0.1 * np.array(index[::-1])
    geometry = mpf.ConeBeam(500, 1000, 2, (241, 121), [0])
    (view,) = mpf.Projector(geometry, grid).forward(volume)
    expected = np.round(np.array([z, x]) * 1000 / (500 + y) / 2 + (120, 60))
    assert np.array_equal(np.unravel_index(view.argmax(), view.shape), expected)


def test_counts_taken_for_integrals():
    with pytest.raises(mpf.InputError, match="raw counts"):
        mpf.Scan(counts(TRUE), FULL)
    with pytest.warns(mpf.DataWarning, match="raw counts"):
        mpf.fdk(mpf.Scan(counts(TRUE).astype(np.float32), FULL), COARSE)
    with pytest.warns(mpf.DataWarning, match="radians"):
        mpf.fdk(mpf.Scan(TRUE, replace(FULL, angles_deg=np.radians(FULL.angles_deg))), COARSE)


def test_the_unseen_ends(tmp_path):
    scans = [mpf.Scan(TRUE, FULL)]
    result = mpf.reconstruct(scans, mpf.Grid((32, 32, 32), 2), method="fdk")
    z, y, x = np.meshgrid(*axes_mm(result.preview_grid), indexing="ij")
    past_the_panel = np.abs(z) / (150 - np.hypot(x, y)) * 300 - 64
    assert result.preview_unseen[past_the_panel > 2].all()
    assert not result.preview_unseen[(past_the_panel < -2) & (np.hypot(x, y) < 43)].any()
    save_result(result, scans, tmp_path)
    assert "% of the voxels left the detector" in (tmp_path / "report.html").read_text("utf-8")
