"""Strict stand-ins for a server with GPUs, under which the CUDA backend's own code runs."""

import importlib
import pkgutil
import sys
from contextlib import contextmanager

import pytest

from mpf_gpu.backends import cuda
from mpf_gpu.backends.cuda import launch, probe, projector
from tests.cuda.standins.array import DeviceArray
from tests.cuda.standins.astra_model import AstraModel
from tests.cuda.standins.cupy_model import cupy_over


@contextmanager
def installed(machine):
    """Put the stand-ins where the backend looks for CuPy, ASTRA and the driver."""
    names = [found.name for found in pkgutil.iter_modules(cuda.__path__, f"{cuda.__name__}.")]
    modules = [importlib.import_module(name) for name in names]
    (cupy, cupyx), astra = cupy_over(machine), AstraModel(machine)
    with pytest.MonkeyPatch.context() as patch:
        for name, standin in {"cupy": cupy, "cupyx": cupyx, "astra": astra}.items():
            patch.setitem(sys.modules, name, standin)
            for module in modules:
                if hasattr(module, name):
                    patch.setattr(module, name, standin)
        patch.setattr(probe, "has_driver", lambda: True)
        patch.setattr(DeviceArray, "machine", machine)
        patch.setattr(DeviceArray, "xp", cupy)
        _forget_gpus()
        try:
            yield machine
        finally:
            _forget_gpus()
    assert not astra.links, "a link that is left keeps its array on the GPU for ever"


def _forget_gpus():
    for cached in (launch.compiled, launch._function, probe._try_gpu, projector._projector):
        cached.cache_clear()
