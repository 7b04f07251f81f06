"""The main job on the reference parts, and on a real scan."""

from dataclasses import replace

import numpy as np
import pytest

import mpf_gpu as mpf
from benchmarks import reference

pytestmark = pytest.mark.filterwarnings("ignore:.*poorly covered")


@pytest.fixture(scope="module", params=reference.PARTS)
def case(request, tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MPF_GPU_CASES", str(tmp_path_factory.mktemp("cases")))
        return reference.case(request.param)


def figures(case, name, method):
    job = mpf.load_job(case / name)
    return reference.score(case, mpf.reconstruct(job.scans, job.grid, method=method).volume)


def test_pixel_mpf_is_the_best_of_the_papers_methods(case):
    error, pores = {"disks": (12.5, 0.8), "connector": (33, 0.8), "casting": (6.5, 0.55)}[case.name]
    ours = figures(case, "posed.toml", "pixel-mpf")
    assert ours["error"] <= error
    assert ours["pores"] >= pores
    for method in ("fdk", "pixel-average", "mpf"):
        assert ours["error"] < figures(case, "posed.toml", method)["error"]


def test_with_no_poses_the_default_is_clean(case):
    error, pores = {"disks": (2.5, 0.85), "connector": (3, 0.7), "casting": (3.2, 0.6)}[case.name]
    found = figures(case, "job.toml", "auto")
    assert found["error"] <= min(error, 1.1 * figures(case, "posed.toml", "auto")["error"])
    assert found["pores"] >= pores
    assert found["metal"] >= 0.95


def test_the_real_scan_has_its_beads_and_less_noise_than_its_fdk(shared):
    job = mpf.load_job(shared / "data" / "lab-cylinder" / "job.toml", binning=4)
    scan, grid = job.scans[0], mpf.Grid((70, 80, 80), 1.0)
    geometry = replace(scan.geometry, angles_deg=scan.geometry.angles_deg[::2])
    scan = replace(scan, projections=scan.projections[::2], geometry=geometry)
    result, plain = mpf.reconstruct(scan, grid), mpf.fdk(scan, grid)
    for bead in ((-6.4, 7.2, -12.3), (-1.5, -7.0, -25.7)):
        x, y, z = np.round((bead - grid.origin_mm) / grid.voxel_mm).astype(int)
        assert result.volume[z - 1 : z + 2, y - 1 : y + 2, x - 1 : x + 2].max() > 0.12
    assert len(result.settings["metal_levels"]) < 5
    # The upper infill does not change along z, so its mean is the pattern and the rest is noise.
    ours, theirs = (volume[38:46, 26:54, 26:54] for volume in (result.volume, plain))
    assert ours.std(axis=0).mean() < theirs.std(axis=0).mean()
    assert ours.mean(axis=0).std() > 0.9 * theirs.mean(axis=0).std()
