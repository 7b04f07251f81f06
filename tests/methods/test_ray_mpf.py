"""`ray-mpf` on parts of many kinds: cleaner than the paper's method, and honest."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import ndimage

import mpf_gpu as mpf
from mpf_gpu import simulate as sim
from mpf_gpu.core.grid import axes_mm
from mpf_gpu.simulate import Part, ball, box, cylinder
from tests import parts
from tests.scenes import POSES, scene

pytestmark = pytest.mark.filterwarnings("ignore::mpf_gpu.DataWarning")


@cache
def fused(part, method="ray-mpf", **options):
    scans, grid, truth = scene(part, **options)
    result = mpf.reconstruct(scans, grid, method=method)
    return result, truth, sim.score(truth, result.volume)


def at(result, volume, centre_mm, radius_mm):
    z, y, x = np.ix_(*axes_mm(result.grid))
    px, py, pz = centre_mm
    return volume[(x - px) ** 2 + (y - py) ** 2 + (z - pz) ** 2 < radius_mm**2].mean()


@pytest.mark.parametrize(
    ("part", "options"),
    [
        pytest.param(parts.HOUSING, {}, id="housing"),
        pytest.param(parts.TWO_PLASTICS, {}, id="two-plastics"),
        pytest.param(parts.SHELL, {}, id="shell"),
        pytest.param(parts.TOUCHING_VOID, {}, id="touching-void"),
        pytest.param(parts.ALUMINIUM, {}, id="aluminium"),
        pytest.param(parts.TOUCHING_VOID, {"air_counts": 4_000}, id="a-tenth-of-the-dose"),
        pytest.param(parts.TOUCHING_VOID, {"poses": POSES[:1]}, id="one-pose"),
    ],
)
def test_it_beats_the_papers_method_and_keeps_the_pores(part, options):
    result, _, ours = fused(part, **options)
    assert result.method == "ray-mpf"
    paper = fused(part, "pixel-mpf", **options)[2]
    assert ours["error"] < 0.7 * paper["error"]
    assert ours["pores"] > 0.7
    # The shell's wall is one voxel thick here, which no method outlines well.
    assert ours["metal"] > (paper["metal"] if part is parts.SHELL else 0.95)


@pytest.mark.parametrize("part", [parts.HOUSING, parts.EMPTY_CAN], ids=["housing", "can"])
def test_no_material_is_invented_in_a_cavity(part):
    result, truth, figures = fused(part)
    cavity = ndimage.binary_erosion(truth.body & (truth.attenuation == 0), iterations=2)
    assert cavity.sum() > 200
    assert result.volume[cavity].mean() < 0.1 * figures["host"]
    assert result.volume[cavity].max() < 0.5 * figures["host"]


def test_a_void_on_the_metals_flank_stays_a_void():
    result, _, figures = fused(parts.TOUCHING_VOID)
    assert at(result, result.volume, (-1.3, 0, 5), 1.2) < 0.25 * figures["host"]


def test_faint_features_survive_the_flattened_start():
    """A fifth less dense is within what the start rounds to the host, so the solve must find it."""
    part = parts.TOUCHING_VOID
    scans, grid, _ = scene(part)
    spot = Part((ball("pmma", (9, -2, 7), 3.5),))
    thinned = [
        replace(s, projections=s.projections - 0.2 * shadow.projections)
        for s in scans
        for shadow in [sim.simulate_scan(spot, s.geometry, s.pose, air_counts=None, scatter=0)]
    ]
    result, before = mpf.reconstruct(thinned, grid, method="ray-mpf"), fused(part)[0]
    ratio = at(result, result.volume, (9, -2, 7), 2) / at(before, before.volume, (9, -2, 7), 2)
    assert ratio == pytest.approx(0.8, abs=0.04)


def test_each_of_four_metals_in_aluminium_is_found_and_the_host_is_flat():
    result, truth, figures = fused(parts.ALUMINIUM)
    assert len(result.settings["metal_levels"]) == 4
    depth = ndimage.distance_transform_edt(truth.body)
    solid = truth.region & ndimage.binary_erosion(truth.host == 1, iterations=2)
    ours, plain = (
        volume[solid & (depth < 4)].mean() - volume[solid & (depth > 8)].mean()
        for volume in (result.volume, fused(parts.ALUMINIUM, "pixel-mpf")[0].volume)
    )
    assert abs(ours) < min(0.02 * figures["host"], plain / 2)


def test_a_void_inside_the_metal_shows():
    part = Part(
        (box("pmma", (0, 0, 0), (16, 13, 12)), ball("ti", (2, 1, 0), 7), sim.pore((3, 1, 1), 2))
    )
    result, _, _ = fused(part)
    assert at(result, result.volume, (3, 1, 1), 1) < 0.35 * at(
        result, result.volume, (-2, 1, -1), 1
    )


def test_confidence_is_low_in_a_can_and_the_warning_says_where():
    result, truth, _ = fused(parts.EMPTY_CAN)
    confidence = result.confidence
    assert confidence.shape == result.volume.shape
    assert 0 <= confidence.min() <= confidence.max() <= 1
    assert at(result, confidence, (-5, 1, 2), 4) < 0.05
    assert np.percentile(confidence[truth.metal == 1], 95) == 0
    assert at(result, confidence, (13, -9, -11), 2) > 0.9
    (warning,) = (text for text in result.warnings if "poorly covered" in text)
    place = re.search(r"= \((.*), (.*), (.*)\) mm", warning).groups()
    np.testing.assert_allclose(list(map(float, place)), (-5, 1, 2), atol=3)


def test_a_second_pose_raises_the_confidence_and_ends_the_warning():
    one = fused(parts.STACK, poses=POSES[:1])[0]
    two = fused(parts.STACK)[0]
    between = (5.5, 0, 2.5)
    assert at(one, one.confidence, between, 1.5) < 0.5 < 0.8 < at(two, two.confidence, between, 1.5)
    assert any("poorly covered" in text for text in one.warnings)
    assert not fused(parts.HOUSING)[0].warnings


def test_the_walls_of_an_infill_are_not_taken_for_metal():
    ribs = [box("pmma", (x, 0, 0), (0.12, 13.5, 11)) for x in np.arange(-13.5, 14, 1.5)]
    part = Part(
        (box("pmma", (0, 0, 0), (17, 16, 13)), box("air", (0, 0, 0), (15, 14, 11.5)), *ribs)
    )
    assert fused(part)[0].method == "mpf"


def test_the_advised_pose_sees_between_the_plates():
    (scan,), _, _ = scene(parts.STACK, poses=POSES[:1])
    advice = mpf.advise(scan)
    result, truth, _ = fused(parts.STACK, poses=(mpf.Pose(), advice.pose))
    alone = fused(parts.STACK, poses=POSES[:1])[0]
    host = truth.region & (truth.host > 0.5)
    assert advice.coverage_now == pytest.approx(alone.confidence[host].mean(), abs=0.05)
    assert advice.coverage_expected == pytest.approx(result.confidence[host].mean(), abs=0.03)
    assert 1 - advice.coverage_expected < (1 - advice.coverage_now) / 2
    assert not result.warnings


def test_the_advised_pose_beats_random_ones():
    (scan,), _, _ = scene(parts.PINS, poses=POSES[:1])
    rng = np.random.default_rng(0)
    poses = [mpf.advise(scan).pose, *(parts.random_pose(rng) for _ in range(5))]
    advised, *others = (fused(parts.PINS, poses=(mpf.Pose(), pose))[2]["error"] for pose in poses)
    assert advised < 0.7 * np.median(others)


def test_following_the_instructions_gives_the_advised_pose():
    pins = [
        cylinder("fe", (x, y, 0), (1.5, 1.5, 9), (25, 10, 0)) for x in (-9, 0, 9) for y in (-4, 4)
    ]
    (scan,), _, _ = scene(Part((box("pmma", (0, 0, 0), (16, 13, 12)), *pins)), 48, POSES[:1])
    advice = mpf.advise(scan)
    words = re.search(r"stage to (-?\d+) degrees.*tip the part by (\d+)", advice.instructions)
    stage, tilt = np.radians(list(map(float, words.groups())))
    towards_source = np.array([np.sin(stage), -np.cos(stage), 0])
    top = np.cos(tilt) * np.array([0, 0, 1]) + np.sin(tilt) * towards_source
    np.testing.assert_allclose(advice.pose.rotation[:, 2], top, atol=0.06)


def test_advice_for_a_part_with_no_metal_says_so():
    advice = mpf.advise(scene(parts.NO_METAL, 40)[0][0])
    assert "No metal" in advice.instructions
    assert advice.coverage_now == advice.coverage_expected == 1
