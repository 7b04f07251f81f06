"""The main job on the reference parts, and on a real scan."""

from dataclasses import replace
from pathlib import Path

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


def documented(row, case):
    """The error and the pores' contrast in the reference parts' table of docs/method.md."""
    page = (Path(__file__).parents[2] / "docs/method.md").read_text()
    table = page[page.index("| disks | connector | casting |") :]
    line = next(line for line in table.splitlines() if line.startswith(f"| {row} |"))
    return map(float, line.split("|")[2 + reference.PARTS.index(case.name)].split("/"))


def test_pixel_mpf_is_the_best_of_the_papers_methods(case):
    ours = figures(case, "posed.toml", "pixel-mpf")
    for method in ("fdk", "pixel-average", "mpf"):
        assert ours["error"] < figures(case, "posed.toml", method)["error"]


def test_with_no_poses_ray_mpf_is_as_clean_as_the_manual_says(case):
    error, pores = documented("`ray-mpf`", case)
    found = figures(case, "job.toml", "ray-mpf")
    assert found["error"] <= 1.1 * min(error, figures(case, "posed.toml", "ray-mpf")["error"])
    assert found["pores"] >= pores - 0.05
    assert found["metal"] >= 0.98


def test_the_real_scan_has_its_beads_and_less_noise_than_its_fdk(shared):
    job = mpf.load_job(shared / "data" / "lab-cylinder" / "job.toml", binning=4)
    scan, grid = job.scans[0], mpf.Grid((70, 80, 80), 1.0)
    geometry = replace(scan.geometry, angles_deg=scan.geometry.angles_deg[::2])
    scan = replace(scan, projections=scan.projections[::2], geometry=geometry)
    result, plain = mpf.reconstruct(scan, grid, method="ray-mpf"), mpf.fdk(scan, grid)
    for bead in ((-6.4, 7.2, -12.3), (-1.5, -7.0, -25.7)):
        x, y, z = np.round((bead - grid.origin_mm) / grid.voxel_mm).astype(int)
        assert result.volume[z - 1 : z + 2, y - 1 : y + 2, x - 1 : x + 2].max() > 0.12
    assert 2 <= len(result.settings["metal_levels"]) < 5
    # The upper infill does not change along z, so its mean is the pattern and the rest is noise.
    ours, theirs = (volume[38:46, 26:54, 26:54] for volume in (result.volume, plain))
    assert ours.std(axis=0).mean() < theirs.std(axis=0).mean()
    assert ours.mean(axis=0).std() > 0.9 * theirs.mean(axis=0).std()
