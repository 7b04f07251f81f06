import json
import os
import pty
import signal
import subprocess
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import tifffile

import mpf_gpu as mpf
from mpf_gpu import simulate as sim
from mpf_gpu.cli import demo, fuse
from mpf_gpu.simulate.demo import FLANGE, demo_scans
from tests.jobs import EULER_DEG

QUICK = ("--method", "fdk", "--device", "cpu")


def record(out="out"):
    return json.loads(Path(out, "result.json").read_text())


def test_fuse_writes_what_the_library_gives(run, job):
    flags = ("--method", "pixel-mpf", "--device", "cpu", "--iterations", 2)
    done = run("fuse", job, "-o", "[red]out", *flags)
    assert done.code == 0
    assert "[red]out/report.html" in done.out
    result = mpf.reconstruct(
        mpf.load_job(job).scans, method="pixel-mpf", device="cpu", iterations=2
    )
    np.testing.assert_array_equal(tifffile.imread("[red]out/volume.tif"), result.volume)
    written = record("[red]out")
    assert mpf.Grid(**written["grid"]) == result.grid
    assert len(written["history"]) == 2
    assert written["scans"][1]["euler_deg"] == pytest.approx(EULER_DEG)


def test_a_binned_run_writes_nrrd_and_speaks_of_unbinned_pixels(run, job):
    sitk = pytest.importorskip("SimpleITK")
    job.write_text(job.read_text().replace("[[scan]]", "[[scan]]\ncentre_px = [15.25, 15.75]"))
    assert run("fuse", job, "-o", "out", "--bin", 2, "--format", "nrrd", *QUICK).code == 0
    image, written = sitk.ReadImage("out/volume.nrrd"), record()
    assert image.GetOrigin() == pytest.approx(mpf.Grid(**written["grid"]).origin_mm)
    assert written["scans"][0]["bin"] == 2
    assert written["scans"][0]["centre_px"] == pytest.approx([15.25, 15.75])
    assert not Path("out/volume.tif").exists()


def test_an_earlier_result_is_replaced_only_when_asked(run, job):
    assert run("fuse", job, "-o", "out", *QUICK).code == 0
    first = record()
    for command in (("fuse", "no such job"), ("demo",)):
        refused = run(*command, "-o", "out")
        assert refused.code == 2
        assert "--overwrite" in refused.err
    assert record() == first
    assert run("fuse", job, "-o", "out", "--overwrite", "--bin", 2, *QUICK).code == 0
    assert record()["grid"] != first["grid"]


@pytest.mark.parametrize(
    ("old", "new", "flags", "cause"),
    [
        ("pixel_mm", "pixel_m", (), "pixel_mm"),
        ("[[scan]]", "[[scan]", (), "[bold]part :smile: ["),
        ("pose1/flat.tif", "pose1/[/]gone.tif", (), "[/]gone.tif"),
        ("source_object_mm = ", "source_object_mm = 9", (), "source_detector_mm"),
        ("", "", ("--method", "pixelmpf"), "pixel-mpf"),
        ("", "", ("--method", "pnp"), "one scan"),
        ("", "", ("--iterations", 0), "iterations"),
        ("", "", ("--bin", 0), "bin"),
        ("", "", ("--device", "gpu"), "cuda"),
        ("", "", ("--device", "cuda:99"), "cuda:99"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(run, job, old, new, flags, cause):
    job.write_text(job.read_text().replace(old, new))
    refused = run("fuse", job, "-o", "out", *flags)
    assert refused.code == 2
    (line,) = refused.err.splitlines()
    assert cause in line
    assert list(Path().iterdir()) == [Path(job.parent.name)]


def test_what_the_reader_says_reaches_the_terminal_the_record_and_the_report(run, job):
    folder = job.parent / "pose0"
    flat = tifffile.imread(folder / "flat.tif")
    flat[10, 12] = 0
    tifffile.imwrite(folder / "flat.tif", flat)
    tifffile.imwrite(folder / "view_180deg.tif", flat)
    done = run("fuse", job, "-o", "out", *QUICK)
    assert done.code == 0
    (warning,), (note,) = record()["warnings"], record()["notes"]
    assert "view_180deg.tif" in warning
    assert "1 bad pixel" in note
    assert done.err.splitlines() == [f"Warning: {warning}"]
    assert [line for line in done.out.splitlines() if "Note" in line] == [f"Note: {note}"]
    page = Path("out/report.html").read_text()
    assert all(text in page for text in ("Read this before", "view_180deg.tif", "1 bad pixel"))


def test_running_out_of_memory_is_a_message(run, job, monkeypatch):
    monkeypatch.setattr(fuse, "run", lambda *_, **__: np.empty(2**60, np.uint8))
    refused = run("fuse", job, "-o", "out")
    assert refused.code == 2
    assert "--bin" in refused.err


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_terminal_shows_bars_and_a_signal_ends_the_run_cleanly(job, tmp_path, stop):
    ours, theirs = pty.openpty()
    flags = ("--method", "mpf", "--iterations", "9999")
    process = subprocess.Popen(
        [sys.executable, "-m", "mpf_gpu", "fuse", job, "-o", tmp_path / "out", *flags],
        stdout=theirs,
        stderr=theirs,
        env={"TERM": "xterm", "COLUMNS": "100", "LANG": "C.UTF-8"},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    os.close(theirs)
    screen, stopped = b"", False
    with suppress(OSError):  # Linux ends a terminal's output with an error.
        while text := os.read(ours, 4096):
            screen += text
            if b"/9999" in screen and not stopped:
                process.send_signal(stop)
                stopped = True
    os.close(ours)
    assert process.wait() == 128 + stop
    assert "━".encode() in screen
    assert b"\x1b[2KDevice:" in screen  # The bars are wiped before a line is printed.
    assert b"Traceback" not in screen
    assert not list((tmp_path / "out").glob("[!.]*"))


def test_the_demo_clears_the_streaks_and_may_be_run_again(run, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(demo, "demo_scans", partial(demo_scans, 64))
        assert run("demo", *QUICK).code == 0
    plain = tifffile.imread("demo-out/volume.tif"), record("demo-out")
    done = run("demo")
    assert done.code == 0
    assert all("poorly covered" in line for line in done.err.splitlines())
    fused = tifffile.imread("demo-out/volume.tif"), record("demo-out")
    before, after = (
        sim.score(sim.truth(FLANGE, mpf.Grid(**written["grid"])), volume)
        for volume, written in (plain, fused)
    )
    assert after["error"] < before["error"] / 5
    assert after["pores"] > 0.7
    assert fused[1]["scans"][1]["verdict"]["status"] == "found"
    assert tifffile.imread("demo-out/confidence.tif").shape == fused[0].shape
