"""One actor on each Dask worker: start them, give each a GPU, and tell when one is lost."""

import math
import threading
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import mpf_gpu
from mpf_gpu.core import DeviceError, InputError, note, warn
from mpf_gpu.runtime.local import WorkerLostError
from mpf_gpu.runtime.worker import Assignment, Needs, Peer, Site, WorkerActor, this_site

PATIENCE_S = 300.0
"""How long to wait while the cluster has no worker that runs."""
PAUSE_S = 30.0
"""How long to wait for a paused worker, if there are others. Once it has an actor, it is used."""
_POLL_S = 1.0
# A connection may break this long before the scheduler has noticed that the worker is gone.
_NOTICE_S = 5.0
_CONNECT_S = 15.0


class Actors:
    """The actors of one run. Once one is lost, every wait ends in `WorkerLostError`.

    Attributes:
        addresses: The workers that `assemble` last found.
        shares_gpu: Whether one of them uses the GPU of this process.
    """

    def __init__(self, client: Any, device: str, own_device: str) -> None:
        self._client, self._device, self._own_device = client, device, own_device
        self._futures: dict[str, Any] = {}
        self._actors: dict[str, Any] = {}
        self._releasing: dict[str, Any] = {}
        self._stop = threading.Event()
        self._was_direct = client.direct_to_workers
        self.addresses: list[str] = []
        self.shares_gpu = self.lost = False

    def __getitem__(self, address: str) -> Any:
        return self._actors[address]

    def peer(self, address: str) -> Peer:
        """Return what another worker needs to call this one's actor."""
        return address, self._futures[address].key

    def assemble(self, needs: Needs) -> None:
        """Take the workers that are there now, and prepare each for a solve."""
        self._stop, self.lost, self.addresses = threading.Event(), False, []
        self.addresses = self._start_actors()
        self._connect()
        # Calls can overtake each other, and a late release would drop the next solve's objects.
        releasing, self._releasing = self._releasing, {}
        self.results(releasing[at] for at in self.addresses if at in releasing)
        sites = self.results(self[at].site(self._device) for at in self.addresses)
        here = this_site(self._own_device)
        own_gpu = here.gpus[int(self._own_device.partition(":")[2])] if here.gpus else None
        assignments, gpus = assign(sites, self._device, here, own_gpu)
        self.shares_gpu = own_gpu is not None and own_gpu in gpus
        pairs = list(zip(self.addresses, assignments, strict=True))
        if sharing := [at for at, assignment in pairs if assignment.gpu_users > 1]:
            warn(
                f"The Dask workers at {', '.join(sharing)} share GPUs, so each has only a part of "
                "one's memory and speed. Start one worker for each GPU."
            )
        needs = replace(needs, arrays=needs.arrays * math.ceil(needs.scans / len(pairs)))
        self.results(self[at].prepare(assignment, needs) for at, assignment in pairs)

    def start(self, calls: Iterable[Any]) -> list[Any]:
        """Make the calls of actors that `calls` yields, and return their futures."""
        with self._watching(self._stop):
            return list(calls)

    def results(self, futures: Iterable[Any]) -> list[Any]:
        """Wait for calls of actors, however long they take."""
        stop = self._stop
        with self._watching(stop):
            return [self._result(future, stop) for future in self.start(futures)]

    def dismiss(self) -> None:
        """End every wait, and have the workers that are left drop their objects."""
        self._stop.set()
        with suppress(Exception):  # The scheduler may be what has failed.
            left = self._alive().intersection(self.addresses)
            self._releasing = {address: self[address].release() for address in left}

    def close(self) -> None:
        """Free the actors, and leave the client as it was."""
        self._stop.set()
        self._client.direct_to_workers = self._was_direct
        with suppress(Exception):
            self._client.cancel(list(self._futures.values()))
        self._futures.clear()
        self._actors.clear()

    def _start_actors(self) -> list[str]:
        began = time.monotonic()
        while True:
            alive, waited = self._alive(), time.monotonic() - began
            for address in set(self._futures) - alive:
                self._futures.pop(address)
                self._actors.pop(address, None)
            for address in alive - set(self._futures):
                self._futures[address] = self._client.submit(
                    WorkerActor, mpf_gpu.__version__, actor=True, workers=[address], pure=False
                )
            ready = sorted(at for at in alive if self._has_started(at))
            if ready and len(ready) == len(alive):
                return ready
            if ready and waited > PAUSE_S and (late := alive - set(ready)) <= self._paused():
                warn(
                    f"The Dask worker at {', '.join(sorted(late))} is paused, and was left out. "
                    "Raise its --memory-limit, or restart it."
                )
                return ready
            if waited > PATIENCE_S:
                if ready:
                    return ready
                raise DeviceError(
                    f"The Dask scheduler has had no worker that runs for {PATIENCE_S:.0f} s. Start "
                    "some with `dask worker ADDRESS`, and go on with --resume."
                )
            time.sleep(min(0.01 + waited / 10, _POLL_S))

    def _has_started(self, address: str) -> bool:
        future = self._futures[address]
        if future.status == "error":
            if isinstance(error := future.exception(), DeviceError):
                raise error
            raise DeviceError(f"The Dask worker at {address} cannot run mpf-gpu: {error!r}")
        return bool(future.status == "finished")

    def _connect(self) -> None:
        """Call the workers directly, or through the scheduler if only that can be reached."""
        from distributed import Actor

        client, new = self._client, [at for at in self.addresses if at not in self._actors]
        with client.as_current():
            self._actors |= {at: Actor(WorkerActor, *self.peer(at)) for at in new}
        if not new or client.direct_to_workers is False:
            return
        client.direct_to_workers = True
        try:
            for answer in [self[at].ping() for at in new]:
                answer.result(_CONNECT_S)
        except (OSError, RuntimeError):
            self._check_workers()
            client.direct_to_workers = False
            note("The Dask workers cannot be reached directly, so volumes pass the scheduler.")

    def _result(self, future: Any, stop: threading.Event) -> Any:
        while not stop.is_set():
            try:
                return future.result(_POLL_S)
            except TimeoutError:
                if future.done():
                    return future.result()
            self._check_workers()
        raise CancelledError

    @contextmanager
    def _watching(self, stop: threading.Event) -> Iterator[None]:
        """Tell a failure that comes of a lost worker from any other."""
        try:
            yield
        except WorkerLostError:
            self.lost = self.lost or not stop.is_set()
            raise
        except (InputError, DeviceError, CancelledError):
            raise
        except Exception as error:
            for _ in range(round(_NOTICE_S / _POLL_S)):
                self._check_workers()
                if stop.wait(_POLL_S):
                    break
            raise DeviceError(f"A task on the Dask cluster failed: {error!r}") from error

    def _check_workers(self) -> None:
        if gone := set(self.addresses) - self._alive():
            self.lost = True
            raise WorkerLostError(f"The Dask worker at {min(gone)} was lost.")

    def _paused(self) -> set[str]:
        workers = self._client.scheduler_info(n_workers=-1)["workers"]
        return {address for address, facts in workers.items() if facts["status"] != "running"}

    def _alive(self) -> set[str]:
        try:
            return set(self._client.nthreads())
        except (OSError, AttributeError, RuntimeError) as error:
            raise DeviceError(
                f"The Dask scheduler was lost ({error}). Start it again, and go on with --resume."
            ) from error


def assign(
    sites: list[Site], device: str, client: Site, client_gpu: str | None
) -> tuple[list[Assignment], list[str | None]]:
    """Return each worker's assignment and its GPU: the one named, or else its least used one."""
    named, users = device.partition(":")[2], Counter[str | None]()
    chosen: dict[int, tuple[str, str | None]] = {}
    # Those with the least choice go first.
    for k in sorted(range(len(sites)), key=lambda k: len(sites[k].gpus)):
        gpus = sites[k].gpus
        index = min(range(len(gpus)), key=lambda i: users[gpus[i]], default=0)
        index = int(named) if named.isdigit() else index
        chosen[k] = (f"cuda:{index}", gpus[index]) if index < len(gpus) else (device, None)
        users[chosen[k][1]] += 1
    users[None] = 1
    machines = Counter(site.machine for site in sites)
    processes = Counter((site.machine, site.process) for site in [client, *sites])
    assignments = []
    for k, site in enumerate(sites):
        name, gpu = chosen[k]
        assignment = Assignment(
            device=name,
            gpu=None if gpu is None else int(name.partition(":")[2]),
            may_use_cpu=device == "auto",
            neighbours=machines[site.machine],
            gpu_users=users[gpu],
            takes_turns=gpu is not None and (users[gpu] > 1 or gpu == client_gpu),
            own_process=processes[site.machine, site.process] == 1,
        )
        assignments.append(assignment)
    return assignments, [chosen[k][1] for k in range(len(sites))]
