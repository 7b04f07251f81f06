"""`mpf-gpu inspect`, on the folder of a made-up result with real scans."""

import csv
import json
import shutil

import numpy as np
import pytest
import trimesh

import mpf_gpu as mpf
from tests.inspection.block import DEFECTS
from tests.report.results import flawed

COLUMNS = "id kind x_mm y_mm z_mm volume_mm3 diameter_mm sphericity contrast to_surface_mm"
COLUMNS += " to_metal_mm confidence verdict"


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    mpf.save_result(*flawed("=1+1"), folder)
    return folder


@pytest.fixture
def out(saved, tmp_path):
    return shutil.copytree(saved, tmp_path / "out")


def rows(folder):
    with (folder / "defects.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_the_list_has_the_promised_columns_and_no_users_text(saved):
    listed = rows(saved)
    assert list(listed[0])[:13] == COLUMNS.split()
    assert sorted(row["kind"] for row in listed) == sorted(DEFECTS)
    (pore,) = (row for row in listed if row["kind"] == "pore")
    assert [float(pore[f"{a}_mm"]) for a in "xyz"] == pytest.approx([-1, -7, -5], abs=0.1)
    assert "=" not in (saved / "defects.csv").read_text()


def test_other_thresholds_change_the_list_the_record_and_the_report_and_can_be_undone(run, out):
    before = contents(out)
    assert run("inspect", out, "--min-diameter", 3).code == 0
    assert sorted(row["kind"] for row in rows(out)) == ["crack", "gap"]
    summary = json.loads((out / "result.json").read_text())["defects"]
    assert (summary["thresholds"]["min_diameter_mm"], summary["smallest_pore_mm"]) == (3, 3)
    assert "a diameter of 3 mm or more" in (out / "report.html").read_text()
    assert "confirmed" in run("inspect", out).out
    assert contents(out) == before


@pytest.mark.parametrize(("format", "suffix"), [("nrrd", "ply"), ("vgi", "stl"), ("zarr", "ply")])
def test_a_mesh_comes_from_every_format_and_goes_with_its_result(run, tmp_path, format, suffix):
    result, scans = flawed()
    scans = [mpf.Scan(0 * scan.projections, scan.geometry) for scan in scans]
    with pytest.warns(mpf.DataWarning, match="not checked against the rays"):
        mpf.save_result(result, scans, tmp_path, format=format)
    flags = ["--mesh"] if suffix == "ply" else ["--mesh-format", suffix]
    assert run("inspect", tmp_path, *flags).code == 0
    part, metal = (trimesh.load(tmp_path / f"{name}.{suffix}") for name in ("surface", "metal"))
    assert (part.is_volume, metal.is_volume) == (True, True)
    np.testing.assert_allclose(
        part.bounds, [[-15, -13, -11], [15, 13, 11]], atol=0.3 * result.grid.voxel_mm
    )
    with pytest.warns(mpf.DataWarning):
        mpf.save_result(result, scans, tmp_path, overwrite=True)
    assert not list(tmp_path.glob(f"*.{suffix}"))


def test_a_folder_of_the_first_release_is_searched_anew(run, job, tmp_path):
    out = tmp_path / "out"
    assert "Porosity" in run("fuse", job, "-o", out, "--method", "fdk").out
    fused, record = contents(out), json.loads((out / "result.json").read_text())
    del record["defects"]
    (out / "result.json").write_text(json.dumps(record))
    (out / "report.html").write_text("An earlier report")
    for name in ("defects.csv", "indications.npz", "smallest-pore.tif"):
        (out / name).unlink()
    assert "every indication is doubtful" in run("inspect", out).err
    assert run("inspect", out, job).code == 0
    assert contents(out) == fused | {"report.html": b"An earlier report"}


@pytest.mark.parametrize(
    ("damaged", "flags", "cause"),
    [
        ("result.json", [], "result.json cannot be read"),
        ("indications.npz", [], "indications.npz cannot be read"),
        ("volume.tif", [], "volume.tif is not the volume"),
        ("surface.ply", ["--mesh"], "not written by mpf-gpu"),
        ("notes.txt", ["--significance", 1], "3 or more"),
    ],
)
def test_a_fault_is_named_and_nothing_changes(run, out, damaged, flags, cause):
    (out / damaged).write_text("Something else")
    before, ended = contents(out), run("inspect", out, *flags)
    assert (ended.code, cause in ended.err, contents(out)) == (2, True, before)


def test_other_scans_and_other_folders_are_refused(run, out, job):
    assert "same scans" in run("inspect", out, job).err
    assert "holds no result.json" in run("inspect", job.parent).err
