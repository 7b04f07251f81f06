from dataclasses import replace

import numpy as np
import pytest

import mpf_gpu as mpf
from mpf_gpu import simulate as sim
from mpf_gpu.backends import select_backend
from mpf_gpu.core.grid import axes_mm, crop_grid
from mpf_gpu.operators.fdk import back_projection as fdk_module
from mpf_gpu.operators.fdk.back_projection import filtered_back_projection
from mpf_gpu.simulate.materials import mean_attenuation

pytestmark = pytest.mark.filterwarnings("error")

MU = mean_attenuation("pmma")
CENTRE, RADIUS = (5, -3, 2), 13
BALL = sim.Part((sim.ball("pmma", CENTRE, RADIUS),))
GEOMETRY = mpf.ConeBeam(150, 300, 1.8, (42, 64), np.arange(90) * 4.0)
GRID = mpf.Grid((40, 46, 46), 0.9)


def scanned(part=BALL, **changes):
    geometry = replace(GEOMETRY, **changes)
    return sim.simulate_scan(part, geometry, air_counts=None, polychromatic=False, scatter=0)


def points(grid):
    return np.meshgrid(*axes_mm(grid), indexing="ij")[::-1]


def depth_in_ball(grid):
    return RADIUS - np.sqrt(sum((p - c) ** 2 for p, c in zip(points(grid), CENTRE, strict=True)))


@pytest.fixture(scope="module")
def plain():
    scan = scanned()
    return scan, mpf.fdk(scan, GRID)


SCANS = {
    "full": {},
    "reversed": {"angles_deg": np.arange(90) * -4.0},
    "over-full": {"angles_deg": np.arange(115) * 4.1},
    "uneven and unordered": {"angles_deg": np.random.default_rng(0).uniform(-360, 360, 200)},
    "four neighbours dropped": {"angles_deg": np.delete(np.arange(120) * 3.0, range(40, 44))},
    "short": {"angles_deg": 33 + np.arange(67) * 3.0, "centre_px": (20.5, 31.8)},
    "short and reversed": {"angles_deg": np.arange(67) * -3.0},
    "short, through zero": {"angles_deg": (300 + np.arange(90) * 3.0) % 360},
    "offset left": {"centre_px": (20.5, 15.5)},
    "offset right": {"centre_px": (20.5, 47.5)},
    "rolled": {"roll_deg": 3.0, "centre_px": (19.2, 33.4)},
    "on its side": {"roll_deg": 92.0, "detector_shape": (64, 44)},
    "upside down": {"roll_deg": 180.0},
}


@pytest.mark.parametrize("changes", SCANS.values(), ids=SCANS)
def test_a_ball_comes_back_level_and_in_place(changes):
    volume, depth = mpf.fdk(scanned(**changes), GRID) / MU, depth_in_ball(GRID)
    assert np.abs(volume[depth > 2.5] - 1).max() < 0.02
    assert abs(volume[depth < -2.5].mean()) < 0.01
    (x, y, z), near = points(GRID), volume * (depth > -2.5)
    assert (near * z).sum() / near.sum() == pytest.approx(CENTRE[2], abs=0.02)
    # FDK is exact only in the plane of the source.
    middle = abs(z) < 1
    assert np.abs(volume[middle & (depth > 2.5)] - 1).max() < 0.01
    found = [np.average(p[middle], weights=near[middle]) for p in (x, y)]
    assert found == pytest.approx(CENTRE[:2], abs=0.02)


@pytest.mark.parametrize("grid", [mpf.Grid((9, 30, 31), 0.2, CENTRE), mpf.Grid((13, 15, 17), 2.7)])
def test_any_voxel_size_gives_the_same_level(plain, grid):
    inside = depth_in_ball(grid) > 3.5
    assert np.abs(mpf.fdk(plain[0], grid)[inside] / MU - 1).max() < 0.01


def test_a_repeated_view_changes_nothing(plain):
    volume = mpf.fdk(scanned(angles_deg=np.arange(91) * 4.0), GRID)
    assert np.abs(volume - plain[1]).max() < 1e-4 * MU


def test_half_a_turn_gives_a_volume_and_a_warning():
    with pytest.warns(mpf.DataWarning, match="arc of 180 degrees"):
        volume = mpf.fdk(scanned(angles_deg=np.arange(60) * 3.0), GRID)
    assert volume[depth_in_ball(GRID) > 2.5].mean() == pytest.approx(MU, rel=0.02)


@pytest.mark.parametrize("name", ["full", "short", "offset left"])
@pytest.mark.parametrize("radius", [32, 42])
def test_a_part_wider_than_the_panel_has_no_bright_rim(name, radius):
    part = sim.Part((sim.cylinder("pmma", (2, 0, 0), (radius, radius, 60)),))
    changes = {**SCANS[name], "angles_deg": np.arange(72) * 3.0} if name == "short" else SCANS[name]
    grid = mpf.Grid((2, 64, 64), 0.9)
    x, y, _ = points(grid)
    volume = mpf.fdk(scanned(part, **changes), grid) / MU
    assert np.abs(volume[np.hypot(x, y) < 27] - 1).max() < 0.04


def test_a_slab_equals_that_part_of_the_whole(plain):
    box = (slice(28, 34), slice(0, 46), slice(0, 46))
    assert np.abs(mpf.fdk(plain[0], crop_grid(GRID, box)) - plain[1][box]).max() < 1e-5 * MU


def test_a_grid_above_the_cone_is_empty(plain):
    assert not mpf.fdk(plain[0], mpf.Grid((4, 8, 8), 1, (0, 0, 60))).any()


def test_a_support_only_zeroes_what_is_outside(plain):
    (scan, whole), support = plain, depth_in_ball(GRID) > 1
    volume = filtered_back_projection(
        select_backend("cpu"), scan.projections, scan.geometry, GRID, support=support
    )
    assert np.abs(volume - whole * support).max() < 1e-3 * MU


def test_batches_of_views_add_up(plain, monkeypatch):
    monkeypatch.setattr(fdk_module, "_BATCH_RAYS", 1)
    assert np.abs(mpf.fdk(plain[0], GRID) - plain[1]).max() < 1e-4 * MU


@pytest.mark.parametrize(
    "stored",
    [
        np.asfortranarray,
        lambda p: p[::-1].copy()[::-1],
        lambda p: p.astype(">f4"),
        lambda p: p.astype(np.float64),
        lambda p: np.broadcast_to(p, p.shape),
    ],
    ids=["fortran", "reversed view", "big-endian", "float64", "read-only"],
)
def test_memory_order_does_not_matter(plain, stored):
    scan, volume = plain
    assert np.array_equal(mpf.fdk(mpf.Scan(stored(scan.projections), GEOMETRY), GRID), volume)


def test_a_nan_is_interpolated_and_logged(plain, caplog):
    projections = plain[0].projections.copy()
    projections[3, 20, 30] = np.nan
    with caplog.at_level("INFO", "mpf_gpu"):
        volume = mpf.fdk(mpf.Scan(projections, GEOMETRY), GRID)
    assert "1 bad pixel" in caplog.text
    assert np.abs(volume - plain[1]).max() < 1e-3 * MU
    assert np.isnan(projections[3, 20, 30])


def test_bad_arguments_are_named(plain):
    with pytest.raises(mpf.InputError, match="past the source"):
        mpf.fdk(plain[0], mpf.Grid((8, 8, 8), 50))
    with pytest.raises(mpf.InputError, match="scan must be a Scan"):
        mpf.fdk(plain[0].projections, GRID)
