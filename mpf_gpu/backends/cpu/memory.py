"""The host's memory: what is free, and how to stay within a budget."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

import psutil

from mpf_gpu.backends import _cpu
from mpf_gpu.backends.cpu.machine import control_groups, read_setting
from mpf_gpu.core import DeviceError

# The files of each version of control groups: the limits, the use, and the cache that can be had.
_CONTROLS = (
    (("memory.max", "memory.high"), "memory.current", ("inactive_file", "active_file")),
    (
        ("memory.limit_in_bytes",),
        "memory.usage_in_bytes",
        ("total_inactive_file", "total_active_file"),
    ),
)
_arena: ContextVar[object | None] = ContextVar("arena", default=None)


def resident_bytes() -> int:
    """What this process holds now."""
    return int(psutil.Process().memory_info().rss)


def free_bytes() -> int:
    """What this process could still take, within the limit of its container or batch job."""
    return int(min(psutil.virtual_memory().available, free_in_groups(control_groups("memory"))))


def free_in_groups(folders: set[Path]) -> float:
    """The least that any of these control groups has left."""
    least = math.inf
    for folder in folders:
        for limits, use, caches in _CONTROLS:
            texts = (read_setting(folder / name) for name in limits)
            if numbers := [int(text) for text in texts if text.isdigit()]:
                words = read_setting(folder / "memory.stat").split()
                stat = dict(zip(words[::2], words[1::2], strict=False))
                cached = sum(int(stat.get(name, 0)) for name in caches)
                used = max(int(read_setting(folder / use) or 0) - cached, 0)
                least = min(least, max(min(numbers) - used, 0))
    return least


def spilling_begins(budget: int) -> int:
    """The resident bytes at which it does. The rest is for what NumPy does not allocate."""
    return max(budget - max(budget // 16, 80_000_000), 0)


@contextmanager
def within_budget(budget: int, folder: Path) -> Iterator[None]:
    """Keep the process's resident memory under `budget` bytes, by spilling the arrays made inside.

    They go to files in `folder` that have no name, so not even a killed run leaves any behind.
    A spilled array stays the same array, and results keep their bits. See kernels/cpu/arena.h.
    """
    arena = _cpu.new_arena(budget, spilling_begins(budget), os.fsencode(folder.absolute()))
    try:
        with _allocating_from(arena):
            yield
    except (MemoryError, DeviceError) as error:
        if not (number := _cpu.disk_error(arena)):
            raise
        raise DeviceError(
            f"Arrays beyond the memory could not be spilled to {folder} ({os.strerror(number)}). "
            "Make room there, name another disk with --scratch, or allow more --memory."
        ) from error
    finally:
        _cpu.close_arena(arena)


@contextmanager
def outside_budget() -> Iterator[None]:
    """Spill nothing meanwhile: others' code may write on one thread while another allocates."""
    with _allocating_from(None):
        yield


def spilled_bytes() -> int | None:
    """What has gone to disk so far under the budget in force; `None` with no budget."""
    arena = _arena.get()
    return None if arena is None else _cpu.spilled_bytes(arena)


@contextmanager
def _allocating_from(arena: object | None) -> Iterator[None]:
    if arena is _arena.get():
        yield
        return
    before, token = _cpu.set_allocator(arena), _arena.set(arena)
    try:
        yield
    finally:
        _arena.reset(token)
        _cpu.set_allocator(before)
