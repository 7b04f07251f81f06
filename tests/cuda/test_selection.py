"""Choosing a device, with and without a GPU."""

import pickle
import subprocess
import sys

import numpy as np
import pytest

import mpf_gpu as mpf
from mpf_gpu.backends import select_backend
from mpf_gpu.backends.cuda import probe
from mpf_gpu.backends.selection import describe_choice
from tests.cuda.cases import GRID, noise


def refusal(match):
    """ "auto" takes the CPU, and "cuda" raises, for the same reason."""
    assert select_backend("auto").name == "cpu"
    assert match in describe_choice("auto")
    with pytest.raises(mpf.DeviceError, match=match):
        select_backend("cuda")


@pytest.mark.parametrize(
    "device", ["gpu", "CUDA", "cuda:", "cuda:-1", "cuda:0,1", "cpu\n", 0, None]
)
def test_a_bad_name_is_refused(device):
    with pytest.raises(mpf.InputError, match="cuda:1"):
        select_backend(device)


def test_with_no_driver(monkeypatch):
    monkeypatch.setattr(probe, "has_driver", lambda: False)
    refusal("no NVIDIA driver")


def test_with_a_driver_but_not_the_extra(monkeypatch):
    monkeypatch.setattr(probe, "has_driver", lambda: True)
    monkeypatch.setitem(sys.modules, "astra", None)
    refusal("no astra. Run: pip install")


def test_when_the_real_cupy_finds_no_gpu(monkeypatch):
    pytest.importorskip("astra")
    if pytest.importorskip("cupy").is_available():
        pytest.skip("this machine has a GPU")
    monkeypatch.setattr(probe, "has_driver", lambda: True)
    refusal("the driver shows no GPU")


def test_when_astra_cannot_use_the_gpu(machine):
    sys.modules["astra"].use_cuda = lambda: False
    refusal("ASTRA cannot use the GPU")


def test_when_cufft_is_missing(machine):
    def rfft(values):
        raise ImportError("libcufft.so.11: cannot open shared object file")

    sys.modules["cupy"].fft.rfft = rfft
    refusal("It needs cuFFT")


def test_when_the_gpu_is_full(machine):
    machine.capacity = 0
    refusal("full or taken")
    machine.capacity = 10**9
    assert select_backend("auto").name == "cuda:0"


def test_a_gpu_that_is_not_there(machine):
    with pytest.raises(mpf.DeviceError, match=r"no cuda:2\. This machine has cuda:0, cuda:1"):
        select_backend("cuda:2")


def test_the_gpu_that_holds_the_arrays_comes_first(machine):
    held = select_backend("cuda:1").asarray(np.ones(3))
    chosen = [select_backend(name, np.ones(3), held).name for name in ("auto", "cuda", "cuda:0")]
    assert chosen == ["cuda:1", "cuda:1", "cuda:0"]
    assert describe_choice("auto") == "cuda:0 (Stand-in, 8 GB)"


@pytest.mark.parametrize("device", ["auto", "cpu", "cuda:0"])
def test_an_answer_lies_where_its_input_did(machine, device):
    values = noise(0, *GRID.shape)
    pose = mpf.Pose.from_euler_deg((10, 20, 30))
    wanted = mpf.resample(values, pose, GRID, device=device)
    found = mpf.resample(select_backend("cuda:1").asarray(values), pose, GRID, device=device)
    assert isinstance(wanted, np.ndarray)
    assert found.device.id == 1
    np.testing.assert_allclose(found.get(), wanted, atol=1e-4)


def test_a_full_gpu_is_a_clear_error(machine):
    select_backend("cuda:1")
    machine.capacity = 6 * GRID.size
    with pytest.raises(mpf.DeviceError, match=r"cuda:1 is out of memory\. Bin"):
        mpf.resample(noise(0, *GRID.shape), mpf.Pose(), GRID, device="cuda:1")


def test_the_real_errors_for_a_full_gpu_are_known_from_others(gpu):
    from cupy_backends.cuda.api import runtime

    cufft = sys.modules["cupy"].cuda.cufft
    for error in (runtime.CUDARuntimeError(2), cufft.CuFFTError(2)):
        with pytest.raises(mpf.DeviceError, match="out of memory"), gpu.active():
            raise error
    with pytest.raises(runtime.CUDARuntimeError), gpu.active():
        raise runtime.CUDARuntimeError(700)


def test_a_large_array_of_any_layout_goes_up_in_pieces(machine, gpu, monkeypatch):
    monkeypatch.setattr("mpf_gpu.backends.cuda.transfers._CHUNK_ELEMENTS", 100)
    values = np.arange(7 * 5 * 9, dtype=">u2").reshape(9, 5, 7).T[::-1]
    found = gpu.asarray(values)
    assert max(machine.uploads) <= 100
    assert (found.dtype, found.flags.c_contiguous) == (np.float32, True)
    np.testing.assert_array_equal(found.get(), values)


def test_a_backend_can_be_sent_to_another_process(gpu):
    assert pickle.loads(pickle.dumps(gpu)).name == "cuda:1"


def test_the_cpu_needs_neither_cupy_nor_astra():
    script = (
        "import sys, mpf_gpu.backends as b; b.select_backend('cpu');"
        "sys.exit('cupy' in sys.modules or 'astra' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
