"""Poses against the simulator's truth, and the verdicts on scans that must not be fused."""

import os
import subprocess
import sys
import tomllib
import warnings
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

import mpf_gpu as mpf
from mpf_gpu.backends import select_backend
from mpf_gpu.core.cone_beam import centre_px
from mpf_gpu.core.geometry import as_vectors, pixel_at_axis_mm, project_points, scale_geometry
from mpf_gpu.io.writers.record import record_of
from mpf_gpu.pipeline.stages import prepare_scans
from mpf_gpu.registration import coarse, find_poses
from mpf_gpu.registration.field import Field
from mpf_gpu.simulate import fitting_geometry, simulate_scan
from tests.parts import HOUSING
from tests.registration.pairs import (
    AWKWARD,
    MIRRORED,
    MISMATCHED,
    ONE_WIRE_LESS,
    SYMMETRIC,
    THIN,
    TIED,
    errors,
    random_pair,
)

pytestmark = pytest.mark.filterwarnings("error")

PAIR = random_pair(1)
NUDGE = mpf.Pose.from_euler_deg((4, -3, 5), (1.5, -1, 1))


@cache
def scans():
    return PAIR.scans(64)


def find(given):
    return find_poses(select_backend("cpu"), given)


def assert_close(pose, truth, given):
    degrees, voxels = errors(pose, truth, given)
    assert degrees < 0.2
    assert voxels < 0.2


def test_a_field_reads_like_scipy():
    rng = np.random.default_rng(0)
    grid = mpf.Grid((5, 6, 7), 0.5, (1, 2, 3))
    field = Field(rng.random(grid.shape, np.float32), grid)
    index = rng.uniform(-2, 8, (3, 200))
    points = (index[::-1] * 0.5 + grid.origin_mm[:, None]).astype(np.float32)
    expected = ndimage.map_coordinates(field.values, index, order=1, mode="nearest")
    np.testing.assert_allclose(field.at(points), expected, atol=3e-3)


@pytest.mark.parametrize("seed", [0, 3, 6, 16])
def test_finds_a_random_orientation(seed):
    pair = random_pair(seed)
    given = pair.scans(80)
    poses, verdicts = find(given)
    assert poses[0] == mpf.Pose()
    assert [verdict.status for verdict in verdicts] == ["reference", "found"]
    assert verdicts[1].fit > 0.9
    assert_close(poses[1], pair.truth, given)


@pytest.mark.parametrize(
    "name",
    [
        "low dose, no metal",
        "heavy streaks",
        "other gain",
        "aluminium fixture",
        "half out, no metal",
        "level gaps",
        "round, with pores",
        "even pins, quarter turn",
        "solid, with lugs",
    ],
)
def test_an_awkward_pair_is_found_without_a_doubt(name):
    given = AWKWARD[name].scans(96)
    assert_close(find(given)[0][1], AWKWARD[name].truth, given)


def test_wires_that_fade_in_one_pose_raise_no_doubt():
    pair = THIN["wires, upright then level"]
    given = pair.scans(80)
    assert max(errors(find(given)[0][1], pair.truth, given)) < 0.5


@pytest.mark.parametrize("name", ["foils, level then upright", "foils, level then aslant"])
def test_dense_foils_that_vanish_in_one_pose_are_not_refused(name):
    given = THIN[name].scans(80)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*only in part")
        pose = find(given)[0][1]
    assert max(errors(pose, THIN[name].truth, given)) < 0.5


def test_a_missing_wire_is_not_taken_for_a_faded_one():
    with pytest.raises(mpf.InputError, match="one has metal where the other has none"):
        find(ONE_WIRE_LESS.scans(80))


def test_a_large_scan_is_searched_coarsely_and_refined_finely(monkeypatch):
    monkeypatch.setattr(coarse, "_SEARCH_VOXELS", 24)
    assert_close(find(scans())[0][1], PAIR.truth, scans())


@pytest.mark.parametrize("name", ["another part", "an insert missing", "other pockets, no metal"])
def test_another_part_is_refused_by_name(name):
    with pytest.raises(mpf.InputError, match=r"scan 2 \(b\) does not show the same part as scan 1"):
        find(MISMATCHED[name].scans(64))


@pytest.mark.parametrize("name", ["mirrored", "mirrored, solid"])
def test_a_mirrored_scan_is_refused_by_name(name):
    with pytest.raises(mpf.InputError, match=r"scan 2 \(b\) is a mirror image.*flip_rows"):
        find(MIRRORED[name].scans(64))


def test_a_symmetric_part_gets_job_lines_and_each_one_settles_it():
    pair = SYMMETRIC["brick with even pins"]
    given = pair.scans(64)
    with pytest.warns(mpf.DataWarning, match="equally well.*no harm") as caught:
        verdict = find(given)[1][1]
    assert (verdict.status, len(verdict.alternatives)) == ("ambiguous", 3)
    lines = [tomllib.loads(line)["pose"] for line in str(caught[0].message).splitlines()[1:]]
    offered = [mpf.Pose.from_euler_deg(t["euler_deg"], t["translation_mm"]) for t in lines]
    assert min(errors(pose, pair.truth, given)[0] for pose in offered) < 2
    for hint in offered[::3]:
        poses, verdicts = find([given[0], replace(given[1], pose=hint, hints="pose")])
        assert verdicts[1].status == "refined"
        assert errors(poses[1], hint, given)[0] < 2


@pytest.mark.parametrize("name", ["even pins", "drum", "drum, one pore", "gear"])
def test_small_pores_tell_the_poses_of_a_symmetric_part_apart(name):
    given = TIED[name].scans(96)
    poses, verdicts = find(given)
    assert verdicts[1].status == "found"
    pores = np.array(
        [solid.centre_mm for solid in TIED[name].part.solids if solid.material == "air"]
    )
    pores = TIED[name].placed()[0].apply(pores)
    gaps = np.linalg.norm(poses[1].apply(pores) - TIED[name].truth.apply(pores), axis=1)
    assert gaps.max() < 0.3 * pixel_at_axis_mm(given[1].geometry)


def test_a_plain_round_part_keeps_the_angle_of_its_hint():
    pair = SYMMETRIC["plain cylinder"]
    first, second = pair.scans(64)
    hint = mpf.Pose(translation_mm=(1, -1, 0.5)) @ pair.truth
    poses, verdicts = find([first, replace(second, pose=hint, hints="pose")])
    assert "leaves 1 of" in verdicts[1].message
    assert_close(poses[1], pair.truth, [first, second])


def test_a_tie_in_a_large_scan_is_broken_on_finer_voxels(monkeypatch):
    monkeypatch.setattr(coarse, "_SEARCH_VOXELS", 24)
    monkeypatch.setattr(coarse, "_BINNINGS", (20,))
    given = TIED["even pins"].scans(96)
    poses, verdicts = find(given)
    assert verdicts[1].status == "found"
    assert errors(poses[1], TIED["even pins"].truth, given)[0] < 0.5


@pytest.mark.parametrize("scale", [0.992, 1.0, 1.012])
def test_a_wrong_distance_is_corrected_and_recorded(scale):
    first, second = scans()
    true_mm = second.geometry.source_object_mm
    given = [
        first,
        replace(second, geometry=replace(second.geometry, source_object_mm=true_mm / scale)),
    ]
    result = mpf.reconstruct(given, method="fdk", device="cpu")
    assert_close(result.poses[1], PAIR.truth, scans())
    records = record_of(result, given)["scans"]
    assert records[0]["scale"] == 1
    assert records[1]["scale"] == pytest.approx(scale, abs=1e-3)
    assert records[1]["source_object_mm"] == pytest.approx(true_mm, rel=1e-3)
    assert any("source-to-object" in note for note in result.notes) == (scale != 1)


def test_a_much_sharper_scan_gets_no_false_scale():
    assert find(AWKWARD["zoomed in on the inside"].scans(96))[1][1].scale == 1


def test_a_distance_that_is_far_off_is_a_warning_unless_the_pose_is_exact():
    first, second = scans()
    second = replace(second, geometry=scale_geometry(second.geometry, 1.025))
    with pytest.warns(mpf.DataWarning, match="Check both scans' distances"):
        assert find([first, second])[1][1].scale == pytest.approx(1 / 1.025, abs=2e-3)
    assert find([first, replace(second, pose=PAIR.truth)])[1][1].scale == 1


@pytest.mark.parametrize("detector_mm", [100, 300])
def test_a_scaled_geometry_projects_a_scaled_point_to_the_same_pixels(detector_mm):
    circle, points = mpf.ConeBeam(100, detector_mm, 1, (9, 9), [0, 50]), np.array([[3.0, -5, 7]])
    for geometry in (circle, as_vectors(circle)):
        scaled = project_points(scale_geometry(geometry, 1.01), 1.01 * points)
        np.testing.assert_allclose(scaled[:2], project_points(geometry, points)[:2])


def test_a_dimmer_pose_is_the_same_part():
    first, second = scans()
    # A tube that is 10% dimmer than the flat, had the air not been normalised.
    given = [first, replace(second, projections=second.projections - np.float32(np.log(0.9)))]
    assert_close(find(given)[0][1], PAIR.truth, given)


def test_a_hint_is_refined():
    poses, verdicts = find([scans()[0], replace(scans()[1], pose=NUDGE @ PAIR.truth, hints="pose")])
    assert verdicts[1].status == "refined"
    assert_close(poses[1], PAIR.truth, scans())


def test_a_wrong_hint_is_overruled_aloud():
    hint = PAIR.truth @ mpf.Pose.from_euler_deg((180, 0, 0))
    with pytest.warns(mpf.DataWarning, match="hinted pose"):
        poses, verdicts = find([scans()[0], replace(scans()[1], pose=hint, hints="pose")])
    assert verdicts[1].status == "found"
    assert_close(poses[1], PAIR.truth, scans())


def test_given_and_unknown_poses_mix_in_the_given_frame():
    first, second = PAIR.placed()
    third = mpf.Pose.from_euler_deg((70, 20, -130), (0.5, -1, 0))
    more = replace(simulate_scan(HOUSING, scans()[0].geometry, third), pose=None)
    given = [replace(scans()[0], pose=first), more, replace(scans()[1], pose=second)]
    poses, verdicts = find(given)
    assert (poses[0], poses[2]) == (first, second)
    assert [verdict.status for verdict in verdicts] == ["reference", "found", "given"]
    assert_close(poses[1], third, given)


def test_a_hinted_first_scan_yields_to_a_given_pose():
    given = [replace(scans()[0], pose=NUDGE, hints="pose"), replace(scans()[1], pose=PAIR.truth)]
    poses, _ = find(given)
    assert poses[1] == PAIR.truth
    assert_close(poses[0], mpf.Pose(), given)


def test_a_given_pose_that_does_not_fit_is_kept_with_a_warning():
    wrong = PAIR.truth.inverse()
    with pytest.warns(mpf.DataWarning, match=r"given for scan 2 \(b\) was kept"):
        assert find([scans()[0], replace(scans()[1], pose=wrong)])[0][1] == wrong


def test_a_true_given_pose_raises_no_doubt_under_heavy_streaks():
    pair = AWKWARD["heavy streaks"]
    first, second = pair.scans(48)
    assert find([first, replace(second, pose=pair.truth)])[0][1] == pair.truth


def test_one_scan_needs_no_search():
    assert find(scans()[:1])[0] == [mpf.Pose()]
    assert find([replace(scans()[0], pose=NUDGE)])[0] == [NUDGE]


@pytest.mark.filterwarnings("ignore::mpf_gpu.DataWarning")
@pytest.mark.parametrize("shape", [(2, 32), (4, 4), (8, 8), (32, 3)])
def test_a_tiny_scan_gets_a_pose_or_a_clear_refusal(shape):
    geometry = replace(fitting_geometry(HOUSING, max(shape), 12), detector_shape=shape)
    given = [replace(simulate_scan(HOUSING, geometry, p), pose=None) for p in PAIR.placed()]
    try:
        said = find(given)[1][1].message
    except mpf.InputError as error:
        said = str(error)
    assert "scan " in said


def test_register_calibrates_first_and_changes_nothing():
    given = [
        replace(s, geometry=replace(s.geometry, centre_px=None, roll_deg=None)) for s in scans()
    ]
    before = given[1].projections.copy()
    assert_close(mpf.register(given, device="cpu")[1], PAIR.truth, given)
    np.testing.assert_array_equal(given[1].projections, before)


def test_the_bits_do_not_depend_on_the_threads():
    code = "from tests.registration.test_registration import find, scans;"
    code += "print(hash(find(scans())[0][1]))"
    names = ("MPF_GPU_THREADS", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS")
    printed = {
        subprocess.check_output(
            [sys.executable, "-c", code],
            env=os.environ | dict.fromkeys(names, count),
            cwd=Path(__file__).parents[2],
        )
        for count in ("1", "3")
    }
    assert len(printed) == 1


@pytest.mark.filterwarnings("ignore::mpf_gpu.DataWarning")
def test_half_of_a_real_scan_is_found_upside_down_in_the_other_half(shared):
    job = mpf.load_job(shared / "data" / "lab-cylinder" / "job.toml", binning=2)
    (scan,) = prepare_scans(select_backend("cpu"), job.scans)
    geometry, angles = scan.geometry, scan.geometry.angles_deg
    turned = replace(
        geometry,
        angles_deg=50 - angles[1::2],
        centre_px=np.array(geometry.detector_shape) - 1 - centre_px(geometry),
    )
    given = [
        mpf.Scan(scan.projections[::2].copy(), replace(geometry, angles_deg=angles[::2])),
        mpf.Scan(scan.projections[1::2, ::-1, ::-1].copy(), turned),
    ]
    assert_close(find(given)[0][1], mpf.Pose.from_euler_deg((0, 180, 50)), given)
