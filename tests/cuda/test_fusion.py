"""Whole runs through the CUDA backend's own code, over the stand-ins, against the CPU."""

from dataclasses import replace

import numpy as np
import pytest

import mpf_gpu as mpf
from mpf_gpu import simulate
from tests.cuda.cases import PART, POSES, TOLERANCE, distance, on_gpu, scans_of
from tests.parts import ALUMINIUM

pytestmark = pytest.mark.filterwarnings("ignore::mpf_gpu.DataWarning")


@pytest.mark.parametrize("method", ["pixel-mpf", "ray-mpf"])
def test_a_fusion_stays_on_its_gpu_and_agrees_with_the_cpu(machine, method):
    scans, grid = scans_of(40), simulate.fitting_grid(PART, 40)
    given, marks = on_gpu(scans), []

    def progress(stage, done, total):
        if stage == "Fusing" and done:
            marks.append((len(machine.downloads), len(machine.uploads)))

    found = mpf.reconstruct(given, grid, method=method, iterations=3, progress=progress)

    assert machine.gpus_used == {1}
    assert machine.current.gpu == 0
    assert (found.method, found.settings["device"]) == (method, "cuda:1")
    assert found.volume.device.id == found.pixel_weights.device.id == 1
    # Between the first iteration's end and the last's, only numbers and matrices cross the bus.
    (down, up), (last_down, last_up) = marks[0], marks[2]
    assert set(machine.downloads[down:last_down]) == {1}
    assert last_down - down <= 2 * 3
    assert max(machine.uploads[up:last_up]) <= 12
    for scan, original in zip(given, scans, strict=True):
        np.testing.assert_array_equal(scan.projections.get(), original.projections)

    wanted = mpf.reconstruct(scans, grid, method=method, iterations=3, device="cpu")
    truth = simulate.truth(PART, grid)
    errors = [simulate.score(truth, v)["error"] for v in (found.volume.get(), wanted.volume)]
    assert np.abs(found.pixel_weights.get() - wanted.pixel_weights).mean() < 0.02
    assert errors[0] < 1.15 * errors[1]
    assert distance(found.volume.get(), wanted.volume) < 0.03


@pytest.mark.parametrize("method", ["fdk", "pnp", "average", "pixel-average", "mpf"])
def test_the_other_methods_agree_with_the_cpu(machine, method):
    scans, grid = scans_of(24)[method == "pnp" :], simulate.fitting_grid(PART, 24)
    found, wanted = (
        mpf.reconstruct(scans, grid, method=method, iterations=1, device=device)
        for device in ("cuda:1", "cpu")
    )
    assert machine.gpus_used == {1}
    assert isinstance(found.volume, np.ndarray)
    assert distance(found.volume, wanted.volume) < TOLERANCE


def test_with_no_settings_it_finds_the_axis_the_poses_and_the_grid(machine):
    true = scans_of(48, ALUMINIUM)
    unknown = replace(true[0].geometry, centre_px=None, roll_deg=None)
    scans = [mpf.Scan(scan.projections, unknown) for scan in true]
    found, wanted = (mpf.reconstruct(scans, iterations=1, device=d) for d in ("cuda:1", "cpu"))
    assert machine.gpus_used == {1}
    assert found.method == wanted.method
    for ours, theirs in zip(found.geometries, wanted.geometries, strict=True):
        assert ours.centre_px == pytest.approx(theirs.centre_px, abs=0.01)
        assert ours.roll_deg == pytest.approx(theirs.roll_deg, abs=0.01)
    skin = ALUMINIUM.solids[0].skin_mm
    miss = np.linalg.norm(found.poses[1].apply(skin) - POSES[1].apply(skin), axis=1)
    assert miss.max() < 0.5 * found.grid.voxel_mm
    assert found.grid.shape == pytest.approx(wanted.grid.shape, abs=2)
    assert found.volume.sum() == pytest.approx(wanted.volume.sum(), rel=0.02)


def test_a_run_repeats_to_the_bit_in_any_order_of_threads(machine):
    volumes = []
    for machine.reverse in (False, True):
        volumes.append(mpf.reconstruct(scans_of(24), method="pixel-mpf", iterations=2).volume)
    assert machine.launches["mann_update"] == 4
    np.testing.assert_array_equal(*volumes)
