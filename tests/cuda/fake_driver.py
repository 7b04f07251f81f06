"""Lets the real CuPy run with no GPU. Call `install` before CuPy is imported, in a fresh process.

The entry points of CUDA's runtime and driver are replaced by untouched host memory and launches
that do nothing. CuPy's dispatch, type rules, indexing, pools and streams are real, so shapes, types
and errors are too. Values are not.
"""

import ctypes
import itertools
import mmap
import os
import sys
from dataclasses import dataclass, field

_C_TYPES = {
    "PyObject *": ctypes.py_object,
    "int": ctypes.c_int,
    "unsigned int": ctypes.c_uint,
    "intptr_t": ctypes.c_ssize_t,
    "size_t": ctypes.c_size_t,
}
_DISPATCH = "int __pyx_skip_dispatch"
# cudaDeviceAttr: the block's threads and shared memory, the warp, the SMs, and compute 8.6.
_ATTRIBUTES = {1: 1024, 8: 49152, 10: 32, 16: 84, 39: 1536, 75: 8, 76: 6}
_DEVICE_TO_HOST = 2
_DO_NOTHING = (
    *("setDevice", "deviceSynchronize", "_ensure_context", "memset", "memsetAsync"),
    *("eventDestroy", "eventSynchronize", "eventRecord"),
    *("streamDestroy", "streamSynchronize", "streamWaitEvent"),
)


@dataclass
class Driver:
    """What CuPy has asked for."""

    capacity: int = 1 << 34
    blocks: dict = field(default_factory=dict)
    """By address: the memory, and whether it is pinned."""
    launches: list = field(default_factory=list)
    """Each kernel's name."""
    side_copies: int = 0
    """The copies and kernels on any stream but the default one."""

    def allocate(self, size, pinned):
        memory = mmap.mmap(-1, max(size, 1))
        address = ctypes.addressof(ctypes.c_char.from_buffer(memory))
        self.blocks[address] = memory, pinned
        return address

    def free_bytes(self):
        return self.capacity - sum(len(m) for m, pinned in self.blocks.values() if not pinned)

    def is_pinned(self, address):
        return any(at <= address < at + len(m) and p for at, (m, p) in self.blocks.items())


def install(compile_kernels):
    """Return the `Driver`. Without `compile_kernels`, NVRTC is spared some 200 programs."""
    assert "cupy" not in sys.modules
    os.environ["CUPY_CACHE_IN_MEMORY"] = "1"
    from cupy_backends.cuda.api import driver, runtime

    fake = Driver()
    for module, functions in ((runtime, _runtime(fake, runtime)), (driver, _driver(fake))):
        for name, function in functions.items():
            _replace(module, name, function)
    import cupy

    # CUB's precompiled routines would launch through the real driver.
    cupy._core.set_routine_accelerators([])
    if not compile_kernels:
        cupy.cuda.compiler._NVRTCProgram.compile = lambda self, *_, **__: (
            b"// not compiled",
            {name: name for name in self.name_expressions or ()},
        )
    return fake


def _runtime(fake, runtime):
    def copy(target, source, size, kind, stream=0):
        fake.side_copies += bool(stream)
        if kind == _DEVICE_TO_HOST:
            # A lone number reads as 1, so that "is any true?" and "how many?" let CuPy go on.
            ctypes.memset(target, 0, size)
            ctypes.memset(target, 1, size in (1, 4, 8))

    def attributes(address):
        kind = runtime.memoryTypeHost if fake.is_pinned(address) else runtime.memoryTypeDevice
        return runtime.PointerAttributes(0, address, address, kind)

    def free(address):
        fake.blocks.pop(address, None)

    handles = itertools.count(16)
    properties = {"name": b"Fake", "uuid": bytes(16), "totalGlobalMem": fake.capacity}
    return dict.fromkeys(_DO_NOTHING, lambda *_: None) | {
        "getDevice": lambda: 0,
        "getDeviceCount": lambda: 1,
        "getDeviceProperties": lambda _: properties | {"warpSize": 32, "major": 8, "minor": 6},
        "deviceGetAttribute": lambda attribute, _: _ATTRIBUTES.get(attribute, 1),
        "driverGetVersion": lambda: 12090,
        "runtimeGetVersion": lambda: 12090,
        "malloc": lambda size: fake.allocate(size, False),
        "hostAlloc": lambda size, _: fake.allocate(size, True),
        "free": free,
        "freeHost": free,
        "memGetInfo": lambda: (fake.free_bytes(), fake.capacity),
        "memcpy": copy,
        "memcpyAsync": copy,
        "pointerGetAttributes": attributes,
        "pointerGetMemoryType": lambda address: attributes(address).type,
        "streamCreateWithFlags": lambda _: next(handles),
        "streamCreateWithPriority": lambda *_: next(handles),
        "streamIsCapturing": lambda _: 0,
        "eventCreate": lambda: next(handles),
        "eventCreateWithFlags": lambda _: next(handles),
        "eventQuery": lambda _: 0,
    }


def _driver(fake):
    names = [None]

    def get_function(_, name):
        names.append(name)
        return len(names) - 1

    def launch(function, *arguments):
        fake.launches.append(names[function])
        fake.side_copies += bool(arguments[7])

    return {
        "ctxGetCurrent": lambda: 1,
        "moduleLoadData": lambda _: 1,
        "moduleUnload": lambda _: None,
        "moduleGetFunction": get_function,
        "funcGetAttribute": lambda attribute, _: 0 if attribute else 1024,
        "funcSetAttribute": lambda *_: None,
        "launchKernel": launch,
    }


def _replace(module, name, function):
    """Cython modules call each other through capsules, whose names are their C signatures."""
    python, capsule = ctypes.pythonapi, module.__pyx_capi__[name]
    python.PyCapsule_GetName.restype = ctypes.c_char_p
    signature = python.PyCapsule_GetName(ctypes.py_object(capsule)).decode()
    result, listed = signature.removesuffix(")").split("(", 1)
    parameters = [] if listed == "void" else listed.split(", ")
    count = parameters.index(_DISPATCH) if _DISPATCH in parameters else len(parameters)
    types = [_C_TYPES.get(parameter, ctypes.c_void_p) for parameter in parameters]
    prototype = ctypes.PYFUNCTYPE(_C_TYPES.get(result.strip(), ctypes.py_object), *types)
    callback = prototype(lambda *arguments: function(*arguments[:count]))
    # CuPy frees memory as the interpreter shuts down, so the callback is never released.
    python.Py_IncRef(ctypes.py_object(callback))
    python.PyCapsule_SetPointer(ctypes.py_object(capsule), ctypes.cast(callback, ctypes.c_void_p))
    if hasattr(module, name):
        setattr(module, name, function)
