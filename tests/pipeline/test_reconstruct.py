"""What `reconstruct` promises whatever the part: its methods, settings, grids and errors."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

import mpf_gpu as mpf
from mpf_gpu import simulate as sim
from mpf_gpu.core.cone_beam import pixel_at_axis_mm
from mpf_gpu.core.grid import corners_mm, crop_grid
from tests import parts
from tests.scenes import POSES, TURNED, scene, straight

pytestmark = pytest.mark.filterwarnings("ignore:.*poorly covered")
PART = parts.TOUCHING_VOID


@pytest.fixture(scope="module")
def small():
    return scene(PART, 32)


def rms(a, b):
    return float(np.sqrt(np.mean((a - b) ** 2) / np.mean(b**2)))


@pytest.mark.parametrize(
    "method", ["fdk", "average", "pixel-average", "mpf", "pixel-mpf", "ray-mpf", "poly-mpf"]
)
def test_each_method_gives_the_part_and_leaves_its_input_alone(small, method, capsys):
    scans, grid, truth = small
    before = [scan.projections.copy() for scan in scans]
    result = mpf.reconstruct(scans, grid, method=method, iterations=3)
    assert (result.method, result.grid, result.poses) == (method, grid, list(POSES))
    assert result.volume.dtype == np.float32
    assert sim.score(truth, result.volume)["host"] == pytest.approx(0.022, rel=0.05)
    assert [step["iteration"] for step in result.history] == ([] if method == "fdk" else [1, 2, 3])
    assert result.pixel_weights.shape == (2, *grid.shape)
    np.testing.assert_allclose(result.pixel_weights.sum(axis=0), 1, atol=1e-5)
    for scan, projections in zip(scans, before, strict=True):
        np.testing.assert_array_equal(scan.projections, projections)
    assert capsys.readouterr() == ("", "")


def test_pnp_answers_in_the_common_frame_and_takes_one_scan():
    scans, grid, truth = scene(parts.NO_METAL, 40)
    assert rms(mpf.reconstruct(scans[1], grid, method="pnp").volume, truth.attenuation) < 0.15
    with pytest.raises(mpf.InputError, match="pnp takes one scan"):
        mpf.reconstruct(scans, grid, method="pnp")


def test_ray_mpf_fuses_a_part_with_no_metal_as_mpf():
    scans, grid, _ = scene(parts.NO_METAL, 40)
    result = mpf.reconstruct(scans, grid, method="ray-mpf")
    assert result.method == "mpf"
    np.testing.assert_array_equal(result.volume, mpf.reconstruct(scans, grid, method="mpf").volume)


@pytest.mark.parametrize("method", ["pixel-mpf", "ray-mpf", "poly-mpf"])
def test_a_part_ten_times_smaller_and_denser_needs_no_new_numbers(small, method):
    scans, grid, _ = small

    def shrunk(scan):
        lengths = ("source_object_mm", "source_detector_mm", "pixel_mm")
        geometry = replace(scan.geometry, **{k: getattr(scan.geometry, k) / 10 for k in lengths})
        return mpf.Scan(
            scan.projections, geometry, mpf.Pose(scan.pose.rotation, scan.pose.translation_mm / 10)
        )

    tiny = mpf.reconstruct(
        map(shrunk, scans), mpf.Grid(grid.shape, grid.voxel_mm / 10), method=method
    )
    assert rms(tiny.volume / 10, mpf.reconstruct(scans, grid, method=method).volume) < 2e-3


@pytest.mark.parametrize(
    ("method", "density"), [("ray-mpf", 0.1), ("ray-mpf", 10), ("poly-mpf", 0.1), ("poly-mpf", 3)]
)
def test_a_part_of_another_density_is_as_clean(method, density):
    part = sim.Part(parts.NO_METAL.solids, density)
    geometry, grid = straight(part, 40), sim.fitting_grid(part, 40)
    # With several rays a pixel, the dense part's edges would darken as counts are averaged.
    exact = {"air_counts": None, "polychromatic": False, "scatter": 0, "fine": 1}
    scans = [sim.simulate_scan(part, geometry, pose, **exact) for pose in POSES]
    volume, truth = mpf.reconstruct(scans, grid, method=method).volume, sim.truth(part, grid)
    assert rms(volume[truth.region], truth.attenuation[truth.region]) < 0.06


def test_given_settings_are_kept_and_the_chosen_ones_repeat_the_run(small):
    scans, grid, _ = small
    given = {"alpha": 7.0, "beta": 0.4, "rho": 0.6, "inner_iterations": 1, "epsilon": 0.01}
    first = mpf.reconstruct(scans, grid, method="pixel-mpf", **given)
    assert given.items() <= first.settings.items()
    chosen = ("sigma", "denoiser_sigma", "tau_metal", "tau_object", "iterations", "tolerance")
    again = {name: first.settings[name] for name in chosen} | given
    np.testing.assert_array_equal(
        mpf.reconstruct(scans, grid, method="pixel-mpf", **again).volume, first.volume
    )
    for name in [*given, *chosen[:4]]:
        other = again | {name: again[name] * (2 if name == "inner_iterations" else 1.5)}
        assert (
            mpf.reconstruct(scans, grid, method="pixel-mpf", **other).volume != first.volume
        ).any()


def test_the_loop_stops_at_the_tolerance(small):
    history = mpf.reconstruct(*small[:2], method="mpf", iterations=99, tolerance=0.02).history
    gaps = [max(step["residual"], step["change"]) for step in history]
    assert gaps[-1] < 0.02 <= min(gaps[:-1])


def test_a_users_denoiser_is_the_prior(small):
    calls = []

    def smooth(volume, sigma):
        calls.append(sigma)
        return ndimage.gaussian_filter(volume, 2.0)

    result = mpf.reconstruct(*small[:2], denoiser=smooth, denoiser_sigma=0.003, iterations=4)
    assert calls == [0.003] * 4
    assert result.settings["denoiser"] == "smooth"
    sharp = mpf.reconstruct(*small[:2], iterations=4).volume
    assert sim.score(small[2], result.volume)["pores"] < sim.score(small[2], sharp)["pores"]


def test_the_bm4d_package_can_be_the_prior(monkeypatch):
    package = pytest.importorskip("bm4d")
    real, calls = package.bm4d, []
    monkeypatch.setattr(package, "bm4d", lambda *given: calls.append(1) or real(*given))
    scans, grid, _ = scene(parts.NO_METAL, 16)
    theirs, ours = (
        mpf.reconstruct(scans, grid, method="mpf", iterations=1, denoiser=name).volume
        for name in ("bm4d-tampere", "bm4d")
    )
    assert calls == [1]
    assert 0 < rms(theirs, ours) < 0.05


def test_rays_of_no_weight_have_no_say():
    scans, grid, truth = scene(parts.NO_METAL, 40)
    spoiled, weights = scans[0].projections.copy(), np.ones_like(scans[0].projections)
    spoiled[10:14, 15:25, 15:25] += 1
    weights[10:14, 15:25, 15:25] = 0

    def error(given):
        scan = replace(scans[0], projections=spoiled, weights=given)
        volume = mpf.reconstruct(scan, grid, method="ray-mpf", iterations=20).volume
        return sim.score(truth, volume)["error"]

    assert error(weights) < 0.5 * error(None)
    # The default shrugs off so few bad rays anyway, so it is held to the volume of clean ones.
    clean, kept, masked = (
        mpf.reconstruct(replace(scans[0], projections=rays, weights=given), grid).volume
        for rays, given in ((scans[0].projections, None), (spoiled, None), (spoiled, weights))
    )
    assert rms(masked, clean) < 0.5 * rms(kept, clean)


def test_the_default_grid_is_the_finest_and_hugs_the_part():
    coarse, fine = straight(PART, 32), straight(PART, 48)
    scans = [
        sim.simulate_scan(PART, g, pose) for g, pose in zip((coarse, fine), POSES, strict=True)
    ]
    grid = mpf.reconstruct(scans, method="fdk").grid
    assert grid.voxel_mm == pytest.approx(pixel_at_axis_mm(fine))
    for margins in (-corners_mm(grid).min(axis=0), corners_mm(grid).max(axis=0)):
        voxels = (margins - (19, 15, 16)) / grid.voxel_mm
        assert 1 < voxels.min() <= voxels.max() < 8


def test_a_grid_inside_the_part_is_that_piece_of_the_whole(small):
    scans, grid, _ = small
    box = (slice(12, 20), slice(9, 21), slice(14, 25))
    piece = mpf.reconstruct(scans, crop_grid(grid, box)).volume
    assert rms(piece, mpf.reconstruct(scans, grid).volume[box]) < 0.01


def test_a_fixture_of_one_pose_stays_out_of_the_result():
    scans, grid, truth = scene(PART, 48)
    clamp = sim.box("pmma", (0, -17.6, 2), (8, 2.5, 6))
    held = sim.simulate_scan(sim.Part((*PART.solids, clamp)), scans[1].geometry, TURNED)
    volume = mpf.reconstruct([scans[0], held], grid).volume
    free = sim.score(truth, mpf.reconstruct(scans, grid).volume)
    assert sim.score(truth, volume)["error"] < 1.5 * free["error"]
    outside = ~ndimage.binary_dilation(truth.body, iterations=3)
    assert volume[outside].max() < 0.25 * free["host"]


@pytest.mark.parametrize("detector", [(48, 26), (22, 48)], ids=["narrow", "low"])
def test_a_part_that_leaves_the_field_in_one_pose_has_no_bright_rim(detector):
    scans, grid, truth = scene(PART, 48)
    geometry = replace(scans[1].geometry, detector_shape=detector, centre_px=None)
    volume = mpf.reconstruct([scans[0], sim.simulate_scan(PART, geometry, TURNED)], grid).volume
    figures = sim.score(truth, volume)
    assert (
        figures["error"] < sim.score(truth, mpf.reconstruct(scans[0], grid).volume)["error"] * 1.1
    )
    assert np.percentile(volume[truth.region], 99.9) < 1.15 * figures["host"]


def test_with_nothing_given_the_volume_is_as_good_as_with_the_truth():
    posed, grid, truth = scene(PART)
    askew = [
        replace(posed[0].geometry, centre_px=(31.5, c), roll_deg=r)
        for c, r in ((33.1, 0.5), (30.4, -0.4))
    ]
    scans = [
        mpf.Scan(
            sim.simulate_scan(PART, g, pose).projections, replace(g, centre_px=None, roll_deg=None)
        )
        for g, pose in zip(askew, POSES, strict=True)
    ]
    found, known = (sim.score(truth, mpf.reconstruct(s, grid).volume) for s in (scans, posed))
    assert found["error"] < 1.15 * known["error"]


def test_finished_volumes_fuse_better_than_either():
    scans, grid, truth = scene(parts.STACK)
    volumes, geometries = [mpf.fdk(scan, grid) for scan in scans], [s.geometry for s in scans]
    moved = [mpf.resample(v, pose.inverse(), grid) for v, pose in zip(volumes, POSES, strict=True)]
    fused, mean = mpf.fuse_volumes(volumes, geometries, POSES, grid), sum(moved) / 2
    assert sim.score(truth, fused)["error"] < min(sim.score(truth, v)["error"] for v in moved)
    weights = mpf.pixel_weights(mean, geometries, POSES, grid)
    assert rms((weights * moved).sum(axis=0)[truth.region], fused[truth.region]) < 0.01
    with pytest.raises(mpf.InputError, match="1 volumes for 2 poses"):
        mpf.fuse_volumes(volumes[:1], geometries, POSES, grid)


def test_pixel_weights_are_the_softmax_of_the_distortion_images():
    """From the public operators, for poses that keep the voxels where they are."""
    grid, (z, y, x) = mpf.Grid((20, 20, 20), 1.0), np.ogrid[-9.5:10, -9.5:10, -9.5:10]
    volume = 0.02 * (x * x + y * y + z * z < 64) + 0.5 * ((x - 3) ** 2 + y * y + (z - 1) ** 2 < 5)
    geometry = mpf.ConeBeam(100, 200, 2.0, (40, 40), np.arange(30) * 12.0)
    poses, pair = [mpf.Pose(), mpf.Pose.from_euler_deg((90, 0, 0))], mpf.Projector(geometry, grid)

    def spread(mask, pose):
        there = pair.back(pair.forward(mpf.resample(mask, pose, grid, 1)))
        return mpf.resample(there, pose.inverse(), grid, 1)

    images = [spread(volume > 0.1, p) / (spread(volume > 0.01, p) + 0.5) for p in poses]
    expected = np.exp(-12 * np.array(images))
    settings = {"alpha": 12, "tau_metal": 0.1, "tau_object": 0.01, "epsilon": 0.5}
    weights = mpf.pixel_weights(volume, [geometry] * 2, poses, grid, **settings)
    np.testing.assert_allclose(weights, expected / expected.sum(axis=0), atol=1e-4)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "pixel_mpf"}, "Did you mean 'pixel-mpf'"),
        ({"iterations": 0}, "iterations"),
        ({"iterations": 2.5}, "whole number"),
        ({"sigma": -1}, "sigma"),
        ({"rho": 1}, "between 0 and 1"),
        ({"beta": float("nan")}, "beta"),
        ({"denoiser": "tv"}, "denoiser"),
        ({"denoiser": lambda volume, sigma: volume[1:]}, "denoiser returned"),
        ({"grid": (32, 32, 32)}, "must be a Grid"),
        ({"grid": mpf.Grid((8, 8, 8), 1.0, (90, 0, 0))}, "grid misses the part"),
        ({"scans": []}, "no scans"),
        ({"scans": "job.toml"}, "list of Scan"),
    ],
)
def test_bad_input_is_refused_by_name(small, options, cause):
    with pytest.raises(mpf.InputError, match=cause):
        mpf.reconstruct(**{"scans": small[0], "grid": small[1]} | options)
