"""Compile CUDA source with g++, and run its kernels on NumPy arrays, a fiber for each thread."""

import ctypes
import functools
import hashlib
import math
import os
import re
import subprocess
import threading
from pathlib import Path

import numpy as np

SANITIZED = "libasan" in os.environ.get("LD_PRELOAD", "")

_HEADER = Path(__file__).with_name("cuda_on_host.h")
_DYNAMIC = re.compile(r"extern\s+__shared__\s+([\w ]+?)\s+(\w+)\s*\[\s*\]\s*;")
_KERNEL = re.compile(r"__global__\s+void\s+(?:__launch_bounds__\([^)]*\)\s*)?(\w+)")
_WAITS = re.compile(r"__sync|_sync\(")
_FLAGS = ["-std=c++17", "-shared", "-fPIC", "-fno-strict-aliasing", "-fno-gnu-unique"]
_SANITIZERS = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
_ONE_LAUNCH = threading.Lock()


@functools.cache
def host_kernels(source, cache):
    """Each kernel of `source` by its name. The library is kept in the folder `cache`."""
    names = _KERNEL.findall(source)
    text = _DYNAMIC.sub(r"\1* \2 = (\1*)emu::dynamic_shared;", source)
    text += "".join(f"\nEMU_EXPORT({name}, {name})" for name in names)
    flags = [*_FLAGS, *(["-O1", "-g1", "-fno-weak", *_SANITIZERS] if SANITIZED else ["-O2"])]
    flags += [] if _WAITS.search(source) else ["-DEMU_NO_BARRIERS"]
    key = hashlib.sha256(repr((text, flags, _HEADER.read_text())).encode()).hexdigest()
    if not (path := cache / f"{key[:24]}.so").exists():
        partial = path.with_suffix(f".{os.getpid()}")
        built = subprocess.run(
            ["g++", *flags, "-Wl,-Bsymbolic", "-include", _HEADER, "-xc++", "-", "-o", partial],
            input=text,
            text=True,
            capture_output=True,
            env=os.environ | {"LD_PRELOAD": ""},
        )
        assert built.returncode == 0, built.stderr
        partial.replace(path)
    library = ctypes.CDLL(str(path))
    return {name: HostKernel(library, name) for name in names}


class HostKernel:
    """Refuses what a GPU refuses, and what CuPy would pass on in silence."""

    def __init__(self, library, name):
        self.name, self.run = name, library[f"emu_run_{name}"]
        signature = library[f"emu_sig_{name}"]
        signature.restype = ctypes.c_char_p
        self.types = signature().decode().split()

    def __call__(self, grid, block, args, shared=0, reverse=False):
        grid, block = (*grid, 1, 1)[:3], (*block, 1, 1)[:3]
        fits = grid[0] < 2**31 and max(grid[1:]) < 2**16 and math.prod(block) <= 1024
        if not (fits and min(grid + block) > 0 and block[2] <= 64 and 0 <= shared <= 49152):
            raise ValueError(f"{self.name}: invalid launch {grid} x {block}, {shared} B shared")
        cells = [self._cell(arg, wanted) for arg, wanted in zip(args, self.types, strict=True)]
        pointers = (ctypes.c_void_p * len(cells))(*(cell.ctypes.data for cell in cells))
        sizes = (ctypes.c_uint * 6)(*grid, *block)
        with _ONE_LAUNCH:
            if self.run(sizes, pointers, ctypes.c_size_t(shared), reverse):
                raise RuntimeError(f"{self.name}: a warp waits for a lane held at __syncthreads")

    def _cell(self, arg, wanted):
        if wanted.startswith("*") and isinstance(arg, np.uint64) and arg == 0:
            return np.array(arg)
        is_array, value = isinstance(arg, np.ndarray), np.asarray(arg)
        got = f"{'*' * is_array}{value.dtype.kind}{value.dtype.itemsize}"
        if got != wanted or not value.flags.c_contiguous:
            raise TypeError(f"{self.name} wants a contiguous {wanted}, and got {got}")
        return np.array(value.ctypes.data, np.uintp) if is_array else value
