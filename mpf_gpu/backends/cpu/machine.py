"""How many threads the kernels use, and which instruction set."""

import functools
import math
import os
from pathlib import Path

from mpf_gpu.backends import _cpu
from mpf_gpu.core import InputError

_MOST_THREADS = 4096
_MEMBERSHIP, _MOUNT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def configure() -> None:
    """Follow `MPF_GPU_THREADS` and `MPF_GPU_ISA`, or else use all that the process may."""
    _cpu.set_thread_count(_threads())
    _cpu.set_isa(_isa())


def usable_cores() -> int:
    """The cores that this process may run on, within its container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(cores or 1, quota_cores()))


@functools.cache
def quota_cores(membership: Path = _MEMBERSHIP, mount: Path = _MOUNT) -> float:
    """The tightest CPU quota on this process's control group and those above it."""
    return min(map(_quota, control_groups("cpu", membership, mount)))


def control_groups(kind: str, membership: Path = _MEMBERSHIP, mount: Path = _MOUNT) -> set[Path]:
    """The folders that may hold a limit on this process's "cpu" or "memory"."""
    folders = {mount, mount / kind}
    for line in read_setting(membership).splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or kind in controllers.split(","):
            root, group = mount / kind if controllers else mount, Path(path.lstrip("/"))
            folders.update(root / folder for folder in (group, *group.parents))
    return folders


def _quota(folder: Path) -> float:
    words = read_setting(folder / "cpu.max").split() or [
        read_setting(folder / name) for name in ("cpu.cfs_quota_us", "cpu.cfs_period_us")
    ]
    # "max" and -1 mean that there is none.
    return int(words[0]) / int(words[1]) if all(map(str.isdigit, words)) else math.inf


def read_setting(path: Path) -> str:
    """The text of one of the system's small files; empty if it is not there."""
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def _threads() -> int:
    asked = os.environ.get("MPF_GPU_THREADS", "").strip()
    if not asked:
        return usable_cores()
    if not asked.isdecimal() or not 1 <= int(asked) <= _MOST_THREADS:
        raise InputError(
            f"MPF_GPU_THREADS is {asked!r}. Set it to a whole number from 1 to {_MOST_THREADS}, "
            "or unset it to use every core."
        )
    return int(asked)


def _isa() -> str:
    supported = _cpu.supported_isas()
    asked = os.environ.get("MPF_GPU_ISA", "").strip().lower() or supported[-1]
    if asked not in supported:
        raise InputError(
            f"MPF_GPU_ISA is {asked!r}, but this processor runs only {', '.join(supported)}. "
            "Set it to one of those, or unset it."
        )
    return asked
