import platform
import shutil

import pytest

from mpf_gpu.backends import select_backend


@pytest.fixture(scope="session")
def kernel_cache(request, tmp_path_factory):
    """Where kernels compiled for the host are kept, from run to run if pytest has a cache."""
    pytest.importorskip("cupy")
    pytest.importorskip("astra")
    if (platform.system(), platform.machine()) != ("Linux", "x86_64") or not shutil.which("g++"):
        pytest.skip("CUDA kernels run on the host only with g++ on x86-64 Linux")
    cache = getattr(request.config, "cache", None)
    return cache.mkdir("host-kernels") if cache else tmp_path_factory.mktemp("host-kernels")


@pytest.fixture
def machine(kernel_cache):
    """An imagined server with two GPUs. While it stands, device="cuda" works."""
    from tests.cuda.standins import installed
    from tests.cuda.standins.machine import Machine

    with installed(Machine(kernel_cache)) as server:
        yield server


@pytest.fixture
def gpu(machine):
    """The CUDA backend over the stand-ins, active on the second GPU."""
    backend = select_backend("cuda:1")
    with backend.active():
        yield backend


@pytest.fixture(params=["first to last", "last to first"])
def either_order(request, machine, gpu):
    """`gpu`, with its threads in each order. A missing barrier shows in one of them."""
    machine.reverse = request.param == "last to first"
    return gpu


@pytest.fixture
def cpu():
    return select_backend("cpu")
