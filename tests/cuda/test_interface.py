"""The rest of the public interface, and awkward scans, with arrays that lie on a GPU."""

from dataclasses import replace

import numpy as np
import pytest
import tifffile
from scipy.ndimage import gaussian_filter

import mpf_gpu as mpf
from mpf_gpu import simulate
from mpf_gpu.backends import select_backend
from mpf_gpu.operators.binning import bin_projections
from tests.cuda.cases import PART, POSES, TOLERANCE, distance, noise, on_gpu, scans_of
from tests.parts import on_fixture

pytestmark = pytest.mark.filterwarnings("ignore::mpf_gpu.DataWarning")

GRID = simulate.fitting_grid(PART, 24)


def own_consensus(scans, volume, device):
    agents = [mpf.ProximalMap(scan, GRID, inner_iterations=1, device=device) for scan in scans]
    return mpf.consensus([*agents, lambda v: v * 0.99], volume, iterations=2)[0]


def fused(scans, volume, device):
    volumes = [mpf.fdk(scan, GRID, device=device) for scan in scans]
    return mpf.fuse_volumes(volumes, [s.geometry for s in scans], POSES, GRID, device=device)


def there_and_back(scans, volume, device):
    pair = mpf.Projector(scans[0].geometry, GRID, device=device)
    return pair.back(pair.forward(volume))


def denoised(scans, volume, device):
    return mpf.bm4d(volume[4:16, ::2, 3:20], 0.002, device=device)


def weighed(scans, volume, device):
    return mpf.pixel_weights(volume, [s.geometry for s in scans], POSES, GRID, device=device)


@pytest.mark.parametrize("call", [own_consensus, fused, there_and_back, denoised, weighed])
def test_device_arrays_in_give_device_arrays_out(machine, call):
    scans = scans_of(24)
    volume = mpf.fdk(scans[0], GRID, device="cpu")
    held = select_backend("cuda:1").asarray(volume)
    found = call(on_gpu(scans), held, "auto")
    assert machine.gpus_used == {found.device.id} == {1}
    assert distance(found.get(), call(scans, volume, "cpu")) < TOLERANCE
    np.testing.assert_array_equal(held.get(), volume)


def test_a_result_on_a_gpu_can_be_saved(machine, tmp_path):
    scans = on_gpu(scans_of(24))
    result = mpf.reconstruct(scans, GRID, iterations=1)
    mpf.save_result(result, scans, tmp_path / "out")
    saved = tifffile.imread(tmp_path / "out" / "volume.tif")
    np.testing.assert_array_equal(saved, result.volume.get())


def test_advice_on_the_next_pose_is_that_of_the_cpu(machine):
    found, wanted = (mpf.advise(scans_of(32)[0], device=device) for device in ("cuda:1", "cpu"))
    assert machine.gpus_used == {1}
    assert found.coverage_now == pytest.approx(wanted.coverage_now, abs=0.05)
    assert found.coverage_expected == pytest.approx(wanted.coverage_expected, abs=0.05)


def with_faults(scan):
    rays = scan.projections + 0.05 * noise(0, *scan.geometry.detector_shape)
    rays[:, 5, 7], rays[3, 20:23, 9:12], rays[4, 11, 11], rays[:, 25, 4] = 12, np.nan, np.inf, -5
    return replace(scan, projections=rays)


def with_weights(scan):
    return replace(scan, weights=np.exp(-scan.projections).astype(np.float16))


def on_foam(scan):
    return simulate.simulate_scan(on_fixture(PART, scan.pose), scan.geometry, scan.pose)


def taken_with(**changes):
    return lambda scan: simulate.simulate_scan(PART, replace(scan.geometry, **changes), scan.pose)


AWKWARD = {
    "bad pixels and rings": with_faults,
    "weights": with_weights,
    "a fixture": on_foam,
    "a short scan": taken_with(angles_deg=np.linspace(0, 215, 25)),
    "an offset detector": taken_with(detector_shape=(32, 21), centre_px=(15.5, 4.2)),
    "a part wider than the detector": taken_with(detector_shape=(17, 19), centre_px=(8, 9)),
    "a detector on its side": taken_with(roll_deg=88),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_an_awkward_scan_gives_what_it_does_on_the_cpu(machine, name):
    scans, grid = list(map(AWKWARD[name], scans_of(32))), simulate.fitting_grid(PART, 32)
    found, wanted = (mpf.reconstruct(scans, grid, iterations=1, device=d) for d in ("cuda", "cpu"))
    assert found.settings["rings_removed"] == wanted.settings["rings_removed"]
    # So coarse a volume is mostly edge, where the projectors differ. One voxel of blur hides that.
    assert distance(*(gaussian_filter(result.volume, 1) for result in (found, wanted))) < 0.05


def test_a_users_denoiser_gets_arrays_on_the_gpu(machine):
    gpus = []

    def denoiser(volume, sigma):
        gpus.append(volume.device.id)
        return volume.astype(np.float64)

    mpf.reconstruct(scans_of(24), GRID, iterations=1, denoiser=denoiser, device="cuda:1")
    assert set(gpus) == {1}


def test_binning_which_only_large_scans_reach_agrees_with_the_cpu(gpu, cpu):
    scan = scans_of(32)[0]
    found, wanted = (
        b.to_host(bin_projections(b, b.asarray(scan.projections), scan.geometry, 3, 2)[0])
        for b in (gpu, cpu)
    )
    np.testing.assert_allclose(found, wanted, atol=1e-6)
