"""The allocator that keeps to a budget, and what it reads of containers."""

import math
import resource
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy._core.multiarray import get_handler_name

import mpf_gpu as mpf
from mpf_gpu.backends.cpu import memory
from mpf_gpu.backends.cpu.machine import control_groups
from mpf_gpu.runtime import plan

pytestmark = pytest.mark.filterwarnings("ignore::mpf_gpu.DataWarning")

MB = 10**6

THRICE_THE_ROOM = """
import re, sys, pathlib, numpy as np
from mpf_gpu.backends.cpu import memory

budget = memory.resident_bytes() + 120 * 10**6
with memory.within_budget(budget, pathlib.Path(sys.argv[1])):
    arrays = [np.full(2 * 10**6, k, np.float32) for k in range(45)]
    for array in arrays:
        array += 1
    assert [(a.min(), a.max()) for a in arrays] == [(k + 1, k + 1) for k in range(45)]
peak = re.search(r"VmHWM:\\s+(\\d+)", pathlib.Path("/proc/self/status").read_text())[1]
print(int(peak) * 1024 / budget)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_the_peak_stays_under_the_budget(tmp_path):
    command = [sys.executable, "-c", THRICE_THE_ROOM, tmp_path]
    assert float(subprocess.run(command, capture_output=True, check=True).stdout) < 1


def test_spilled_arrays_behave_as_any_other_and_outlive_the_budget(tmp_path):
    with memory.within_budget(memory.resident_bytes() + 20 * MB, tmp_path):
        old = np.arange(MB, dtype=np.float32)
        view, address = old[::7], old.ctypes.data
        assert not np.zeros(10 * MB, np.float32).any()
        others = [np.ones(MB, np.float32) for _ in range(6)]
        assert memory.spilled_bytes() >= 44 * MB
        view += 1
        grown = np.fromiter(range(300_000), np.int64)
        grown.resize(MB, refcheck=False)
        with ThreadPoolExecutor(1) as pool:
            pool.submit(others.clear).result()
        assert not list(tmp_path.iterdir())
    assert memory.spilled_bytes() is None
    assert old.ctypes.data == address
    np.testing.assert_array_equal(old, np.arange(MB) + (np.arange(MB) % 7 == 0))
    np.testing.assert_array_equal(grown, np.pad(np.arange(300_000), (0, 700_000)))


def test_nothing_is_spilled_while_there_is_room(tmp_path):
    with memory.within_budget(memory.resident_bytes() + 500 * MB, tmp_path):
        assert sum(np.ones(5 * MB, np.float32)[0] for _ in range(40)) == 40
        assert memory.spilled_bytes() == 0


def test_a_full_scratch_disk_is_a_clear_error(tmp_path):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (MB, limits[1]))
    try:
        with (
            pytest.raises(mpf.DeviceError, match=r"could not be spilled to .*--scratch"),
            memory.within_budget(memory.resident_bytes(), tmp_path),
        ):
            np.ones(10 * MB)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_a_run_that_spills_every_large_array_keeps_its_bits(scans, tmp_path, monkeypatch):
    run = {"grid": mpf.Grid((80, 80, 80), 0.6), "iterations": 2, "device": "cpu"}
    free = mpf.reconstruct(scans, **run)
    monkeypatch.setattr(plan.Plan, "refusal", lambda self: None)
    spilled = []
    held = mpf.reconstruct(
        scans,
        **run,
        memory="1MB",
        scratch=tmp_path,
        progress=lambda *_: spilled.append(memory.spilled_bytes()),
    )
    assert spilled[-1] > 20 * free.volume.nbytes
    np.testing.assert_array_equal(held.volume, free.volume)
    np.testing.assert_array_equal(held.pixel_weights, free.pixel_weights)
    for array in (held.volume, held.pixel_weights, held.confidence, *held.previews):
        assert get_handler_name(array) == "default_allocator"


def test_a_library_call_without_memory_keeps_numpys_allocator_and_warns(scans, monkeypatch):
    monkeypatch.setattr(plan.Plan, "host_bytes", 1e15)
    allocators = set()
    result = mpf.reconstruct(
        scans, method="fdk", progress=lambda *_: allocators.add(get_handler_name())
    )
    assert allocators == {"default_allocator"}
    assert any("Give `memory`" in warning for warning in result.warnings)


def write(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{text}\n")


@pytest.mark.parametrize(
    ("membership", "files", "free"),
    [
        ("0::/", {}, math.inf),
        ("0::/", {"memory.max": "max", "memory.current": 5}, math.inf),
        (
            "0::/",
            {"memory.max": 900, "memory.current": 500, "memory.stat": "anon 9\ninactive_file 300"},
            700,
        ),
        (
            "0::/slurm/job/step",
            {
                "slurm/job/memory.max": 800,
                "slurm/job/memory.high": 600,
                "slurm/job/memory.current": 100,
                "slurm/job/step/memory.max": "max",
            },
            500,
        ),
        (
            "5:cpu:/other\n4:memory:/docker/1",
            {
                "memory/docker/1/memory.limit_in_bytes": 400,
                "memory/docker/1/memory.usage_in_bytes": 150,
                "memory/docker/1/memory.stat": "total_active_file 50",
                "memory/other/memory.limit_in_bytes": 1,
            },
            300,
        ),
    ],
)
def test_a_containers_limit_is_read(tmp_path, membership, files, free):
    write(tmp_path, files | {"membership": membership})
    folders = control_groups("memory", tmp_path / "membership", tmp_path)
    assert memory.free_in_groups(folders) == free


def test_a_containers_limit_is_heeded(scans, tmp_path, monkeypatch):
    write(tmp_path, {"memory.max": 101 * MB, "memory.current": 100 * MB})
    monkeypatch.setattr(memory, "control_groups", lambda kind: {tmp_path})
    with pytest.raises(mpf.InputError, match="this machine has"):
        mpf.reconstruct(scans, memory="1TB")
