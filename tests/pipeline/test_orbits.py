"""Scans on any orbit, from exact chords to a volume."""

import json

import numpy as np
import pytest

import mpf_gpu as mpf
from mpf_gpu.core.geometry import as_vectors
from mpf_gpu.core.grid import axes_mm
from tests.io.scans import MU, chords, close, no_warnings
from tests.orbits import orbit, pixels_mm, shaken

CENTRE, RADIUS = np.array([1.3, -0.8, 2.1]), 11
BALL = [(CENTRE, RADIUS)]
BALLS = [((4, -2, 3), 7), ((-6, -3, -4), 4.5), ((1, 7, -6), 3.5), ((-3, 5, 8), 3)]
GRID = mpf.Grid((32, 32, 32), 1.0)
# Its detector sees 12 mm of the axis.
HELIX = orbit(180, (12, 36), 2, turns=4.3, rise=46)
ORBITS = {
    "helix": HELIX,
    "leaning": orbit(48, (36, 36), 2, lean=8),
    "shaken helix": shaken(HELIX, 0.7),
}
CIRCLE = mpf.ConeBeam(150, 300, 2, (34, 38), np.arange(48) * 7.5, (16, 19.3), 1.5)


def scan_of(geometry, balls=BALL, pose=None, **keys):
    balls = [((pose or mpf.Pose()).apply(centre), radius) for centre, radius in balls]
    return mpf.Scan(chords(*pixels_mm(as_vectors(geometry)), balls), geometry, **keys)


def measure_ball(result, centre, radius):
    """Its value as a share of the true one, and how many voxels it lies from its place."""
    z, y, x = np.meshgrid(*axes_mm(result.grid), indexing="ij")
    points = np.stack([x, y, z], axis=-1)
    distance = np.linalg.norm(points - centre, axis=-1)
    near = distance < radius + 1.5
    off_mm = np.average(points[near], axis=0, weights=result.volume[near]) - centre
    value = result.volume[distance < radius - 2].mean() / MU
    return value, np.linalg.norm(off_mm) / result.grid.voxel_mm


def check_holds(result, balls=BALL, value=0.03, place=0.1):
    for ball in balls:
        found, off = measure_ball(result, *ball)
        assert found == pytest.approx(1, abs=value)
        assert off < place


@pytest.mark.parametrize(
    ("name", "method"), [("helix", "auto"), ("leaning", "auto"), ("shaken helix", "mpf")]
)
def test_a_ball_comes_out_in_its_place_with_its_value(name, method):
    with no_warnings():
        result = mpf.reconstruct([scan_of(ORBITS[name])], method=method)
    assert result.grid.voxel_mm == pytest.approx(1, rel=0.01)
    assert result.geometries == [ORBITS[name]]
    check_holds(result)


@pytest.mark.parametrize("method", ["pnp", "pixel-average", "mpf", "pixel-mpf", "ray-mpf"])
def test_each_iterative_method_takes_a_helix(method):
    pose = mpf.Pose.from_euler_deg((70, 0, 20), (1, 0, -1))
    other = mpf.Scan(scan_of(CIRCLE, pose=pose).projections, CIRCLE, pose)
    scans = [scan_of(HELIX), other][: 1 if method == "pnp" else 2]
    check_holds(mpf.reconstruct(scans, GRID, method=method, iterations=3))


def test_a_helix_is_registered_to_a_leaning_orbit():
    pose = mpf.Pose.from_euler_deg((70, -30, 20), (1, 0, -1))
    scans = [scan_of(HELIX, BALLS), scan_of(ORBITS["leaning"], BALLS, pose)]
    _, found = mpf.register(scans)
    points = np.array([centre for centre, _ in BALLS])
    close(found.apply(points), pose.apply(points), 0.15)


def test_an_orbit_may_turn_about_another_axis_far_from_the_origin():
    pose = mpf.Pose.from_euler_deg((90, 0, 0), (40, -20, 300))
    source, middle, col_step, row_step = np.hsplit(HELIX.vectors, 4)
    turned = [step @ pose.rotation.T for step in (col_step, row_step)]
    geometry = mpf.VectorBeam(
        np.hstack([pose.apply(source), pose.apply(middle), *turned]), (12, 36)
    )
    result = mpf.reconstruct([mpf.Scan(scan_of(HELIX).projections, geometry)], method="mpf")
    check_holds(result, [(pose.apply(CENTRE), RADIUS)])


@pytest.mark.parametrize("stored", ["as ours", "top row first", "on its side"])
def test_a_circle_that_is_given_by_vectors_has_its_fdk(stored):
    source, middle, u, v = np.hsplit(as_vectors(CIRCLE).vectors, 4)
    steps, shape = {
        "as ours": ((u, v), (34, 38)),
        "top row first": ((u, -v), (34, 38)),
        "on its side": ((v, u), (38, 34)),
    }[stored]
    scan = scan_of(mpf.VectorBeam(np.hstack([source, middle, *steps]).round(6), shape), BALLS)
    close(mpf.fdk(scan, GRID), mpf.fdk(scan_of(CIRCLE, BALLS), GRID), 0.01 * MU)
    check_holds(mpf.reconstruct([scan], GRID, method="fdk"), BALLS, 0.05, 0.15)


@pytest.mark.parametrize(
    ("geometry", "why"),
    [(HELIX, "helix"), (ORBITS["leaning"], "leaning"), (orbit(8, (8, 8)), "detector shifts")],
)
def test_fdk_says_why_it_does_not_apply(geometry, why):
    if why == "detector shifts":
        wobble = np.outer(np.arange(8) % 2, np.arange(12) == 5)
        geometry = mpf.VectorBeam(geometry.vectors + wobble, (8, 8))
    with pytest.raises(mpf.InputError, match=f"one circle.*{why}.*other method"):
        mpf.reconstruct([scan_of(geometry)], method="fdk")
    with pytest.raises(mpf.InputError, match=why):
        mpf.fdk(scan_of(geometry), GRID)


def test_the_confidence_of_laminography_lacks_its_missing_cone(tmp_path):
    scan = scan_of(orbit(48, (36, 36), 2, lean=45))
    result = mpf.reconstruct([scan], GRID, iterations=2)
    assert result.confidence[18, 15, 17] == pytest.approx(np.cos(np.radians(45)), abs=0.06)
    mpf.save_result(result, [scan], tmp_path)
    (told,) = json.loads((tmp_path / "result.json").read_bytes())["scans"]
    assert (told["orbit"], told["views"], told["centre_px"]) == ("vectors", 48, None)


@pytest.mark.filterwarnings("ignore::mpf_gpu.DataWarning")
def test_a_helix_whose_turns_lie_too_far_apart_is_warned_of():
    steep = orbit(90, (8, 36), 2, turns=2, rise=60)
    with pytest.warns(mpf.DataWarning, match="pitch"):
        mpf.reconstruct([scan_of(steep)], GRID, method="mpf", iterations=1)


def test_a_helix_resumes_to_the_same_bits_and_no_other_orbit_does(tmp_path):
    def stop(stage, done, total):
        if any(tmp_path.glob("*.npz")):
            raise KeyboardInterrupt

    scans, keys = [scan_of(HELIX)], {"iterations": 3, "checkpoints": tmp_path}
    with pytest.raises(KeyboardInterrupt):
        mpf.reconstruct(scans, GRID, progress=stop, **keys)
    other = mpf.Scan(scans[0].projections, shaken(HELIX, 1e-3))
    with pytest.raises(mpf.InputError, match="geometry"):
        mpf.reconstruct([other], GRID, resume=True, **keys)
    resumed = mpf.reconstruct(scans, GRID, resume=True, **keys)
    assert np.array_equal(resumed.volume, mpf.reconstruct(scans, GRID, iterations=3).volume)


def test_advice_can_be_had_from_a_helix():
    assert "tip the part" in mpf.advise(scan_of(HELIX)).instructions
