import re
import shutil
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import mpf_gpu as mpf
from mpf_gpu import simulate as sim
from mpf_gpu.backends import select_backend
from mpf_gpu.backends.cpu import memory
from mpf_gpu.core import resources
from mpf_gpu.core.grid import coarsen
from mpf_gpu.core.messages import collect_messages
from mpf_gpu.core.options import Options
from mpf_gpu.core.resources import Resources
from mpf_gpu.io import JobInfo, describe
from mpf_gpu.methods.layout import lay_out
from mpf_gpu.pipeline.planning import extent_on_disk, plan_job
from mpf_gpu.runtime.sizes import extent_in_memory, sizes_of
from tests.parts import PARTS


@pytest.mark.parametrize(
    ("text", "count"),
    [("800MB", 8e8), (" 1.5 gb ", 1.5e9), ("8G", 8e9), ("2GiB", 2**31), (123456789, 123456789)],
)
def test_sizes_are_decimal_unless_they_say_otherwise(text, count):
    assert Resources(text).memory == count


@pytest.mark.parametrize("bad", ["800", "lots", "-1GB", "0MB", "", 0, True, np.inf, np.nan, [1]])
def test_a_size_that_is_none_is_refused(bad):
    with pytest.raises(mpf.InputError, match="800MB"):
        Resources(bad)


def test_folders_are_checked_at_once(tmp_path):
    (tmp_path / "file").touch()
    for bad in ({"scratch": tmp_path / "gone"}, {"checkpoints": tmp_path / "file" / "below"}):
        with pytest.raises(mpf.InputError, match=f"{next(iter(bad))} folder"):
            Resources(**bad)


def test_spilling_shuns_a_folder_that_is_itself_memory(tmp_path, monkeypatch):
    out, disk = tmp_path / "out", tmp_path / "disk"
    out.mkdir(), disk.mkdir()
    mounts = [SimpleNamespace(mountpoint="/", fstype="ext4")]
    monkeypatch.setattr(resources.psutil, "disk_partitions", lambda all: mounts)
    monkeypatch.setattr("tempfile.tempdir", str(disk))
    assert Resources(checkpoints=out / "new").spill_folder() == out
    mounts.append(SimpleNamespace(mountpoint=str(out), fstype="tmpfs"))
    assert Resources(checkpoints=out / "new").spill_folder() == disk
    assert Resources(scratch=out).spill_folder() == out


@pytest.mark.parametrize(("name", "scale"), [("housing", 1), ("shell", 0.7)])
def test_a_glance_finds_the_size_of_the_work(name, scale):
    geometry = sim.fitting_geometry(PARTS[name], 96, views=90)
    scan = sim.simulate_scan(PARTS[name].scaled(scale), geometry, fine=1)
    layout = lay_out(select_backend("cpu"), [scan], [mpf.Pose()], None)
    sizes = sizes_of([geometry], None, [extent_in_memory(scan)])
    assert sizes.scan_grids[0] == pytest.approx(4 * layout.scan_grids[0].grid.size, rel=0.3)
    assert sizes.scan_grids[0] < 0.6 * sizes_of([geometry], None).scan_grids[0]


def test_with_no_images_the_part_is_taken_to_fill_the_field(job, scans):
    info = describe(job).scans[0]
    assert extent_on_disk(info).sides_mm == pytest.approx(extent_in_memory(scans[0]).sides_mm)
    assert extent_on_disk(replace(info, missing="They are elsewhere.")) is None
    assert extent_in_memory(replace(scans[0], projections=0 * scans[0].projections)) is None


@pytest.fixture
def allowed(monkeypatch):
    """A budget of 1 GB, whatever this process holds and this machine has free."""
    monkeypatch.setattr(memory, "resident_bytes", lambda: 10**8)
    monkeypatch.setattr(memory, "free_bytes", lambda: 10**10)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=10**12))
    return Options(resources=Resources("1GB"))


def test_what_cannot_fit_is_refused_with_a_grid_that_would(job, allowed):
    info, fine = describe(job), mpf.Grid((3000, 3000, 3000), 0.02)

    def refusal(grid):
        return plan_job(replace(info, grid=grid), allowed, None).refusal()

    advice = re.search(r"--bin 1 with a grid of shape \[(\d+),.*voxel_mm (\S+)", refusal(fine))
    grid = mpf.Grid([int(advice[1])] * 3, float(advice[2]))
    assert refusal(grid) is None
    assert refusal(coarsen(fine, round(grid.voxel_mm / fine.voxel_mm) - 1)) is not None


def test_a_scan_that_cannot_fit_is_refused_with_the_bin_that_would(job, allowed):
    geometry = mpf.ConeBeam(100, 400, 0.1, (4000, 4000), np.arange(3000) * 0.12)
    huge = replace(describe(job).scans[0], geometry=geometry, missing="They are elsewhere.")

    def refusal(binning):
        info = JobInfo((replace(huge, binning=binning),))
        return plan_job(info, allowed, None).refusal()

    binning = int(re.search(r"--bin (\d+) would fit", refusal(1))[1])
    assert refusal(binning) is None
    assert refusal(binning - 1) is not None


def test_a_disk_too_small_for_the_checkpoints_is_refused_at_once(scans, tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=200_000))
    with pytest.raises(mpf.InputError, match=r"on the disk of .*--bin \d+ would fit"):
        mpf.reconstruct(scans, checkpoints=tmp_path, progress=pytest.fail)


def test_the_plan_is_made_again_once_the_real_sizes_are_known(job, allowed):
    plan = plan_job(describe(job), allowed, None)
    with collect_messages(muted=True) as messages:
        plan.revised(plan.sizes)
        assert not messages.notes
        assert plan.revised(replace(plan.sizes, common=1e7)).host_bytes > plan.host_bytes
        assert "larger than its first views showed" in messages.notes[0]
    with pytest.raises(mpf.InputError, match="larger than its first views showed"):
        plan.revised(replace(plan.sizes, scan_grids=(2e9, 2e9)))
