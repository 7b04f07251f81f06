"""`cupy` and `cupyx`: the installed ones' names and signatures, over NumPy, SciPy and g++."""

import re
from contextlib import contextmanager
from types import SimpleNamespace

import cupy
import cupyx.scipy.fft
import cupyx.scipy.ndimage
import numpy as np
import scipy.fft
import scipy.ndimage

from tests.cuda.standins.array import DeviceArray, compute, elementwise, unwrap, upload, wrap
from tests.cuda.standins.host import host_kernels
from tests.cuda.standins.signatures import like, signature_of
from tests.cuda.standins.streams import Stream

# These call cuBLAS, cuSOLVER or cuRAND, which the extra does not install.
_NEED_LIBRARIES = {
    *("linalg", "random", "matmul", "dot", "vdot", "inner", "tensordot", "einsum", "kron"),
    *("cov", "corrcoef", "polyfit", "roots", "poly"),
}
_FROM_NOTHING = {
    *("arange", "empty", "eye", "fftfreq", "full", "hanning", "identity", "indices", "linspace"),
    *("ones", "rfftfreq", "zeros", "generate_binary_structure", "next_fast_len", "result_type"),
}
# The arguments that CuPy moves to the GPU itself.
_MAY_BE_ON_HOST = {
    *(("percentile", "q"), ("quantile", "q"), ("histogram", "bins"), ("take", "indices")),
    *(("label", "structure"), ("affine_transform", "offset"), ("shift", "shift")),
    *((f"{kind}_filter", "footprint") for kind in ("median", "minimum", "maximum")),
}
# The size of their answer, or a check of their input, makes the host wait.
_WAIT = {"nonzero", "flatnonzero", "argwhere", "unique", "bincount", "histogram", "label"}
_GIVE_ARRAYS = {"count_nonzero", "array_equal", "allclose"}


class Library:
    """Each function of the module `real`, computed by its namesake in `model`."""

    def __init__(self, real, model, **own):
        self._real, self._model = real, model
        for name, value in own.items():
            assert hasattr(real, name), f"{real.__name__} has no {name}"
            setattr(self, name, value)

    def __getattr__(self, name):
        if name in _NEED_LIBRARIES:
            raise ImportError(f"cupy.{name} needs a library that the cuda extra does not install")
        real = getattr(self._real, name)
        if isinstance(real, cupy.ufunc):
            found = _Ufunc(real, getattr(self._model, name))
        elif name.startswith("__") or isinstance(real, type) or not callable(real):
            found = real
        else:
            found = _function(name, real, getattr(self._model, name))
        setattr(self, name, found)
        return found


class _Ufunc:
    def __init__(self, real, model):
        self.real, self.model = real, model

    def __call__(self, *args, **kwargs):
        if unknown := set(kwargs) - {"out", "dtype", "casting"}:
            raise TypeError(f"Wrong arguments {unknown}")
        if stream := DeviceArray.machine.current.stream:
            return stream.enqueue(lambda: elementwise(self.model, args, {"out": kwargs["out"]}))
        result = elementwise(self.model, args, kwargs)
        return DeviceArray.machine.observe(self.real, args, kwargs, result)

    def __getattr__(self, method):
        supported = {"reduce": "add multiply", "accumulate": "add multiply", "reduceat": "add"}
        if self.model.__name__ not in supported.get(method, "").split() and method != "outer":
            raise NotImplementedError(f"{self.model.__name__}.{method} is not for a GPU")
        return lambda *args, **kwargs: compute(getattr(self.model, method), args, kwargs)


def _function(name, real, model):
    def call(*args, **kwargs):
        if stream := DeviceArray.machine.current.stream:
            assert name == "copyto"
            return stream.enqueue(lambda: run(*args, **kwargs))
        return DeviceArray.machine.observe(real, args, kwargs, run(*args, **kwargs))

    def run(*args, **kwargs):
        bound = signature_of(real).bind(*args, **kwargs)
        first = next(iter(bound.arguments.values()), None)
        arrays = first if isinstance(first, tuple | list) else [first]
        if name not in _FROM_NOTHING and not all(isinstance(a, DeviceArray) for a in arrays):
            raise TypeError(f"{name} wants an array on the GPU, not {type(first)}")
        for key, value in bound.arguments.items():
            if (name, key) in _MAY_BE_ON_HOST and isinstance(value, np.ndarray):
                bound.arguments[key] = upload(value)
            elif key in ("weights", "matrix", "coordinates") and isinstance(value, list | tuple):
                raise TypeError(f"{name} wants {key} on the GPU")
        if name in _WAIT or (name == "where" and len(args) == 1):
            DeviceArray.machine.downloads.append(1)
        # By position, SciPy's and CuPy's arguments agree only as far as both were given that way.
        values = dict(bound.arguments)
        args = bound.args[: len(args)]
        result = compute(model, args, {key: values.get(key, kwargs[key]) for key in kwargs})
        if name in ("empty", "empty_like"):
            result._values[...] = np.nan if result.dtype.kind in "fc" else 113
        if values.get("overwrite_x") and not np.may_share_memory(result._values, first._values):
            first._values[...] = np.nan
        return wrap(np.asarray(result)) if name in _GIVE_ARRAYS and np.isscalar(result) else result

    return call


@like(cupy.asarray)
def _asarray(a, dtype=None, order=None):
    if isinstance(a, list | tuple) and a and all(isinstance(item, DeviceArray) for item in a):
        return compute(np.array, (a, dtype))
    if not isinstance(a, DeviceArray):
        return upload(np.asarray(a, dtype, order))
    if a._gpu != a.machine.current.gpu:
        return wrap(np.array(a._values, dtype, order=order))
    result = compute(np.asarray, (a, dtype, order))
    return a.machine.observe(cupy.asarray, (a, dtype, order), None, result)


def _runtime(machine):
    real = cupy.cuda.runtime
    properties = {"name": b"Stand-in", "totalGlobalMem": machine.capacity, "major": 8, "minor": 6}
    models = {
        "getDeviceCount": lambda: machine.gpus,
        "setDevice": lambda device: setattr(machine.current, "gpu", device),
        "getDevice": lambda: machine.current.gpu,
        "getDeviceProperties": lambda gpu: properties | {"uuid": bytes([gpu + 1] * 16)},
        "deviceGetPCIBusId": lambda gpu: f"0000:0{gpu}:00.0",
        "pointerGetAttributes": lambda ptr: SimpleNamespace(
            type=real.memoryTypeHost if machine.is_pinned(ptr) else real.memoryTypeDevice
        ),
        "driverGetVersion": lambda: 12040,
        "memGetInfo": lambda: (machine.free, machine.capacity),
    }
    return Library(real, None, **{name: like(getattr(real, name))(f) for name, f in models.items()})


def _device_type(machine):
    class Device:
        def __init__(self, device=None):
            self.id, self.before = machine.current.gpu if device is None else device, []

        def __eq__(self, other):
            return self.id == other.id

        def __enter__(self):
            if not 0 <= self.id < machine.gpus:
                raise cupy.cuda.runtime.CUDARuntimeError(101)
            self.before.append(machine.current.gpu)
            machine.current.gpu = self.id
            return self

        def __exit__(self, *error):
            machine.current.gpu = self.before.pop()

    return Device


def _raw_module(machine):
    @like(cupy.RawModule)
    def module(code, options):
        kernels, gpu = host_kernels(code, machine.cache), machine.current.gpu

        def get_function(name):
            def run(grid, block, args, *, shared_mem=0):
                assert machine.current.gpu == gpu, f"{name} was loaded for GPU {gpu}"
                assert all(type(sizes) is tuple for sizes in (grid, block, args))
                machine.launches[name] += 1
                assert machine.current.stream is None
                machine.count_operation()
                kernels[name](grid, block, unwrap(args), shared_mem, machine.reverse)
                parameters = re.search(rf"\b{name}\(([^)]*)\)\s*{{", code)[1].split(",")
                for text, array in zip(parameters, args, strict=True):
                    if isinstance(array, DeviceArray) and machine.is_pinned(array.data.ptr):
                        machine.pinned_launches.add(name)
                        machine.touch(*[array._values] * (1 if "const" in text else 2))

            return run

        return _methods(cupy.RawModule, compile=lambda: None, get_function=get_function)

    return module


def _methods(real, **models):
    """An object with these methods of the class `real`."""
    for name, model in models.items():
        signature_of(getattr(real, name)).bind(None, *signature_of(model).parameters)
    return SimpleNamespace(**models)


def _allocators(machine):
    """`real_cupy.py` runs the same calls on the real classes."""

    @contextmanager
    def using_allocator(allocator):
        before, machine.current.allocator = machine.current.allocator, allocator
        try:
            yield
        finally:
            machine.current.allocator = before

    class MemoryPool:
        def __init__(self, allocator):
            self._allocator, self._limit = allocator, 0

        def set_limit(self, *, size):
            self._limit = size

        def used_bytes(self):
            return machine.pinned

        total_bytes = used_bytes

        def malloc(self, size):
            if 0 < self._limit < machine.pinned + size:
                raise cupy.cuda.memory.OutOfMemoryError(size, machine.pinned, self._limit)
            return self._allocator(size)

    return {
        "using_allocator": using_allocator,
        "MemoryPool": MemoryPool,
        "PinnedMemory": lambda size, flags: machine.pin(size),
        "UnownedMemory": lambda ptr, size, owner, device_id: owner,
        "MemoryPointer": lambda memory, offset: memory,
    }


def cupy_over(machine):
    """The stand-ins for `cupy` and `cupyx`."""
    pool = _methods(
        cupy.cuda.MemoryPool,
        malloc=lambda size: machine.malloc(size),
        free_bytes=lambda: machine.idle,
        used_bytes=lambda: machine.used,
        get_limit=lambda: 0,
        free_all_blocks=lambda: setattr(machine, "idle", 0),
    )
    stream = Stream(machine, default=True)
    plans = _methods(cupy.fft._cache.PlanCache, clear=lambda: None)
    cuda = Library(
        cupy.cuda,
        None,
        Device=_device_type(machine),
        runtime=_runtime(machine),
        get_current_stream=lambda: machine.current.stream or stream,
        Stream=lambda *, non_blocking: Stream(machine),
        **_allocators(machine),
    )
    config = Library(cupy.fft.config, None, get_plan_cache=lambda: plans)
    xp = Library(
        cupy,
        np,
        ndarray=DeviceArray,
        asarray=_asarray,
        array=lambda obj, dtype=None: _asarray(obj, dtype).copy(),
        asnumpy=lambda a: a.get() if isinstance(a, DeviceArray) else np.asarray(a),
        cuda=cuda,
        fft=Library(cupy.fft, scipy.fft, config=config),
        RawModule=_raw_module(machine),
        get_default_memory_pool=lambda: pool,
    )
    fft = Library(cupyx.scipy.fft, scipy.fft)
    ndimage = Library(cupyx.scipy.ndimage, scipy.ndimage)
    return xp, SimpleNamespace(scipy=SimpleNamespace(fft=fft, ndimage=ndimage))
