import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from mpf_gpu import DeviceError, Grid, InputError
from mpf_gpu.io.writers.folder import check_output, staged_output, work_folder
from mpf_gpu.io.writers.ome_zarr import write_zarr
from mpf_gpu.io.writers.volumes import write_nrrd, write_tiff, write_vgi

GRID = Grid((8, 32, 32), 1)


def save(out, text="new", overwrite=False, write=write_tiff, name="volume.tif", then=None):
    with staged_output(out, overwrite) as folder:
        write(folder / name, np.full(GRID.shape, len(text), np.float32), GRID)
        (folder / "result.json").write_text(text)
        if then:
            then()


def contents(folder):
    return {
        path.relative_to(folder).as_posix(): path.is_file() and path.read_bytes()
        for path in folder.rglob("*")
    }


def interrupt():
    raise KeyboardInterrupt


def test_a_new_folder_appears_only_when_it_is_whole(tmp_path):
    out, seen = tmp_path / "a" / "b", []
    save(out, then=lambda: seen.append(out.exists()))
    assert seen == [False]
    assert set(contents(tmp_path)) == {"a", "a/b", "a/b/result.json", "a/b/volume.tif"}


def test_the_current_folder_and_a_link_will_do(tmp_path, monkeypatch):
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    save(Path())
    assert set(contents(Path())) == {"result.json", "volume.tif"}
    (tmp_path / "link").symlink_to(tmp_path / "there")
    save(tmp_path / "link")
    assert (tmp_path / "there" / "result.json").exists()


def test_an_earlier_result_is_replaced_only_if_asked_and_other_files_stay(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    work_folder(tmp_path).mkdir()
    save(tmp_path, "first")
    before = contents(tmp_path)
    with pytest.raises(InputError, match="--overwrite"):
        save(tmp_path)
    assert contents(tmp_path) == before
    save(tmp_path, overwrite=True)
    after = contents(tmp_path)
    assert set(after) == set(before)
    assert (after["result.json"], after["notes.txt"]) == (b"new", b"mine")


def test_our_volume_in_the_other_format_goes_and_a_users_stays(tmp_path):
    save(tmp_path)
    (tmp_path / "confidence.tif").write_text("mine")
    save(tmp_path, overwrite=True, write=write_nrrd, name="volume.nrrd")
    assert set(contents(tmp_path)) == {"result.json", "volume.nrrd", "confidence.tif"}


def test_volumes_of_two_files_or_a_folder_are_replaced_whole(tmp_path):
    (tmp_path / "confidence.raw").write_text("mine")
    as_zarr = {"overwrite": True, "write": write_zarr, "name": "volume.ome.zarr"}
    save(tmp_path, overwrite=True, write=write_vgi, name="volume.vgi")
    save(tmp_path, **as_zarr)
    (tmp_path / "volume.ome.zarr" / "stale").touch()
    save(tmp_path, **as_zarr)
    assert "volume.ome.zarr/stale" not in contents(tmp_path)
    assert {p.name for p in tmp_path.iterdir()} == {
        "result.json",
        as_zarr["name"],
        "confidence.raw",
    }
    save(tmp_path, overwrite=True)
    assert set(contents(tmp_path)) == {"result.json", "volume.tif", "confidence.raw"}


def test_a_result_that_came_meanwhile_is_kept(tmp_path):
    with pytest.raises(InputError, match="already holds"):
        save(tmp_path / "out", then=lambda: save(tmp_path / "out", "other"))
    assert (tmp_path / "out" / "result.json").read_text() == "other"


@pytest.mark.parametrize("earlier", [False, True])
def test_an_interrupt_changes_nothing(tmp_path, earlier):
    if earlier:
        save(tmp_path / "out", "first")
    before = contents(tmp_path)
    with pytest.raises(KeyboardInterrupt):
        save(tmp_path / "out", overwrite=True, then=interrupt)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("failing", range(4))
def test_a_move_that_fails_restores_the_earlier_result(tmp_path, monkeypatch, failing):
    save(tmp_path, "first")
    before, calls, rename = contents(tmp_path), iter(range(99)), Path.rename

    def locked(source, target):
        if next(calls) == failing:
            raise PermissionError(13, "in use")
        return rename(source, target)

    monkeypatch.setattr(Path, "rename", locked)
    with pytest.raises(DeviceError, match="in use"):
        save(tmp_path, overwrite=True)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("write", [write_tiff, write_nrrd, write_vgi])
def test_a_disk_that_fills_is_a_clear_error(tmp_path, write):
    resource = pytest.importorskip("resource")
    save(tmp_path, "first")
    before, limits = contents(tmp_path), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, limits[1]))
    try:
        with pytest.raises(DeviceError, match=r"could not be written.*Make room"):
            save(tmp_path, overwrite=True, write=write)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert contents(tmp_path) == before


def test_what_a_killed_run_left_is_swept_up(tmp_path):
    code = (
        "import os, sys; from mpf_gpu.io.writers.folder import staged_output\n"
        "with staged_output(sys.argv[1], False) as f: (f / 'volume.tif').touch(); os._exit(1)"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path], check=False)
    assert [path.name[0] for path in tmp_path.iterdir()] == ["."]
    save(tmp_path)
    assert set(contents(tmp_path)) == {"result.json", "volume.tif"}


def test_a_place_that_cannot_take_the_result_is_refused_first(tmp_path):
    (tmp_path / "file").touch()
    (tmp_path / "volume.tif").mkdir()
    for out in (tmp_path / "file", tmp_path / "file" / "out"):
        with pytest.raises(InputError, match="is a file"):
            check_output(out, True)
    with pytest.raises(InputError, match="is a folder"):
        check_output(tmp_path, True)
    with pytest.raises(DeviceError, match="GB free"):
        check_output(tmp_path / "out", False, needed_bytes=10**18)


@pytest.mark.skipif(os.name != "posix" or os.geteuid() == 0, reason="anything can be written")
def test_a_read_only_folder_is_refused_first(tmp_path):
    tmp_path.chmod(0o500)
    with pytest.raises(InputError, match="cannot be written"):
        check_output(tmp_path / "out", False)
