"""Find out whether a GPU can be used, and if not, what would mend it."""

import ctypes
import functools
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec

from mpf_gpu.core import DeviceError

INSTALL = 'pip install "mpf-gpu[cuda]"'


def gpu_count() -> int:
    """How many GPUs CuPy sees, or a `DeviceError` that says why there is none."""
    # Asked first, this spares most machines the second that CuPy takes to import.
    if not has_driver():
        raise DeviceError(
            "no NVIDIA driver was found. An NVIDIA GPU needs driver 525 or later, "
            "and in Docker also --gpus all."
        )
    if missing := missing_packages():
        raise DeviceError(f"Python has no {' and no '.join(missing)}. Run: {INSTALL}")
    with _blaming("CuPy does not load", f"Keep one CuPy only, from: {INSTALL}"):
        import cupy
    with _blaming("the driver shows no GPU", "Check nvidia-smi and CUDA_VISIBLE_DEVICES."):
        if not (count := int(cupy.cuda.runtime.getDeviceCount())):
            raise RuntimeError("0 devices")
    return count


def has_driver() -> bool:
    """Whether NVIDIA's driver library loads."""
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    return True


def missing_packages() -> list[str]:
    """Those of CuPy and ASTRA that Python cannot find."""
    return [name for name in ("cupy", "astra") if find_spec(name) is None]


def driver_version() -> str:
    """The newest CUDA that the driver runs."""
    import cupy

    version = cupy.cuda.runtime.driverGetVersion()
    return f"{version // 1000}.{version % 1000 // 10}"


def usable_gpu(index: int | None) -> int:
    """The number of that GPU, or of CuPy's current one, once it has proved that it works."""
    count = gpu_count()
    if index is None:
        import cupy

        index = int(cupy.cuda.runtime.getDevice())
    if index >= count:
        gpus = ", ".join(f"cuda:{n}" for n in range(count))
        raise DeviceError(f"there is no cuda:{index}. This machine has {gpus}.")
    _try_gpu(index)
    return index


def gpu_name(index: int) -> str:
    """The model and its memory."""
    import cupy

    gpu = cupy.cuda.runtime.getDeviceProperties(index)
    return f"{gpu['name'].decode(errors='replace')}, {gpu['totalGlobalMem'] / 1e9:.0f} GB"


def gpu_identities() -> list[str]:
    """Return a name for each visible GPU that is the same in every process; `[]` with none."""
    try:
        count = gpu_count()
    except DeviceError:
        return []
    import cupy

    runtime = cupy.cuda.runtime
    uuids = [runtime.getDeviceProperties(index)["uuid"][:16].hex() for index in range(count)]
    return [f"{uuid} {runtime.deviceGetPCIBusId(index)}" for index, uuid in enumerate(uuids)]


def make_current(index: int) -> None:
    """Make a GPU this thread's own. On leaving any other, CUDA would take memory on cuda:0."""
    import cupy

    with _blaming(
        f"cuda:{index} does not answer", "See in nvidia-smi whether it is full or taken."
    ):
        cupy.cuda.runtime.setDevice(index)


@functools.cache
def _try_gpu(index: int) -> None:
    """CuPy loads its libraries at first use, so use each now and not an hour into a run."""
    import cupy

    busy = "See in nvidia-smi whether it is full or taken, and that the driver is 525 or later."
    with _blaming(f"cuda:{index} does not answer", busy), cupy.cuda.Device(index):
        values = cupy.empty(8, "float32")
        with _blaming("CuPy cannot compile a kernel", f"It needs NVRTC, from: {INSTALL}"):
            values.fill(1)
            float((values + values).sum())
        with _blaming("CuPy cannot run an FFT", f"It needs cuFFT, from: {INSTALL}"):
            cupy.fft.rfft(values)
        with _blaming("ASTRA cannot use the GPU", f"Get a build with CUDA, from: {INSTALL}"):
            import astra

            # `has_feature("cuda")` is true with no GPU too, and a projection then kills Python.
            if not astra.use_cuda():
                raise RuntimeError("astra.use_cuda() is False")


@contextmanager
def _blaming(what: str, advice: str) -> Iterator[None]:
    try:
        yield
    except DeviceError:
        raise
    except Exception as error:  # A broken install raises all kinds.
        lines = [line.strip() for line in str(error).splitlines() if line.strip("= ")]
        raise DeviceError(f"{what} ({lines[0] if lines else repr(error)}). {advice}") from error
