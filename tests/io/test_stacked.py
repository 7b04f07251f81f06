"""SkyScan's stacked scans, as sections with poses."""

import numpy as np
import pytest

import mpf_gpu as mpf
from mpf_gpu import io
from tests.io.scanners import geometry, skyscan, skyscan_stack
from tests.io.scans import close, integrals, no_warnings, refusal

STEP = 30.0
CHAIN = [((7 * np.cos(k), 7 * np.sin(k), 12 - 9.0 * k), 5 + k % 3) for k in range(10)]


def check_poses_explain_views(scans, balls):
    for scan in scans:
        moved = [((scan.pose or mpf.Pose()).apply(centre), radius) for centre, radius in balls]
        close(scan.projections, integrals(scan.geometry, moved), 2e-3)


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize("name", ["", "rod.log"])
def test_the_sections_get_the_poses_that_their_overlaps_show(tmp_path, way, name):
    balls = [((x, y, way * z), radius) for (x, y, z), radius in CHAIN]
    skyscan_stack(tmp_path, geometry(), balls, way * STEP * np.arange(3))
    with no_warnings():
        scans = mpf.load_job(tmp_path / name).scans
    assert ["pose" in scan.hints for scan in scans] == [False, True, True]
    check_poses_explain_views(scans, balls)


def test_air_at_both_ends_is_not_taken_for_the_overlap(tmp_path):
    skyscan_stack(tmp_path, geometry(), CHAIN[2:4], [0, STEP])
    check_poses_explain_views(mpf.load_job(tmp_path).scans, CHAIN[2:4])


def test_sections_whose_order_cannot_be_told_are_warned_of(tmp_path):
    skyscan_stack(tmp_path, geometry(), CHAIN, [0, 2 * STEP])
    with pytest.warns(mpf.DataWarning, match="up or down"):
        assert "up or down" in mpf.load_job(tmp_path).scans[0].warnings[-1]


def test_one_section_is_a_circle_and_a_lost_one_is_told(tmp_path):
    skyscan_stack(tmp_path, geometry(), CHAIN, STEP * np.arange(3))
    assert mpf.load_scan(tmp_path / "rod~01.log").pose is None
    (tmp_path / "rod.log").unlink()
    (tmp_path / "rod~02.log").unlink()
    with pytest.warns(mpf.DataWarning, match="2 of the scan's 3 sections"):
        check_poses_explain_views(mpf.load_job(tmp_path).scans, CHAIN)


def test_a_stack_after_another_scan_needs_a_pose_and_takes_it(tmp_path):
    skyscan(tmp_path / "a", geometry())
    skyscan_stack(tmp_path / "b", geometry(), CHAIN, [0, STEP])
    refusal([tmp_path / "a", tmp_path / "b"], "rough pose", load=io.describe)
    assert len(io.describe([tmp_path / "b", tmp_path / "a"]).scans) == 3
    (tmp_path / "job.toml").write_text(
        '[[scan]]\nscanner = "a"\n[[scan]]\nscanner = "b"\npose = { euler_deg = [90, 0, 0] }\n'
    )
    last = mpf.load_job(tmp_path).scans[2]
    close(last.pose.apply((0, 1, 0)), (0, 0, 1 + STEP))
