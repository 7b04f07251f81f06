import json
from importlib import import_module
from pathlib import Path

import pytest

import mpf_gpu as mpf
from mpf_gpu.methods.table import METHODS


def test_the_version_is_the_projects(run):
    project = (Path(__file__).parents[2] / "pyproject.toml").read_text()
    assert run("--version").out == f"mpf-gpu {mpf.__version__}\n"
    assert f'\nversion = "{mpf.__version__}"' in project


def test_the_help_names_every_method(run):
    shown = "".join(run("fuse", "--help").out.split())
    assert all(method in shown for method in METHODS)


def test_info_prints_json_alone_with_unbinned_figures(run, job):
    job.write_text(job.read_text().replace("[[scan]]", "[[scan]]\nbin = 2"))
    first, second = json.loads(run("info", job, "--json").out)
    assert first["detector_shape"] == [32, 32]
    assert first["angles_deg"] == list(range(0, 360, 9))
    for key in ("source_object_mm", "source_detector_mm", "pixel_mm"):
        assert f"{key} = {first[key]}\n" in job.read_text()
    assert (first["centre_px"], first["bin"]) == (None, 2)
    assert second["pose"]["euler_deg"] == pytest.approx([84, 12, 25])


def test_info_tells_a_job_in_words(run, job):
    shown = run("info", job).out
    assert "32 rows x 32 columns" in shown
    assert "40 views from 0 to 351 degrees, in steps of 9" in shown
    assert "84, 12, 25 degrees" in shown


def test_info_needs_only_a_scanners_metadata(run, shared):
    folder = shared / "data/scanner-files/nsi"
    (scan,) = json.loads(run("info", folder, "--json").out)
    assert scan["source_object_mm"] == pytest.approx(381.851, abs=1e-3)
    assert (scan["detector_shape"], len(scan["angles_deg"])) == ([1420, 1420], 1200)
    assert scan["missing"] in run("info", folder).out


@pytest.mark.parametrize("command", ["info", "advise"])
def test_a_missing_file_is_named_without_its_control_codes(run, command):
    refused = run(command, "[/]gone\x1b[2J.toml")
    assert (refused.code, refused.out) == (2, "")
    assert refused.err.startswith("Error: [/]gone [2J.toml")


def test_advise_prints_what_the_library_advises(run, job):
    done = run("advise", job, "--device", "cpu")
    advice = mpf.advise(mpf.load_job(job).scans[0], device="cpu")
    assert done.code == 0
    assert advice.instructions in done.out
    assert f"{advice.coverage_expected:.0%}" in done.out


def test_doctor_passes_here_and_fails_with_a_failed_check(run, monkeypatch, tmp_path):
    done = run("doctor")
    assert done.code == 0
    assert "Self-test on cpu" in done.out
    doctor = import_module("mpf_gpu.pipeline.doctor")
    failed = doctor.Check("cuda:0", "forward", float("inf"), 1e-3, "[/] out of memory")
    examination = doctor.Examination(findings=[], choice="cuda:0", checks=[failed])
    monkeypatch.setattr("mpf_gpu.cli.doctor.examine", lambda: examination)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    done = run("doctor")
    (record,) = tmp_path.glob("mpf-gpu-doctor-*.md")
    assert "cuda:0, forward: FAILED ([/] out of memory)" in record.read_text()
    assert done.code == 1
    assert "FAILED ([/] out of memory)" in done.out
