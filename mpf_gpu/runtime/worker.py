"""The Dask actor that holds a run's objects on one worker.

Dask runs its plain methods one at a time on a thread of their own, and its coroutines on the
worker's event loop, where they answer even while a kernel runs.
"""

import asyncio
import contextvars
import os
import socket
import weakref
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import numpy as np

import mpf_gpu
from mpf_gpu.backends import Backend, select_backend
from mpf_gpu.backends.cpu import memory
from mpf_gpu.backends.cuda.probe import gpu_identities, make_current
from mpf_gpu.backends.tiers import Tier, choose_tier, tiered_backend
from mpf_gpu.core import Array, DeviceError, InputError
from mpf_gpu.core.resources import Resources, size_text
from mpf_gpu.runtime.local import LocalExecutor, T, WorkerLostError, add_volumes
from mpf_gpu.runtime.packing import Packed, Parts, Shapes, join_parts, pack, unpack

# Dask pauses a worker at 80% of its limit.
_SHARE_OF_DASK_LIMIT = 0.75

Peer: TypeAlias = tuple[str, str]
"""The address and the key of an actor."""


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
        arrays, step: The peak of one scan's objects, and how much of that is one `Backend.step`.
        scans: How many the workers share.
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
    scans: int = 1


@dataclass(frozen=True)
class Assignment:
    """A worker's place in the run.

    Attributes:
        gpu: The index in `device`, if the worker has that GPU.
        neighbours, gpu_users: How many workers share its machine, and its GPU.
        takes_turns: Whether any other process uses its GPU.
        own_process: Whether it has a process to itself, whose memory it can keep to a budget.
    """

    device: str
    gpu: int | None
    may_use_cpu: bool
    neighbours: int
    gpu_users: int
    takes_turns: bool
    own_process: bool


def this_site(device: str) -> Site:
    """Return where this process runs. With the device "cpu", it looks for no GPU."""
    return Site(socket.gethostname(), os.getpid(), [] if device == "cpu" else gpu_identities())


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
        self._given = Parts({})
        self._shared: dict[str, Array] = {}
        self._sums: dict[str, Array] = {}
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
            if assignment.gpu is not None:
                make_current(assignment.gpu)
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
        self._given, self._shared, self._sums = Parts({}), {}, {}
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
                shared = {key: backend.asarray(self._shared.pop(key)) for key in list(self._shared)}
                own = unpack(backend, arguments)
            objects = [self._object(key) for key in keys]
            self._sums = {}
            sums, others = LocalExecutor(backend).reduce(objects, name, shared, own)
            self._sums = {key: backend.to_host(total) for key, total in sums.items()}
            return {key: total.shape for key, total in sums.items()}, pack(backend, others)

        return self._run(work)

    async def ping(self) -> None:
        """Answer at once."""

    async def put_parts(self, parts: Parts) -> None:
        """Take this worker's parts of the volumes that all will need."""
        self._given = parts

    async def get_parts(self, k: int | None, count: int) -> Parts:
        """Return the parts that were put, or with `k`, that part of each of the sums."""
        return self._given if k is None else Parts.of(self._sums, k, count)

    async def collect_parts(self, peers: list[Peer], shapes: Shapes) -> None:
        """Put the volumes for `reduce` together from every worker's parts."""
        self._shared = await asyncio.to_thread(join_parts, await self._ask(peers, None), shapes)

    async def add_parts(self, peers: list[Peer], k: int) -> Parts:
        """Return part `k` of the sums over all workers, added in the order of `peers`."""
        sums: dict[str, Array] = {}
        for parts in await self._ask(peers, k):
            # No other worker reads part `k`, so it may be changed.
            await asyncio.to_thread(add_volumes, sums, parts.arrays)
        return Parts(sums)

    async def _ask(self, peers: list[Peer], k: int | None) -> list[Parts]:
        from distributed import Actor

        actors = [self if at == self._address else Actor(WorkerActor, at, key) for at, key in peers]
        return await asyncio.gather(*(actor.get_parts(k, len(peers)) for actor in actors))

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
