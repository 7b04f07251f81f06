"""`poly-mpf` on the yardstick's scanner, which shares no code with its model."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

import mpf_gpu as mpf
from benchmarks import yardstick
from mpf_gpu.core.geometry import project_points
from mpf_gpu.methods.poly_mpf import method
from mpf_gpu.methods.poly_mpf.wander import shifts_of_moves, stepped_shifts
from mpf_gpu.runtime import loop
from tests import parts
from tests.runtime.test_checkpoints import StopError, stop_after
from tests.scenes import scene

pytestmark = pytest.mark.filterwarnings("ignore:.*(poorly covered|stopped at its limit)")


@pytest.fixture(scope="module")
def small():
    scans, grid, _ = scene(parts.TOUCHING_VOID, 32)
    return {"scans": scans, "grid": grid, "method": "poly-mpf", "device": "cpu"}


@pytest.fixture(scope="module")
def quick(small):
    return small | {"iterations": 3, "inner_iterations": 3}


def test_it_resumes_to_the_bit_and_again_once_finished(quick, tmp_path, monkeypatch):
    monkeypatch.setattr(loop, "CHECKPOINT_SHARE", float("inf"))
    whole = mpf.reconstruct(**quick)
    with pytest.raises(StopError):
        mpf.reconstruct(**quick, checkpoints=tmp_path, progress=stop_after(2))
    for _ in range(2):
        resumed = mpf.reconstruct(**quick, checkpoints=tmp_path, resume=True)
        for name in ("volume", "pixel_weights", "confidence", "residuals"):
            np.testing.assert_array_equal(getattr(resumed, name), getattr(whole, name))
        assert resumed.details == whole.details


@pytest.mark.parametrize("poses", [1, 2])
def test_three_workers_make_the_local_volume(quick, poses):
    distributed = pytest.importorskip("distributed")
    from tests.runtime.test_cluster import LOOPBACK

    run = quick | {"scans": quick["scans"][:poses]}
    options = LOOPBACK | {"processes": False, "protocol": "tcp"}
    with (
        distributed.LocalCluster(n_workers=3, **options) as servers,
        distributed.Client(servers, set_as_default=False) as client,
    ):
        spread = mpf.reconstruct(**run, client=client).volume
    local = mpf.reconstruct(**run).volume
    assert np.linalg.norm(spread - local) < 1e-3 * np.linalg.norm(local)


def test_a_callers_denoiser_is_the_prior(quick):
    sigmas = []

    def smooth(volume, sigma):
        sigmas.append(sigma)
        return ndimage.gaussian_filter(volume, 1.0)

    own, usual = mpf.reconstruct(**quick, denoiser=smooth), mpf.reconstruct(**quick)
    assert (len(sigmas), sigmas[-1]) == (3, own.settings["denoiser_sigma"])
    assert (own.settings["denoiser"], usual.settings["denoiser"]) == ("smooth", "total variation")
    level = usual.settings["host_level"]
    edges = [((r.volume > 0.2 * level) & (r.volume < 0.8 * level)).sum() for r in (own, usual)]
    assert edges[0] > 1.3 * edges[1]


def test_it_says_when_it_stops_short(small, monkeypatch):
    monkeypatch.setattr(method, "TUNING", replace(method.TUNING, tolerance=1e-5))
    assert "stopped at its limit of 5" in mpf.reconstruct(**small, inner_iterations=1).warnings[0]
    asked = mpf.reconstruct(**small, iterations=1, tolerance=1e-4)
    assert "stopped at its limit of 1" in asked.notes[-1]


def graded(folder, name, size, **options):
    case = yardstick.write_case(name, folder / "case", size, seed=5, **options)
    job = mpf.load_job(case / "job.toml")
    results = [mpf.reconstruct(job.scans, job.grid, method=m) for m in ("auto", "fdk")]
    return results[0], *(yardstick.grade(case, result.volume) for result in results)


def test_on_a_scanner_with_all_faults_it_keeps_the_defects_and_clears_the_streaks(tmp_path):
    result, ours, plain = graded(tmp_path, "valve", 96)
    assert result.method == "poly-mpf"
    assert ours["found"] >= plain["found"]
    assert ours["false"] <= 5 < plain["false"]
    assert ours["error"] <= 2.5
    for details in result.details:
        assert 0.5 < details["misfit"] < 1.5
        assert 0.02 < sum(details[name] for name in details if name.startswith("glare")) < 0.15


def test_on_another_scanner_with_a_wide_blur_it_keeps_the_small_defects(tmp_path):
    _, ours, plain = graded(tmp_path, "valve", 96, scanner="other")
    assert ours["found"] >= 0.7 > 2 * plain["found"]
    assert ours["false"] <= 5
    assert ours["error"] <= 2.5


def test_with_one_pose_and_no_metal_it_takes_out_the_cupping(tmp_path):
    _, ours, plain = graded(tmp_path, "valve", 64, metal=False, poses=1)
    assert ours["found"] >= plain["found"]
    assert ours["error"] < 0.5 * plain["error"]


def test_a_scan_in_which_the_part_sank_is_named():
    (first, second), grid, _ = scene(parts.TOUCHING_VOID, 64)
    sunk, half = second.projections.copy(), len(second.projections) // 2
    sunk[half:] = np.roll(sunk[half:], 4, axis=1)
    brief = {"grid": grid, "iterations": 3, "inner_iterations": 6}
    with pytest.warns(mpf.DataWarning, match="scan 2 is poorly explained"):
        result = mpf.reconstruct([first, replace(second, projections=sunk)], **brief)
    right = mpf.reconstruct([first, second], **brief)
    assert not any("poorly explained" in text for text in right.warnings)
    assert result.residuals[1][1].std() > 2 * right.residuals[1][1].std()


def test_the_first_scans_shifts_keep_the_wander_and_lose_what_a_move_of_the_part_explains():
    beam, centre = mpf.ConeBeam(100, 300, 0.3, (40, 50), np.arange(0, 360, 5)), np.array([4, -2, 1])
    row, col, _ = project_points(beam, centre + np.array([(0, 0, 0), (0.02, 0.03, -0.02)]))
    move = np.hstack([np.diff(row), np.diff(col)])
    wander = 0.1 * np.cos(np.radians(5 * beam.angles_deg))[:, None] * (1, -1)
    first, second = stepped_shifts([wander, wander], [move, move], shifts_of_moves(beam, centre))
    assert np.abs(move).max() > 0.3
    np.testing.assert_allclose(first, wander, atol=2e-3)
    np.testing.assert_allclose(second, wander + move)


def test_a_fixed_pattern_on_the_detector_counts_as_noise():
    (scan, _), grid, _ = scene(parts.TOUCHING_VOID, 64)
    pattern = np.random.default_rng(0).normal(0, 0.05, scan.projections.shape[1:])
    marked = replace(scan, projections=scan.projections + pattern.astype(np.float32))
    clean, found = (
        mpf.reconstruct(one, grid, iterations=3, inner_iterations=6, remove_rings=False).details[0]
        for one in (scan, marked)
    )
    assert clean["photons"] == pytest.approx(40_000, rel=0.2)
    assert found["photons"] < clean["photons"] / 3
