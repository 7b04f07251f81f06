"""Stacked sections of a long part, each with a rough pose."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import mpf_gpu as mpf
from mpf_gpu.backends import select_backend
from mpf_gpu.registration import find_poses
from tests.registration.pairs import LONG, sections

pytestmark = pytest.mark.filterwarnings("error")

VOXEL_MM = 0.5
NUDGES = [
    mpf.Pose.from_euler_deg((1.5, -1, 2), (1, -0.8, 1.2)),
    mpf.Pose.from_euler_deg((-1, 0.5, -1.5), (-0.7, 1.1, -0.9)),
]


@cache
def stack(name, overlap=0.25):
    return sections(LONG[name][0], overlap)


def refine(scans, nudges=NUDGES):
    rough = [
        replace(s, pose=n @ s.pose, hints="pose") for s, n in zip(scans[1:], nudges, strict=True)
    ]
    return find_poses(select_backend("cpu"), [scans[0], *rough])


def seam_gaps(scans, poses, k):
    """In voxels, how far scan k puts points on its seam with scan k - 1 from where that does."""
    height = -(scans[k].pose.translation_mm[2] + scans[k - 1].pose.translation_mm[2]) / 2
    points = np.array([(x, y, height) for x in (-8, 8) for y in (-8, 8)])
    ours, theirs = (poses[j].inverse().apply(scans[j].pose.apply(points)) for j in (k, k - 1))
    return (ours - theirs) / VOXEL_MM


@pytest.mark.parametrize("name", ["porous shaft", "bar with beads"])
def test_rough_poses_are_refined_from_the_overlap(name, request):
    poses, verdicts = refine(stack(name))
    assert [verdict.status for verdict in verdicts] == ["reference", "refined", "refined"]
    if name == "bar with beads":
        assert all(np.abs(seam_gaps(stack(name), poses, k)).mean() < 0.25 for k in (1, 2))
        reason = "The beads' streaks tilt the seam, which leaves 0.3 voxel at one corner."
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True))
    for k in (1, 2):
        assert np.abs(seam_gaps(stack(name), poses, k)).max() < 0.25


def test_a_slide_that_the_overlap_leaves_open_keeps_its_given_value():
    scans = stack("bored bar")
    poses, verdicts = refine(scans)
    for k, nudge in enumerate(NUDGES, start=1):
        assert np.abs(seam_gaps(scans, poses, k)[:, :2]).max() < 0.2
        assert poses[k].translation_mm[2] == pytest.approx(
            (nudge @ scans[k].pose).translation_mm[2], abs=0.1
        )
        assert "leaves 1 of" in verdicts[k].message


def test_the_spin_of_a_plain_shaft_keeps_its_given_value():
    poses, verdicts = refine(stack("plain shaft"))
    assert poses[1].euler_deg == pytest.approx([0, 0, 2], abs=0.3)
    assert "leaves 2 of" in verdicts[1].message


def test_true_poses_are_not_disturbed_in_any_order():
    scans = [stack("porous shaft")[k] for k in (0, 2, 1)]
    poses, verdicts = refine(scans, [mpf.Pose()] * 2)
    for scan, pose, verdict in zip(scans, poses, verdicts, strict=True):
        np.testing.assert_allclose(pose.translation_mm, scan.pose.translation_mm, atol=0.02)
        assert verdict.scale == 1


def test_sections_that_do_not_overlap_keep_their_poses():
    scans = stack("porous shaft")[::2]
    poses, verdicts = refine(scans, NUDGES[:1])
    np.testing.assert_allclose(poses[1].rotation, NUDGES[0].rotation, atol=1e-9)
    assert "leaves 6 of" in verdicts[1].message


def test_sections_that_differ_in_the_overlap_keep_their_poses_with_a_warning():
    scans = [stack("plain shaft")[0], stack("bored bar")[1]]
    with pytest.warns(mpf.DataWarning, match="where its hinted pose has them overlap"):
        poses, _ = refine(scans, [mpf.Pose()])
    np.testing.assert_allclose(poses[1].translation_mm, scans[1].pose.translation_mm, atol=1e-9)
