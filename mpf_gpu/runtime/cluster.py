"""The executor on Dask workers. Each object stays on one, and the denoiser's slabs go to all."""

import itertools
import math
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import mpf_gpu
from mpf_gpu.backends import Backend
from mpf_gpu.backends.bm4d import TILE
from mpf_gpu.backends.cpu import CpuBackend
from mpf_gpu.backends.slabs import Denoised, bm4d_in_slabs
from mpf_gpu.core import Array, DeviceError, InputError
from mpf_gpu.runtime import worker
from mpf_gpu.runtime.local import LocalExecutor, T, WorkerLostError

PATIENCE_S = 300.0
"""How long to wait while the cluster has no worker at all."""
_POLL_S = 1.0
# A connection may break this long before the scheduler has noticed that the worker is gone.
_NOTICE_S = 5.0
_MOST_LOSSES = 20
_CONNECT_S = 15


@contextmanager
def connected(address: str) -> Iterator[Any]:
    """Connect a client to the scheduler at `address`, for the length of `with`."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError('--scheduler needs Dask. Run pip install "mpf-gpu[dask]".') from None
    try:
        client = Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address!r} ({error}). Give the address that "
            "`dask scheduler` printed, such as tcp://node1:8786."
        ) from None
    with client:
        yield client


def own_device(device: str, client: Any) -> str:
    """Return the device of this process, which needs no GPU if the workers have theirs."""
    return "auto" if client is not None and str(device).startswith("cuda") else device


def _check_client(client: object) -> None:
    if not hasattr(client, "scatter") or getattr(client, "asynchronous", True):
        raise InputError(f"client must be a blocking dask.distributed.Client, not {client!r:.80}.")
    if getattr(client, "status", None) != "running":
        raise InputError("The Dask client is closed. Connect a new one.")


class DaskExecutor(LocalExecutor):
    """The workers of `client`, each on the `device` that it finds. `backend` holds host arrays."""

    may_lose_workers = True

    def __init__(self, backend: Backend, client: Any, device: str, object_bytes: float) -> None:
        super().__init__(backend)
        _check_client(client)
        self.denoising = _SpreadDenoiser(self)
        self._client, self._device, self._object_bytes = client, device, object_bytes
        self._session: _Session | None = None
        self._losses = 0
        self._check_workers()

    def _check_workers(self) -> None:
        """Check that there are workers, and that each can do its part."""
        session = self.session
        try:
            with suppress(WorkerLostError):
                for address in session.addresses:
                    session.result(session.submit(address, worker.check, mpf_gpu.__version__))
        finally:
            self.release()

    @property
    def session(self) -> "_Session":
        """The workers at hand when this attempt at a solve began."""
        if self._session is None:
            self._session = _Session(self._client, self._device, self._object_bytes)
        return self._session

    def create(self, make: Callable[..., T], *arguments: Any) -> T:
        session = self.session
        address, key = next(session.turns), _key("object")
        made = session.submit(address, worker.create, key, make, *arguments)
        return cast(T, _Proxy(session, address, key, made))

    def map(self, function: Callable[..., T], *arguments: Iterable[Any]) -> Iterator[T]:
        # The threads only wait for the workers, so each call has its own.
        calls = list(zip(*arguments, strict=True))
        pool = ThreadPoolExecutor(len(calls))
        try:
            yield from pool.map(lambda given: function(*given), calls)
        finally:
            pool.shutdown(wait=False)

    def release(self) -> None:
        session, self._session = self._session, None
        if session is not None:
            session.end()
            self._losses += session.lost
        if self._losses > _MOST_LOSSES:
            raise DeviceError(
                f"Dask workers were lost {self._losses} times. Look in their logs: a worker that "
                "passes its --memory-limit is killed."
            )


class _Session:
    """Tasks pinned to workers. Once one of those is lost, every wait ends in `WorkerLostError`."""

    def __init__(self, client: Any, device: str, object_bytes: float) -> None:
        self._client, self._ended, self.lost = client, threading.Event(), False
        began = time.monotonic()
        while not (addresses := self._alive()):
            if time.monotonic() - began > PATIENCE_S:
                raise DeviceError(
                    f"The Dask scheduler has had no worker for {PATIENCE_S:.0f} s. Start some with "
                    "`dask worker ADDRESS`, and go on with --resume."
                )
            time.sleep(_POLL_S / 5)
        self.addresses, self.turns = sorted(addresses), itertools.cycle(sorted(addresses))
        self._handles = {
            at: worker.WorkerHandle(_key("handle"), at, device, object_bytes) for at in addresses
        }
        self._held: dict[str, Any] = {}
        self._lock = threading.Lock()

    def submit(self, address: str, task: Callable[..., Any], *arguments: Any) -> Any:
        """Start `task(handle, *arguments)` on that worker."""
        with self._watching():
            with self._lock:
                if address not in self._held:
                    handle = self._handles[address]
                    self._held[address] = self._send(address, handle.key, handle)
            # Were the arguments a part of the task, the scheduler would keep them for good.
            wrapped = self._send(address, _key("task"), worker.Task(task, arguments))
            return self._client.submit(
                worker.run, self._held[address], wrapped, workers=[address], pure=False
            )

    def result(self, future: Any) -> Any:
        """Wait for a task."""
        with self._watching():
            while not self._ended.is_set():
                with suppress(TimeoutError):
                    future.exception(timeout=_POLL_S)
                    return future.result()
                self._check_workers()
            raise CancelledError

    def end(self) -> None:
        """Stop waiting, and have the workers that are left free their objects."""
        self._ended.set()
        with suppress(Exception), self._lock:  # The scheduler may be what has failed.
            from distributed import fire_and_forget

            for address in self._alive().intersection(self._held):
                wrapped = worker.Task(worker.release, ())
                leaving = partial(worker.run, self._handles[address], wrapped)
                fire_and_forget(self._client.submit(leaving, workers=[address], pure=False))
            self._held.clear()

    def _send(self, address: str, key: str, value: object) -> Any:
        self._check_workers()
        return self._client.scatter({key: value}, workers=[address], timeout=_NOTICE_S)[key]

    @contextmanager
    def _watching(self) -> Iterator[None]:
        """Tell a failure that comes of a lost worker from any other."""
        try:
            yield
        except WorkerLostError:
            self.lost = True
            raise
        except (InputError, DeviceError):
            raise
        except Exception as error:
            for _ in range(round(_NOTICE_S / _POLL_S)):
                self._check_workers()
                if self._ended.wait(_POLL_S):
                    break
            raise DeviceError(f"A task on the Dask cluster failed: {error!r}") from error

    def _check_workers(self) -> None:
        if gone := set(self.addresses) - self._alive():
            self.lost = True
            raise WorkerLostError(f"The Dask worker at {min(gone)} was lost.")

    def _alive(self) -> set[str]:
        try:
            return set(self._client.nthreads())
        except (OSError, AttributeError, RuntimeError) as error:
            raise DeviceError(
                f"The Dask scheduler was lost ({error}). Start it again, and go on with --resume."
            ) from error


def _key(kind: str) -> str:
    return f"mpf-gpu-{kind}-{uuid.uuid4().hex}"


@dataclass
class _Proxy:
    """Stands for an object on a worker, and forwards the calls of its public methods."""

    _session: _Session
    _address: str
    _key: str
    _made: Any

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name.startswith("_"):
            raise AttributeError(name)
        return partial(self._call, name)

    def __call__(self, *arguments: Any) -> Any:
        return self._call("__call__", *arguments)

    def _call(self, name: str, *arguments: Any) -> Any:
        session = self._session
        if self._made is not None:
            self._made = session.result(self._made)
        return session.result(
            session.submit(self._address, worker.call, self._key, name, *arguments)
        )


class _SpreadDenoiser(CpuBackend):
    """Gives each worker one slab. The matches come back, so that no worker keeps any state."""

    def __init__(self, executor: DaskExecutor) -> None:
        super().__init__()
        self._executor = executor

    def bm4d(
        self,
        volume: Array,
        sigma: float,
        search: int,
        matches: Array | None = None,
        keep_matches: bool = False,
    ) -> Denoised:
        session = self._executor.session
        planes = TILE * math.ceil(len(volume) / (TILE * len(session.addresses)))

        def denoise_each(slabs: Iterable[Any]) -> Iterable[Denoised]:
            # From the last worker backwards, since the first ones have the scans.
            pairs = zip(slabs, reversed(session.addresses), strict=False)
            return map(
                session.result, [session.submit(at, worker.denoise, slab) for slab, at in pairs]
            )

        return bm4d_in_slabs(denoise_each, planes, (volume, sigma, search, matches, keep_matches))
