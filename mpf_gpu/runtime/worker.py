"""What runs on a Dask worker. Arrays come and go on the host."""

import operator
import threading
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import partial
from typing import Any

import numpy as np

import mpf_gpu
from mpf_gpu.backends import Backend, select_backend
from mpf_gpu.backends.slabs import Denoised, Slab, denoise_slab
from mpf_gpu.backends.streamed import fit_backend
from mpf_gpu.core import Array, DeviceError
from mpf_gpu.core.arrays import is_on_gpu
from mpf_gpu.runtime.local import WorkerLostError


@dataclass(frozen=True)
class WorkerHandle:
    """A client's place on a worker. Dask holds it for as long as that client is there."""

    key: str
    address: str
    device: str
    object_bytes: float


@dataclass(frozen=True)
class Task:
    """A function and its arguments, wrapped so that Dask does not look inside."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]


# Objects change as they work, so Dask, which may copy, spill or remake a result, never sees them.
_objects: dict[WorkerHandle, dict[str, tuple[Backend, object]]] = {}
# A kernel takes all the cores or the whole GPU, so two at once would only double the memory.
_one_at_a_time = threading.Lock()


def run(handle: WorkerHandle, task: Task) -> Any:
    """Run a task. This is the one function that Dask calls."""
    with _one_at_a_time:
        return task.function(handle, *task.arguments)


def check(handle: WorkerHandle, version: str) -> None:
    """Refuse a worker of another release or without the device. Free what dead clients left."""
    from distributed import get_worker

    if version != mpf_gpu.__version__:
        raise DeviceError(
            f"The Dask worker at {handle.address} has mpf-gpu {mpf_gpu.__version__}, and this "
            f"process has {version}. Install the same release everywhere."
        )
    select_backend(handle.device)
    for other in list(_objects):
        if other.address == handle.address and other.key not in get_worker().data:
            release(other)


def create(handle: WorkerHandle, key: str, make: Callable[..., object], *arguments: Any) -> None:
    """Make an object, and keep it under `key`."""
    backend = fit_backend(select_backend(handle.device), handle.object_bytes)
    with backend.active():
        made = make(backend, *_map_arrays(partial(_to_device, backend), arguments))
    _objects.setdefault(handle, {})[key] = backend, made


def call(handle: WorkerHandle, key: str, name: str, *arguments: Any) -> Any:
    """Call the method `name` of the object under `key`."""
    if key not in _objects.get(handle, {}):
        raise WorkerLostError(f"The Dask worker at {handle.address} was restarted.")
    backend, target = _objects[handle][key]
    with backend.active():
        result = getattr(target, name)(*_map_arrays(partial(_to_device, backend), arguments))
        return _map_arrays(lambda a: backend.to_host(a) if is_on_gpu(a) else a, result)


def denoise(handle: WorkerHandle, slab: Slab) -> Denoised:
    """Denoise one slab by BM4D."""
    backend = fit_backend(select_backend(handle.device), 4 * slab[0].nbytes)
    with backend.active():
        return denoise_slab(backend, slab)


def release(handle: WorkerHandle) -> None:
    """Free a client's objects."""
    _objects.pop(handle, None)


def _to_device(backend: Backend, array: Array) -> Array:
    if array.dtype == bool:
        return backend.xp.asarray(array)
    return backend.asarray(array) if array.dtype == np.float32 else array


def _map_arrays(move: Callable[[Array], Array], value: Any) -> Any:
    """Apply `move` to each array in nested dataclasses, dicts, lists and tuples."""
    if isinstance(value, np.ndarray) or is_on_gpu(value):
        return move(value)
    if isinstance(value, dict):
        return {name: _map_arrays(move, item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        items = [_map_arrays(move, item) for item in value]
        same = all(map(operator.is_, items, value))
        return value if same else getattr(value, "_make", type(value))(items)
    if is_dataclass(value) and not isinstance(value, type):
        old = {field.name: getattr(value, field.name) for field in fields(value) if field.init}
        moved = {k: new for k, new in _map_arrays(move, old).items() if new is not old[k]}
        return replace(value, **moved) if moved else value
    return value
