import pytest

from mpf_gpu.backends import _cpu
from mpf_gpu.backends.cpu import CpuBackend


@pytest.fixture(scope="module", params=["portable", "avx2", "avx512"])
def cpu(request):
    """The CPU backend, once with each instruction set."""
    if request.param not in _cpu.supported_isas():
        pytest.skip(f"this processor has no {request.param}")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MPF_GPU_ISA", request.param)
        yield CpuBackend()
    CpuBackend()
