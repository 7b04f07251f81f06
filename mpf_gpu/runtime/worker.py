"""What runs on a Dask worker. Arrays come and go on the host."""

import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

import mpf_gpu
from mpf_gpu.backends import Backend, select_backend
from mpf_gpu.backends.slabs import Denoised, Slab, denoise_slab
from mpf_gpu.backends.streamed import fit_backend
from mpf_gpu.core import Array, DeviceError
from mpf_gpu.fusion.data_term import DataTerm
from mpf_gpu.fusion.scan_grid import ScanGrid
from mpf_gpu.runtime.local import StatefulAgent, WorkerLostError


@dataclass(frozen=True)
class Needs:
    """The bytes that an agent keeps between calls, and those that a call adds."""

    kept: float
    working: float


@dataclass(frozen=True)
class Post:
    """A client's place on a worker. Dask holds it for as long as that client is there."""

    key: str
    address: str
    device: str
    needs: Needs


@dataclass(frozen=True)
class Parcel:
    """A task and its arguments, wrapped so that Dask does not look inside."""

    task: Callable[..., Any]
    arguments: tuple[Any, ...]


# Agents change as they work, so Dask, which may copy, spill or remake a result, never sees them.
_staff: dict[Post, dict[str, tuple[Backend, StatefulAgent]]] = {}
# A kernel takes all the cores or the whole card, so two at once would only double the memory.
_one_at_a_time = threading.Lock()


def run(post: Post, parcel: Parcel) -> Any:
    """The one function that Dask calls."""
    with _one_at_a_time:
        return parcel.task(post, *parcel.arguments)


def check(post: Post, version: str) -> None:
    """Refuse a worker of another release or without the device. Free what dead clients left."""
    from distributed import get_worker

    if version != mpf_gpu.__version__:
        raise DeviceError(
            f"The Dask worker at {post.address} has mpf-gpu {mpf_gpu.__version__}, and this "
            f"process has {version}. Install the same release everywhere."
        )
    select_backend(post.device)
    for other in list(_staff):
        if other.address == post.address and other.key not in get_worker().data:
            leave(other)


def hire(post: Post, name: str, make: Callable[..., StatefulAgent], *arguments: Any) -> None:
    """Make an agent, and keep it."""
    backend = fit_backend(select_backend(post.device), post.needs.kept + post.needs.working)
    with backend.active():
        agent = make(backend, *(_placed(backend, value) for value in arguments))
    _staff.setdefault(post, {})[name] = backend, agent


def call(post: Post, name: str, volume: Array) -> Array:
    """What an agent makes of a volume."""
    backend, agent = _agent(post, name)
    with backend.active():
        return backend.to_host(agent(backend.asarray(volume)))


def state(post: Post, name: str) -> dict[str, Array]:
    """An agent's state."""
    backend, agent = _agent(post, name)
    with backend.active():
        return agent.state()


def restore(post: Post, name: str, arrays: Mapping[str, Array]) -> None:
    """Put an agent's state back."""
    backend, agent = _agent(post, name)
    with backend.active():
        agent.restore(arrays)


def denoise(post: Post, slab: Slab) -> Denoised:
    """BM4D of one slab."""
    backend = fit_backend(select_backend(post.device), 4 * slab[0].nbytes)
    with backend.active():
        return denoise_slab(backend, slab)


def leave(post: Post) -> None:
    """Free a client's agents."""
    _staff.pop(post, None)


def _agent(post: Post, name: str) -> tuple[Backend, StatefulAgent]:
    if name not in _staff.get(post, {}):
        raise WorkerLostError(f"The Dask worker at {post.address} was restarted.")
    return _staff[post][name]


def _placed(backend: Backend, value: Any) -> Any:
    if isinstance(value, DataTerm | ScanGrid):
        parts = {part.name: _placed(backend, getattr(value, part.name)) for part in fields(value)}
        return replace(value, **parts)
    if not isinstance(value, np.ndarray):
        return value
    return backend.xp.asarray(value) if value.dtype == bool else backend.asarray(value)
