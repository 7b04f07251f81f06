"""The Dask actor that holds a run's objects on one worker.

Dask runs its plain methods one at a time on a thread of their own, and its coroutines on the
worker's event loop, where they answer even while a kernel runs.
"""

import asyncio
import contextvars
import os
import socket
import weakref
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

import mpf_gpu
from mpf_gpu.backends import Backend, select_backend
from mpf_gpu.backends.cpu import memory
from mpf_gpu.backends.cuda.probe import gpu_identities
from mpf_gpu.backends.tiers import Tier, choose_tier, tiered_backend
from mpf_gpu.core import Array, DeviceError, InputError
from mpf_gpu.core.resources import Resources, size_text
from mpf_gpu.runtime.local import LocalExecutor, T, WorkerLostError
from mpf_gpu.runtime.packing import Packed, pack, unpack

# Dask pauses a worker at 80% of its limit.
_SHARE_OF_DASK_LIMIT = 0.75

Peer: TypeAlias = tuple[str, str]
"""The address and the key of an actor."""
Parts: TypeAlias = list[Array | None]
"""One worker's share of each of some flattened volumes, in NumPy."""
Shapes: TypeAlias = list[tuple[int, ...] | None]


@dataclass(frozen=True)
class Site:
    """Where a process runs. `gpus` has the `gpu_identities` that it sees."""

    machine: str
    process: int
    gpus: list[str]


@dataclass(frozen=True)
class Needs:
    """What a run asks of a worker, in bytes.

    Attributes:
        arrays, step: The peak of its objects, and how much of that is one `Backend.step`.
        least: What it needs even if it spills.
        memory, scratch: As the user gave them.
        streamed: Whether its GPU has run out of memory in the other tiers.
    """

    arrays: float
    step: float
    least: float
    memory: int | None
    scratch: Path | None
    streamed: bool = False


@dataclass(frozen=True)
class Assignment:
    """A worker's place in the run.

    Attributes:
        neighbours, gpu_users: How many workers share its machine, and its GPU.
        takes_turns: Whether any other process uses its GPU.
        own_process: Whether it has a process to itself, whose memory it can keep to a budget.
    """

    device: str
    may_use_cpu: bool
    neighbours: int
    gpu_users: int
    takes_turns: bool
    own_process: bool


def this_site(device: str) -> Site:
    """Return where this process runs. With the device "cpu", it looks for no GPU."""
    return Site(socket.gethostname(), os.getpid(), [] if device == "cpu" else gpu_identities())


def part_of(array: Array | None, k: int, count: int) -> Array | None:
    """Return the `k`th of `count` equal parts of the flattened array."""
    return None if array is None else np.array_split(array.reshape(-1), count)[k]


def join_parts(parts: Sequence[Parts], shapes: Shapes) -> list[Array | None]:
    """Return the volumes of which each worker had its `part_of`."""
    return [
        None if shape is None else np.concatenate([part[k] for part in parts]).reshape(shape)
        for k, shape in enumerate(shapes)
    ]


class WorkerActor:
    """Dask frees it, and so its objects, when the client closes it or dies."""

    def __init__(self, version: str) -> None:
        from distributed import get_worker

        self._address, self._limit = get_worker().address, get_worker().memory_manager.memory_limit
        if version != mpf_gpu.__version__:
            raise DeviceError(
                f"The Dask worker at {self._address} has mpf-gpu {mpf_gpu.__version__}, and this "
                f"process has {version}. Install the same release everywhere."
            )
        self._objects: dict[str, object] = {}
        self._parts: dict[str, Any] = {}
        self._assignment: Assignment | None = None
        self._backend: Backend | None = None
        # NumPy's allocator belongs to a context, and the budget must outlast each call.
        self._context, self._spilling = contextvars.Context(), ExitStack()
        self._spills = False
        weakref.finalize(self, self._context.run, self._spilling.close)

    def site(self, device: str) -> Site:
        """Return where the worker runs."""
        return this_site(device)

    def prepare(self, assignment: Assignment, needs: Needs) -> None:
        """Drop all objects, take the device, and refuse a run that cannot fit."""
        self.release()
        try:
            self._device = select_backend(assignment.device)
        except DeviceError:
            if not assignment.may_use_cpu:
                raise
            self._device = select_backend("cpu")
        held = memory.resident_bytes()
        allowed = min(needs.memory or np.inf, _SHARE_OF_DASK_LIMIT * (self._limit or np.inf))
        budget = held + 0.95 * memory.free_bytes() / assignment.neighbours
        if assignment.own_process and (budget := min(budget, allowed)) < held + needs.least:
            raise InputError(
                f"The Dask worker at {self._address} needs {size_text(held + needs.least)} even if "
                f"it spills to disk, and may use {size_text(budget)}. Raise --memory or its "
                "--memory-limit, start fewer workers on that machine, or bin the scans."
            )
        self._assignment, self._needs, self._host_room = assignment, needs, budget - held
        self._spills = assignment.own_process and held + needs.arrays > budget / 2
        if self._spills:
            # The client's scratch folder may be on another machine.
            scratch = needs.scratch if needs.scratch and needs.scratch.is_dir() else None
            keeping = memory.within_budget(int(budget), Resources(scratch=scratch).spill_folder())
            self._context.run(self._spilling.enter_context, keeping)

    def release(self) -> None:
        """Drop all objects."""
        self._objects.clear()
        self._parts.clear()
        self._context.run(self._spilling.close)
        if self._backend is not None:
            self._backend = None
            self._device.release_idle_memory()

    def create(self, key: str, task: Packed) -> None:
        """Make an object from a packed `(make, *arguments)`, and keep it under `key`."""

        def work(backend: Backend) -> None:
            # Only a copy of what Dask has received can be spilled.
            make, *arguments = unpack(backend, task, copy=self._spills)
            self._objects[key] = make(backend, *arguments)

        self._run(work)

    def call(self, key: str, name: str, arguments: Packed) -> Packed:
        """Call the method `name` of the object under `key`."""

        def work(backend: Backend) -> Packed:
            with backend.step():
                given = unpack(backend, arguments)
            return pack(backend, getattr(self._object(key), name)(*given))

        return self._run(work)

    def reduce(self, keys: list[str], name: str, arguments: Packed) -> tuple[Shapes, Packed]:
        """Do this worker's share of `Executor.reduce`, and keep its sums for `add_parts`."""

        def work(backend: Backend) -> tuple[Shapes, Packed]:
            with backend.step():
                given = self._parts.pop("volumes", [])
                shared = [None if volume is None else backend.asarray(volume) for volume in given]
                del given
                own = unpack(backend, arguments)
            objects = [self._object(key) for key in keys]
            sums, others = LocalExecutor(backend).reduce(objects, name, shared, own)
            self._parts["sums"] = [None if s is None else backend.to_host(s) for s in sums]
            return [None if s is None else s.shape for s in sums], pack(backend, others)

        return self._run(work)

    async def ping(self) -> None:
        """Answer at once."""

    async def put_parts(self, parts: Packed) -> None:
        """Take this worker's parts of the volumes that all will need."""
        self._parts["given"] = parts.arrays

    async def get_parts(self, k: int | None, count: int) -> Packed:
        """Return the parts that were put, or with `k`, that part of each of the sums."""
        if k is None:
            return Packed(b"", self._parts["given"])
        return Packed(b"", [part_of(total, k, count) for total in self._parts["sums"]])

    async def collect_parts(self, peers: list[Peer], shapes: Shapes) -> None:
        """Put the volumes for `reduce` together from every worker's parts."""
        parts = await asyncio.gather(*(self._ask(peer, None, len(peers)) for peer in peers))
        self._parts["volumes"] = await asyncio.to_thread(join_parts, parts, shapes)

    async def add_parts(self, peers: list[Peer], k: int) -> Packed:
        """Return part `k` of the sums over all workers, added in the order of `peers`."""
        parts = await asyncio.gather(*(self._ask(peer, k, len(peers)) for peer in peers))
        columns = list(zip(*parts, strict=True))
        return await asyncio.to_thread(
            lambda: Packed(b"", [None if c[0] is None else sum(c[1:], c[0]) for c in columns])
        )

    async def _ask(self, peer: Peer, k: int | None, count: int) -> Parts:
        from distributed import Actor

        actor = self if peer[0] == self._address else Actor(WorkerActor, *peer)
        parts: Packed = await actor.get_parts(k, count)
        return parts.arrays

    def _object(self, key: str) -> object:
        if key not in self._objects:
            raise WorkerLostError(f"The Dask worker at {self._address} was restarted.")
        return self._objects[key]

    def _run(self, work: Callable[[Backend], T]) -> T:
        if self._assignment is None:
            raise WorkerLostError(f"The Dask worker at {self._address} was restarted.")
        # Chosen this late, the tier reckons with what the client has taken of the same GPU.
        backend = self._backend = self._backend or self._tiered(self._assignment.gpu_users)

        def on_device() -> T:
            with backend.active():
                return work(backend)

        try:
            return self._context.run(on_device)
        finally:
            if self._assignment.takes_turns:
                backend.release_idle_memory()

    def _tiered(self, gpu_users: int) -> Backend:
        needs, free = self._needs, (self._device.free_bytes() or 0) / gpu_users
        tier = choose_tier(needs.arrays, needs.step, free, self._host_room)
        tier = Tier.STREAMED if needs.streamed else tier
        return tiered_backend(self._device, tier, needs.step, self._host_room, 1 / gpu_users)
