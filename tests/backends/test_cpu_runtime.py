"""Threads, signals, forks and sizes: how the kernels run, whatever they compute."""

import mmap
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from mpf_gpu import ConeBeam, DeviceError, Grid, InputError
from mpf_gpu.backends import _cpu
from mpf_gpu.backends.cpu import CpuBackend, machine
from tests.backends.twins import noise
from tests.orbits import orbit

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")


@pytest.fixture
def environment(monkeypatch):
    for name in ("MPF_GPU_THREADS", "MPF_GPU_ISA"):
        monkeypatch.delenv(name, raising=False)
    yield monkeypatch
    monkeypatch.undo()
    CpuBackend()


def every_kernel(cpu, shape=(70, 50, 47)):
    geometry = ConeBeam(150, 570, 8, (30, 33), np.arange(67) * 5.3)
    pair, (x, d, t) = cpu.projector(geometry, Grid(shape, 0.8)), noise(0, 3, *shape)
    rays, turn = pair.forward(x), np.array([[0.8, 0.6, 0, -9], [-0.6, 0.8, 0, 20], [0, 0, 1, 0.3]])
    results = [pair.back(rays), cpu.filter_rows(rays, np.arange(41.0))]
    leaning = cpu.projector(orbit(140, (12, 13), 8, lean=40), Grid(shape, 0.8))
    results += [slanted := leaning.forward(x), leaning.back(slanted)]
    results += [cpu.filter_slices(x, np.ones((50, 25), np.float32), (50, 48))]
    results += [cpu.resample(x, turn, shape, order) for order in (1, 3)]
    results += cpu.mann_update(*noise(1, 2, 3, *shape), None, 1.0, 0.5)
    results += [cpu.cg_direction(d, x, t, 7.0)]
    cpu.cg_step(x, d, t, 0.1, rays, *noise(2, 2, *rays.shape))
    return [np.asarray(result).tobytes() for result in (*results, x, d, rays)]


def run_python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)


@pytest.mark.parametrize("shape", [(70, 50, 47), (20, 30, 31)])
def test_no_bit_depends_on_the_number_of_threads(cpu, shape):
    before, results = cpu.threads, []
    for threads in (1, 2, 7):
        _cpu.set_thread_count(threads)
        results.append(every_kernel(cpu, shape))
    _cpu.set_thread_count(before)
    assert results[0] == results[1] == results[2]


def test_several_callers_may_share_the_threads(environment):
    environment.setenv("MPF_GPU_THREADS", "3")
    cpu = CpuBackend()
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(every_kernel, [cpu] * 3)) == [every_kernel(cpu)] * 3


def test_another_thread_runs_meanwhile_and_its_interrupt_stops_the_work(environment):
    """Left alone, it would take a quarter of a minute, and reach the last voxel."""
    environment.setenv("MPF_GPU_THREADS", "2")
    geometry, grid = ConeBeam(150, 570, 64, (4, 4), np.zeros(2000)), Grid((400, 400, 400), 0.1)
    pair, volume = CpuBackend().projector(geometry, grid), np.zeros(grid.shape, np.float32)
    rays = np.ones(geometry.projections_shape, np.float32)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(0.2, signal.raise_signal, [signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        pair.back(rays, volume)
    signal.signal(signal.SIGINT, before)
    assert volume[-1, -1, -1] == 0


@on_linux
def test_a_forked_child_gets_threads_of_its_own():
    done = run_python("""
import os, psutil
os.environ["MPF_GPU_THREADS"] = "3"
from tests.backends.test_cpu_runtime import CpuBackend, every_kernel
first = every_kernel(CpuBackend())
if not os.fork():
    os._exit(int(every_kernel(CpuBackend()) != first or psutil.Process().num_threads() < 3))
assert os.wait()[1] == 0
""")
    assert done.returncode == 0, done.stderr


@on_linux
def test_offsets_pass_two_to_the_thirty_one(cpu):
    """Few pages are touched, and the others take no memory."""
    no_reserve = 0x4000
    pages = mmap.mmap(-1, 2100 << 22, flags=mmap.MAP_PRIVATE | no_reserve)
    huge = np.frombuffer(pages, np.float32).reshape(2100, 1024, 1024)
    huge[-4:, :4, :4] = corner = noise(0, 4, 4, 4)
    shift = np.column_stack([np.eye(3), [2096, 0, 0]])
    np.testing.assert_array_equal(cpu.resample(huge, shift, (4, 4, 4), 1), corner)

    geometry, grid = ConeBeam(150, 570, 2, (1024, 1024), np.zeros(2100)), Grid((4, 4, 4), 1)
    pair = cpu.projector(geometry, grid)
    huge[-1, 500:524, 500:524] = 1
    last = pair.back(huge[-1:], views=slice(-1, None))
    assert last.all()
    np.testing.assert_array_equal(pair.back(huge), last)


@on_linux
def test_threads_follow_the_affinity(environment):
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        assert CpuBackend().threads == 1
    finally:
        os.sched_setaffinity(0, cores)


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("0::/", {"cpu.max": "250000 100000"}, 2.5),
        ("0::/a/b", {"a/cpu.max": "100000 100000", "a/b/cpu.max": "max 100000"}, 1),
        ("3:cpu,cpuacct:/a", {"cpu/a/cpu.cfs_quota_us": "30", "cpu/a/cpu.cfs_period_us": "10"}, 3),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "10"}, np.inf),
        ("", {}, np.inf),
    ],
)
def test_a_containers_quota_is_read(tmp_path, membership, files, cores):
    for name, text in {"membership": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert machine.quota_cores(tmp_path / "membership", tmp_path) == cores


def test_threads_follow_the_quota(environment):
    environment.setattr(machine, "quota_cores", lambda: 0.5)
    assert CpuBackend().threads == 1


@on_linux
def test_every_instruction_set_that_the_system_lists_is_offered():
    """Otherwise the tests of a wide path would skip on the very machines that can run them."""
    flags = set(Path("/proc/cpuinfo").read_text().split())
    needs = {"avx2": {"avx2", "fma"}, "avx512": {"avx512f", "avx512dq", "avx512bw", "avx512vl"}}
    assert _cpu.supported_isas()[1:] == [isa for isa, some in needs.items() if some <= flags]


def test_the_widest_instruction_set_is_the_default_and_any_can_be_forced(environment):
    assert CpuBackend().isa == _cpu.supported_isas()[-1]
    environment.setenv("MPF_GPU_ISA", "portable")
    assert CpuBackend().isa == "portable"


@pytest.mark.parametrize(
    ("name", "value"),
    [("MPF_GPU_THREADS", "0"), ("MPF_GPU_THREADS", "all"), ("MPF_GPU_ISA", "mmx")],
)
def test_a_bad_variable_is_named(environment, name, value):
    environment.setenv(name, value)
    with pytest.raises(InputError, match=name):
        CpuBackend()


def test_a_lack_of_memory_is_a_device_error():
    with pytest.raises(DeviceError, match="out of memory"), CpuBackend().active():
        np.empty(1 << 60, np.uint8)
