"""A collimator's shadow, a round field, and saturated and dead pixels get no weight."""

import numpy as np
import pytest
import tifffile

import mpf_gpu as mpf
from tests.io.scans import AIR, DARK, MU, close, corrected, integrals, write_scan

GEOMETRY = mpf.ConeBeam(150, 450, 2, (54, 72), np.arange(60) * 6)
CENTRE, RADIUS = np.array([2, -1.5, 1]), 9
BALL = integrals(GEOMETRY, [(CENTRE, RADIUS)])
ROW, COL = np.indices(GEOMETRY.detector_shape)
FIELDS = {
    "collimator": (ROW >= 4) & (ROW < 50) & (COL >= 5) & (COL < 64),
    "slit": (ROW >= 9) & (ROW < 47),
    "one shutter": ROW >= 4,
    "one side": COL < 60,
    "round": np.hypot(ROW - 26, COL - 37) < 30,
}


def load(folder, truth, beam=1.0, flux=AIR, flat=False, top=65_535, **keys):
    def counts(mean, seed):
        return np.minimum(np.random.default_rng(seed).poisson(mean) + DARK, top).astype(np.uint16)

    keys = keys if flat else {"flat": None, "air": min(flux + DARK, top)} | keys
    np.save(folder / "views.npy", counts(flux * beam * np.exp(-truth), 0))
    job = write_scan(folder, GEOMETRY, [], images="views.npy", **keys)
    tifffile.imwrite(folder / "flat.tif", counts(flux * beam * np.ones((8, *ROW.shape)), 1))
    return mpf.load_scan(job)


def plastic_error(result):
    grid = result.grid
    points = np.indices(grid.shape)[::-1].T * grid.voxel_mm + grid.origin_mm
    inside = (np.linalg.norm(points - CENTRE, axis=-1) < RADIUS - 2).T
    return np.sqrt(np.mean((result.volume[inside] / MU - 1) ** 2))


@pytest.mark.parametrize(
    ("keys", "leak"),
    [
        ({"flat": True}, 0),
        ({"flat": True}, 0.02),
        ({}, 0.02),
        ({"air": None}, 0),
        ({"air": None}, 0.1),
    ],
    ids=["flat", "flat and a leak", "air and a leak", "no air", "no air and a leak"],
)
@pytest.mark.parametrize("field", FIELDS)
def test_the_unlit_detector_is_left_out(tmp_path, field, keys, leak):
    lit = FIELDS[field]
    scan, messages = corrected(load(tmp_path, BALL, np.where(lit, 1, leak), **keys))
    assert scan.weights.strides[0] == 0
    assert not scan.weights[0][~lit].any()
    assert scan.weights[0][lit].mean() > 0.85
    close(scan.projections[:, scan.weights[0]], BALL[:, scan.weights[0]], 0.04)
    close(scan.projections[:, ~lit], 0, 0.04)
    assert ["collimator" in line for line in messages.notes] == [True], messages.notes
    assert not messages.warnings


def test_a_small_field_with_a_flat_is_read(tmp_path):
    lit = np.hypot(ROW - 27, COL - 36) < 22
    scan, _ = corrected(load(tmp_path, BALL, 1.0 * lit, flat=True))
    assert scan.weights[0][lit].mean() > 0.85
    assert not scan.weights[0][~lit].any()


@pytest.mark.parametrize(
    "dense",
    [abs(COL - 35.5) < 20, ROW < 20, (ROW < 20) | (abs(COL - 35.5) < 9)],
    ids=["a rod through the field", "a wide base", "both"],
)
def test_a_dense_part_at_the_edge_is_no_collimator(tmp_path, dense):
    scan, messages = corrected(load(tmp_path, BALL + 4 * dense))
    assert scan.weights is None
    assert not messages.warnings


@pytest.mark.parametrize("method", ["fdk", "mpf"])
@pytest.mark.parametrize("field", ["collimator", "round"])
def test_the_surround_is_not_taken_for_the_part(tmp_path, field, method):
    result = mpf.reconstruct(load(tmp_path, BALL, np.where(FIELDS[field], 1, 0.02)), method=method)
    open_field = mpf.reconstruct(load(tmp_path, BALL), result.grid, method=method)
    assert plastic_error(result) < 1.2 * plastic_error(open_field) < 0.05
    assert max(result.grid.shape) * result.grid.voxel_mm < 2 * RADIUS + 8
    assert result.geometries[0].centre_px == pytest.approx((26.5, 35.5), abs=0.1)
    assert not result.warnings


@pytest.mark.parametrize("flat", [True, False])
@pytest.mark.parametrize("top", [65_535, 16_383, 65_520, 51_234])
def test_saturation_is_named_and_gets_no_weight(tmp_path, top, flat):
    scan, messages = corrected(load(tmp_path, BALL, flux=1.1 * top, top=top, flat=flat))
    (line,) = messages.warnings
    assert "saturated" in line
    assert not scan.weights[BALL < 0.05].any()
    assert scan.weights[BALL > 0.15].all()
    assert not scan.projections[~scan.weights].any()
    close(scan.projections[BALL > 0.15], BALL[BALL > 0.15] - np.log(1.1), 0.06)


def test_the_air_under_a_saturated_middle_follows_from_the_air_around_it(tmp_path):
    beam = np.exp(-(((ROW - 27) / 55) ** 2) - ((COL - 35) / 55) ** 2)
    scan, messages = corrected(load(tmp_path, BALL, beam, flux=85_000))
    assert "saturated" in messages.warnings[0]
    assert abs((scan.projections - BALL)[BALL > 0.3].mean()) < 0.02


def test_clipped_peaks_of_noise_are_only_noted(tmp_path):
    scan, messages = corrected(load(tmp_path, BALL, flux=64_900, flat=True))
    assert scan.weights is None
    assert "saturated" in messages.notes[0]
    assert not messages.warnings


def test_a_dead_pixel_that_reads_the_noise_of_the_dark_gets_no_weight(tmp_path):
    rng = np.random.default_rng(0)
    views = rng.poisson(AIR * np.exp(-BALL)).astype(float)
    dead = np.zeros(ROW.shape, bool)
    dead[[5, 27, 30], [7, 36, 21]] = True
    views[:, dead] = 0
    views = np.rint(views + rng.normal(DARK, 4, views.shape)).astype(np.uint16)
    scan, messages = corrected(mpf.load_scan(write_scan(tmp_path, GEOMETRY, views)))
    assert np.array_equal(scan.weights[0], ~dead)
    close(scan.projections, BALL, 0.05)
    (line,) = messages.notes
    assert "3 bad pixels" in line


def test_the_real_fuse(shared):
    scan = mpf.load_scan(shared / "data/fuse/job.toml", binning=4)
    with pytest.warns(mpf.DataWarning):
        result = mpf.reconstruct(scan, method="fdk")
    assert (result.geometries[0].centre_px[1] + 0.5) * 4 - 0.5 == pytest.approx(248.65, abs=1)
    assert any("saturated" in warning for warning in result.warnings)
    # The fuse is 3 mm wide and 8 mm long, in a field of 14 mm.
    length, *widths = np.multiply(result.grid.shape, result.grid.voxel_mm)
    assert length < 9
    assert max(widths) < 6
