"""What a run says of itself: warnings, notes, and a confidence that its rays support."""

from dataclasses import replace

import numpy as np
import pytest
import tifffile

import mpf_gpu as mpf
from mpf_gpu import simulate as sim
from mpf_gpu.backends.cuda import probe
from mpf_gpu.core.grid import axes_mm
from tests import parts
from tests.jobs import write_job
from tests.scenes import scene, straight

BAR = sim.Part((sim.box("pmma", (0, 0, 0), (8, 7, 20)),))


def test_the_readers_messages_reach_the_result_and_change_no_fingerprint(tmp_path):
    path = write_job(tmp_path)
    flat = tifffile.imread(tmp_path / "pose1/flat.tif")
    tifffile.imwrite(tmp_path / "pose1/view_180deg.tif", flat)
    tifffile.imwrite(tmp_path / "pose0/flat.tif", flat // 2)
    with pytest.warns(mpf.DataWarning):
        job = mpf.load_job(path)
    run = {"method": "fdk", "checkpoints": tmp_path / "state"}
    result = mpf.reconstruct(job.scans, **run)
    assert "times the flat" in result.warnings[0]
    assert "view_180deg.tif" in result.warnings[1]
    bare = mpf.reconstruct([replace(scan, warnings=()) for scan in job.scans], **run)
    assert bare.settings["fingerprint"] == result.settings["fingerprint"]


def test_routine_choices_are_notes_and_raise_no_python_warning(monkeypatch, recwarn):
    monkeypatch.setattr(probe, "has_driver", lambda: False)
    scans, grid, _ = scene(parts.NO_METAL, 32)
    result = mpf.reconstruct(scans, grid, method="ray-mpf", iterations=2, tolerance=1e-6)
    assert (result.warnings, list(recwarn)) == ([], [])
    for words in ("no NVIDIA driver", "No metal", "limit of 2 iterations"):
        assert sum(words in note for note in result.notes) == 1
    assert result.settings["tau_metal"] > 2 * result.settings["host_level"]
    notes = mpf.reconstruct(scans, grid, method="mpf", tolerance=0.5, device="cpu").notes
    assert notes == []


@pytest.mark.filterwarnings("ignore:.*truncated")
@pytest.mark.parametrize("cause", ["a short detector", "rays of no weight"])
def test_material_that_no_ray_crossed_has_no_confidence(cause):
    geometry, grid = straight(BAR, 40), sim.fitting_grid(BAR, 40)
    scan = sim.simulate_scan(BAR, geometry)
    if cause == "a short detector":
        short = replace(geometry, detector_shape=(14, 40), centre_px=(6.5, 19.5))
        with pytest.warns(mpf.DataWarning, match="truncated"):
            result = mpf.reconstruct(mpf.Scan(scan.projections[:, 13:27], short), grid)
    else:
        weights = np.zeros_like(scan.projections)
        weights[:, 13:27] = 5
        result = mpf.reconstruct(replace(scan, weights=weights), grid)
    # The 14 rows reach 7 voxels up and down at the axis, and under 10 at the grid's far side.
    height = np.abs(axes_mm(grid)[0]) / grid.voxel_mm
    assert result.confidence[height > 12].max() < 0.01
    assert result.confidence[height < 3, 12:28, 12:28].min() > 0.95


@pytest.mark.parametrize("detector", [(14, 40), (40, 10)], ids=["along the axis", "sideways"])
def test_truncation_is_named_by_any_method_unless_another_scan_sees_it_all(detector):
    geometry = straight(BAR, 40)
    whole = sim.simulate_scan(BAR, geometry, mpf.Pose())
    small = replace(geometry, detector_shape=detector, centre_px=(np.array(detector) - 1) / 2)
    cut = sim.simulate_scan(BAR, small, mpf.Pose())
    with pytest.warns(mpf.DataWarning, match="truncated"):
        mpf.reconstruct(cut, method="fdk")
    assert not mpf.reconstruct([whole, cut], method="fdk").warnings
