"""The plan, `--memory`, `--resume` and `--scheduler`."""

import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

from mpf_gpu.cli import fuse

FLAGS = ("--method", "mpf", "--device", "cpu", "--iterations", 3)


def test_info_and_fuse_show_a_plan_before_the_images_are_read(run, job):
    shown = run("info", job, "--bin", 2, "--memory", "12GB").out
    assert all(row in shown for row in ("Host memory", "Device memory", "Disk", "Time"))
    refused = run("fuse", job, "-o", "out", "--memory", "20MB")
    assert refused.code == 2
    assert "Host memory" in refused.out
    assert "Reading" not in refused.out
    assert "--memory allows 20 MB" in refused.err
    assert "--memory allows 20 MB" in run("info", job, "--memory", "20MB").out
    assert not Path("out").exists()


def test_resume_finishes_a_run_that_died_while_or_after_it_wrote_its_result(run, job, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(fuse, "clear", lambda folder: None)
        assert run("fuse", job, "-o", "out", "--resume", *FLAGS).code == 0
    volume = Path("out/volume.tif").read_bytes()
    Path("out/result.json").unlink()
    assert "--overwrite" in run("fuse", job, "-o", "out", *FLAGS).err
    other = run("fuse", job, "-o", "out", "--resume", *FLAGS, "--bin", 2)
    assert (other.code, "scan 1's projections" in other.err) == (2, True)
    assert run("fuse", job, "-o", "out", "--resume", *FLAGS).code == 0
    assert Path("out/volume.tif").read_bytes() == volume
    assert not list(Path("out").glob(".*"))
    again = run("fuse", job, "-o", "out", "--resume", *FLAGS)
    assert (again.code, "already holds the result" in again.out) == (0, True)
    other = run("fuse", job, "-o", "out", "--resume", *FLAGS, "--bin", 2)
    assert (other.code, "--overwrite" in other.err) == (2, True)


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGTERM])
def test_a_killed_process_resumes_to_the_same_bits(run, job, stop):
    flags = ("--method", "mpf", "--device", "cpu", "--iterations", "25")
    command = [sys.executable, "-m", "mpf_gpu", "fuse", job, "-o", "out", *flags]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        while not Path("out/.mpf-gpu/checkpoint-1.npz").exists() and process.poll() is None:
            time.sleep(0.005)
        process.send_signal(stop)
        said = process.stdout.read()
    assert process.returncode == (-9 if stop == signal.SIGKILL else 143)
    assert stop == signal.SIGKILL or "--resume" in said
    assert run("fuse", job, "-o", "out", "--resume", *flags).code == 0
    assert run("fuse", job, "-o", "whole", *flags).code == 0
    assert Path("out/volume.tif").read_bytes() == Path("whole/volume.tif").read_bytes()


def test_a_scheduler_gives_the_same_volume_and_one_that_is_not_there_is_named(
    run, job, monkeypatch
):
    distributed = pytest.importorskip("distributed")
    from tests.runtime.test_cluster import LOOPBACK

    options = LOOPBACK | {"processes": False, "protocol": "tcp"}
    with distributed.LocalCluster(n_workers=1, **options) as servers:
        done = run("fuse", job, "-o", "spread", "--scheduler", servers.scheduler_address, *FLAGS)
    assert (done.code, "Workers" in done.out) == (0, True)
    assert run("fuse", job, "-o", "local", *FLAGS).code == 0
    assert Path("spread/volume.tif").read_bytes() == Path("local/volume.tif").read_bytes()
    monkeypatch.setattr("mpf_gpu.runtime.clients._CONNECT_S", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        refused = run("fuse", job, "-o", "out", "--scheduler", address)
    assert (refused.code, address in refused.err) == (2, True)
