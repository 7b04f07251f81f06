"""Compile the .cu files with NVRTC, and launch their kernels with checked arguments."""

import functools
import re
from pathlib import Path
from typing import Any

import cupy
import numpy as np

from mpf_gpu.core import DeviceError

OPTIONS = ("--std=c++17",)
THREADS = 256
"""The block of a kernel that strides over a flat array: `kThreads` in grid.h."""
# Enough to fill any GPU. It is the same on all, so that sums are made in the same order.
_MOST_BLOCKS = 2048
_TILE = (32, 8)

_INSTALLED = Path(__file__).with_name("kernels")
KERNELS = _INSTALLED if _INSTALLED.is_dir() else Path(__file__).parents[3] / "kernels" / "cuda"

_INCLUDE = re.compile(r'\s*#\s*include\s+"([^"]+)"')
_KERNEL = re.compile(
    r'extern\s+"C"\s+__global__\s+void\s+(?:__launch_bounds__\([^)]*\)\s*)?(\w+)\s*\(([^)]*)\)'
)
_TYPES = {
    "bool": "?",
    "signed char": "i1",
    "unsigned char": "u1",
    "short": "i2",
    "unsigned short": "u2",
    "int": "i4",
    "unsigned": "u4",
    "unsigned int": "u4",
    "long long": "i8",
    "unsigned long long": "u8",
    "float": "f4",
    "double": "f8",
}


def launch(
    kernel: str, grid: tuple[int, ...], block: tuple[int, ...], *args: Any, shared_bytes: int = 0
) -> None:
    """Queue `kernel`, named as "file.cu:function", on the current GPU. `grid` counts blocks.

    CuPy passes whatever it is given, so each argument is matched to the kernel's declaration
    here. Numbers are converted, arrays are checked, and `None` is a null pointer.
    """
    file, name = kernel.split(":")
    pairs = zip(declarations(file)[name], args, strict=True)
    values = tuple(_argument(f"{name}({wanted[0]})", *wanted[1:], arg) for wanted, arg in pairs)
    # CuPy would run an empty grid as one block.
    if min(grid) > 0:
        function = _function(file, name, cupy.cuda.runtime.getDevice())
        function(tuple(map(int, grid)), block, values, shared_mem=shared_bytes)


def blocks_for(count: int, per_block: int) -> int:
    """The blocks that cover `count` items."""
    return -(-count // per_block)


def striding_grid(count: int) -> tuple[int]:
    """The grid for blocks of `THREADS` that stride over `count` items, a few to a thread."""
    return (min(blocks_for(count, 8 * THREADS), _MOST_BLOCKS),)


def launch_tiles(kernel: str, shape: tuple[int, ...], *args: Any) -> None:
    """Launch a thread for each element of a 3D array, as tile.h expects."""
    grid = (blocks_for(shape[2], _TILE[0]), blocks_for(shape[1], _TILE[1]), shape[0])
    launch(kernel, grid, _TILE, *args)


@functools.cache
def source(file: str) -> str:
    """A .cu file with its headers pasted in, since CuPy's disk cache does not see them change."""
    return _pasted(KERNELS / file, set())


@functools.cache
def declarations(file: str) -> dict[str, list[tuple[str, np.dtype[Any], bool]]]:
    """For each kernel of a file, each parameter's name, its type, and whether it is a pointer."""
    found = _KERNEL.findall(re.sub(r"//.*", "", source(file)))
    return {name: [_parameter(text) for text in listed.split(",")] for name, listed in found}


@functools.cache
def compiled(file: str, gpu: int) -> Any:
    """A file's module, for the current GPU, which is number `gpu`."""
    module = cupy.RawModule(code=source(file), options=OPTIONS)
    try:
        module.compile()
    except cupy.cuda.compiler.CompileException as error:
        raise DeviceError(f"NVRTC cannot compile {file} for cuda:{gpu}:\n{error}") from error
    return module


@functools.cache
def _function(file: str, name: str, gpu: int) -> Any:
    return compiled(file, gpu).get_function(name)


def _pasted(path: Path, seen: set[Path]) -> str:
    if path in seen:
        return ""
    seen.add(path)
    # With #line, a compiler's message names the real file and line.
    lines = [f'#line 1 "{path.name}"']
    for number, line in enumerate(path.read_text(encoding="utf-8").splitlines(), 1):
        if header := _INCLUDE.match(line):
            lines += [_pasted(path.parent / header[1], seen), f'#line {number + 1} "{path.name}"']
        else:
            lines.append("" if line == "#pragma once" else line)
    return "\n".join(lines) + "\n"


def _parameter(text: str) -> tuple[str, np.dtype[Any], bool]:
    *words, name = (w for w in re.findall(r"\w+", text) if w not in ("const", "__restrict__"))
    return name, np.dtype(_TYPES[" ".join(words)]), "*" in text


def _argument(label: str, dtype: np.dtype[Any], is_pointer: bool, value: Any) -> Any:
    if not is_pointer:
        # Unlike one of NumPy's, a Python integer that does not fit is refused.
        return dtype.type(int(value) if dtype.kind in "iu" else value)
    if value is None:
        return np.uint64(0)
    if not isinstance(value, cupy.ndarray) or value.device.id != cupy.cuda.runtime.getDevice():
        raise TypeError(f"{label} must be an array on the current GPU.")
    if value.dtype != dtype or not value.flags.c_contiguous:
        raise TypeError(f"{label} must be a C-contiguous array of {dtype}.")
    return value
