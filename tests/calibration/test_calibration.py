from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import mpf_gpu as mpf
from mpf_gpu import simulate as sim
from mpf_gpu.backends import select_backend
from mpf_gpu.calibration.axis import calibrate
from tests.parts import HOUSING, random_part, random_pose

pytestmark = pytest.mark.filterwarnings("error")

ROW, COL, ROLL = 31.5, 33.8, 0.7
TUBE = sim.Part(
    (sim.cylinder("al", (0, 0, 0), (15, 15, 15)), sim.cylinder("air", (0, 0, 0), (13.5, 13.5, 15)))
)


@cache
def scanned(part=HOUSING, col=COL, roll=ROLL, zoom=1, air_counts=40_000):
    geometry = sim.fitting_geometry(part, 64, 90)
    geometry = replace(
        geometry, centre_px=(ROW, col), roll_deg=roll, pixel_mm=geometry.pixel_mm / zoom
    )
    return sim.simulate_scan(part, geometry, air_counts=air_counts)


def calibrated(scan, views=slice(None), sense=1, hints=(), **said):
    said = {"centre_px": None, "roll_deg": None} | said
    geometry = replace(scan.geometry, angles_deg=sense * scan.geometry.angles_deg[views], **said)
    return calibrate(
        select_backend("cpu"), scan.projections[views], geometry, hints=hints, name="scan 1"
    )


def assert_found(found, scan, col=0.05, roll=0.1):
    assert found.centre_px == pytest.approx(scan.geometry.centre_px, abs=col)
    assert found.roll_deg == pytest.approx(scan.geometry.roll_deg, abs=roll)


@pytest.mark.parametrize("seed", range(4))
def test_the_axis_and_the_roll_of_random_parts(seed):
    rng = np.random.default_rng(seed)
    part = random_part(rng)
    centre, roll = (ROW, rng.uniform(27, 36)), rng.uniform(0.3, 3) * (-1) ** seed
    geometry = replace(sim.fitting_geometry(part, 64, 90), centre_px=centre, roll_deg=roll)
    scan = sim.simulate_scan(part, geometry, random_pose(rng))
    assert_found(calibrated(scan), scan)
    assert_found(calibrated(scan, slice(10, 63)), scan, roll=0.2)


@pytest.mark.parametrize(
    "changes",
    [{"air_counts": 300}, {"zoom": 2}, {"col": 14.3}, {"col": 48.6}, {"part": TUBE}],
    ids=["low dose", "truncated", "offset left", "offset right", "symmetric"],
)
def test_hard_scans(changes):
    scan = scanned(**changes)
    assert_found(calibrated(scan), scan, col=0.1, roll=0.15)


def test_the_order_of_the_views_and_repeats_do_not_matter():
    views = np.random.default_rng(0).permutation(np.arange(110) % 90)
    assert_found(calibrated(scanned(), views), scanned())


def test_a_large_panel_is_binned_and_loses_little():
    geometry = replace(
        sim.fitting_geometry(HOUSING, 430, 48),
        detector_shape=(121, 430),
        centre_px=(60, 231.3),
        roll_deg=-1.2,
    )
    scan = sim.simulate_scan(HOUSING, geometry, fine=1, polychromatic=False, scatter=0)
    assert_found(calibrated(scan), scan, col=0.1)
    assert_found(calibrated(scan, slice(30)), scan, col=0.15, roll=0.2)


@pytest.mark.parametrize("part", [HOUSING, TUBE, sim.Part((sim.ball("al", (0, 0, 0), 9),))])
def test_a_straight_panel_comes_out_exactly_straight(part):
    found = calibrated(scanned(part, roll=0.0))
    assert found.roll_deg == 0
    assert found.centre_px[1] == pytest.approx(COL, abs=0.06)


def test_given_values_are_kept():
    assert calibrated(scanned(), centre_px=(ROW, COL + 0.5), roll_deg=0.2).roll_deg == 0.2
    found = calibrated(scanned(), centre_px=(ROW, COL + 0.5))
    assert found.centre_px == (ROW, COL + 0.5)
    assert found.roll_deg == pytest.approx(ROLL, abs=0.1)
    assert_found(calibrated(scanned(), roll_deg=ROLL), scanned(), roll=0)


def test_a_given_axis_that_is_far_off_is_doubted():
    with pytest.warns(mpf.DataWarning, match="4.0 pixels"):
        found = calibrated(scanned(), centre_px=(ROW, COL - 4), roll_deg=ROLL)
    assert found.centre_px == (ROW, COL - 4)


def test_hints_are_corrected_but_for_the_row():
    hints = {"centre_px", "roll_deg", "sense"}
    found = calibrated(scanned(), hints=hints, centre_px=(ROW - 1, COL - 20), roll_deg=-ROLL)
    assert found.centre_px == (ROW - 1, pytest.approx(COL, abs=0.05))
    assert found.roll_deg == pytest.approx(ROLL, abs=0.1)
    assert np.array_equal(found.angles_deg, scanned().geometry.angles_deg)


def test_a_panel_on_its_side_moves_its_axis_along_the_rows():
    scan = scanned(roll=90.8)
    found = calibrated(scan, hints={"centre_px", "roll_deg"}, centre_px=(29, COL), roll_deg=90)
    assert_found(found, scan)


@pytest.mark.parametrize("views", [slice(None), slice(54)], ids=["full", "short"])
def test_the_wrong_sense_is_doubted_and_a_hinted_one_is_changed(views):
    angles = scanned().geometry.angles_deg[views]
    with pytest.warns(mpf.DataWarning, match="scan 1: the other sense.*were kept"):
        found = calibrated(scanned(), views, sense=-1)
    assert np.array_equal(found.angles_deg, -angles)
    with pytest.warns(mpf.DataWarning, match="were negated"):
        found = calibrated(scanned(), views, sense=-1, hints={"sense"})
    assert np.array_equal(found.angles_deg, angles)
    assert_found(found, scanned(), roll=0.2)


@pytest.mark.parametrize("centre", [(2, 1, 0), (8, -5, 6)])
def test_the_wrong_sense_shows_on_a_ball(centre):
    with pytest.warns(mpf.DataWarning, match="other sense"):
        calibrated(scanned(sim.Part((sim.ball("pmma", centre, 10),)), roll=0.0), sense=-1)


@pytest.mark.parametrize("air_counts", [None, 300, 40_000])
@pytest.mark.parametrize("views", [slice(None), slice(54)], ids=["full", "short"])
def test_a_symmetric_part_has_no_better_sense(views, air_counts):
    scan = scanned(TUBE, air_counts=air_counts)
    for sense in (1, -1):
        found = calibrated(scan, views, sense, hints={"sense"})
        assert found.angles_deg[1] == sense * scan.geometry.angles_deg[1]


@pytest.mark.parametrize(
    ("spoil", "views"),
    [
        (lambda p: p, slice(30)),
        (lambda p: np.random.default_rng(0).random(p.shape, np.float32), slice(None)),
        (np.ones_like, slice(None)),
    ],
    ids=["a third of a turn", "noise", "blank"],
)
def test_with_no_axis_to_find_the_panel_is_centred_and_level(spoil, views):
    scan = scanned(zoom=1.5)
    with pytest.warns(mpf.DataWarning, match="could not be found"):
        found = calibrated(replace(scan, projections=spoil(scan.projections)), views)
    assert (found.centre_px, found.roll_deg) == ((31.5, 31.5), 0)


def test_a_few_rows_give_the_axis():
    scan = scanned(roll=0.0)
    strip = mpf.Scan(
        scan.projections[:, 31:33].copy(), replace(scan.geometry, detector_shape=(2, 64))
    )
    assert calibrated(strip).centre_px == pytest.approx((0.5, COL), abs=0.1)


def test_the_real_cylinder(shared):
    scan = mpf.load_job(shared / "data/lab-cylinder/job.toml").scans[0]
    assert_found(calibrated(scan), scan, col=0.15, roll=0.1)


@pytest.mark.parametrize("shape", [(1, 20, 20), (20, 1, 20), (20, 2, 3), (20, 3, 500)])
def test_a_tiny_scan_is_only_doubted(shape):
    geometry = mpf.ConeBeam(100, 200, 0.1, shape[1:], np.arange(shape[0]) * 18.0)
    with pytest.warns(mpf.DataWarning, match="could not be found"):
        found = calibrated(mpf.Scan(np.ones(shape, np.float32), geometry))
    assert found.roll_deg == 0
