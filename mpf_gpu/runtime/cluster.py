"""The executor on Dask workers. Each object stays on one, and the denoiser's slabs go to all."""

import itertools
import math
import threading
from collections import ChainMap
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

from mpf_gpu.backends import Backend
from mpf_gpu.backends.bm4d import TILE
from mpf_gpu.backends.slabs import Denoised, Slab, bm4d_in_slabs
from mpf_gpu.core import Array, DeviceError, InputError
from mpf_gpu.methods.execution import Volumes
from mpf_gpu.runtime.actors import Actors
from mpf_gpu.runtime.local import LocalExecutor, T, WorkerLostError
from mpf_gpu.runtime.packing import Packed, Parts, Shapes, join_parts, pack, unpack
from mpf_gpu.runtime.worker import Needs

_MOST_LOSSES = 20


class DaskExecutor(LocalExecutor):
    """The workers of `client`, each on the `device` that it finds. Close it after use.

    It checks at once that there are workers, and that each can do its part.
    """

    may_lose_workers = True

    def __init__(self, backend: Backend, client: Any, device: str, needs: Needs) -> None:
        super().__init__(backend)
        _check_client(client)
        self.denoising = cast(Backend, _SpreadDenoiser(backend, self))
        self.needs, self._actors = needs, Actors(client, device, backend.name)
        self._turns, self._assembled = itertools.count(), False
        self._keys, self._losses, self._reducing = itertools.count(), 0, threading.Lock()
        try:
            with suppress(WorkerLostError):
                self._actors.assemble(needs)
        except BaseException:
            self.close()
            raise

    @property
    def workers(self) -> int:
        return len(self.addresses)

    @property
    def addresses(self) -> list[str]:
        """The workers at hand when this attempt at a solve began."""
        if not self._assembled:
            self._actors.assemble(self.needs)
            self._assembled = True
        return self._actors.addresses

    def create(self, make: Callable[..., T], *arguments: Any) -> T:
        address = self.addresses[next(self._turns) % self.workers]
        return self.create_on(address, make, *arguments)

    def create_on(self, address: str, make: Callable[..., T], *arguments: Any) -> T:
        """Like `create`, on the worker at `address`."""
        key = f"object-{next(self._keys)}"
        (made,) = self._start([address], "create", [(key, self._pack((make, *arguments)))])
        return cast(T, _Proxy(self, address, key, made))

    def call_one(self, proxy: "_Proxy", name: str, *arguments: Any) -> Any:
        """Call a method of one object, and wait for its result."""
        self._actors.results([proxy._made])
        (packed,) = self._ask([proxy._address], "call", [(proxy._key, name, self._pack(arguments))])
        with self._backend.step():
            return unpack(self._backend, packed)

    def reduce(
        self,
        objects: Sequence[object],
        name: str,
        shared: Volumes,
        arguments: Iterable[Sequence[Any]] | None = None,
    ) -> tuple[dict[str, Array], list[Any]]:
        # Each worker is sent its part of `shared`, and fetches the other parts from its peers.
        # Each then adds up its part of all the sums. So no link carries a volume more than twice.
        proxies = cast(Sequence[_Proxy], objects)
        rows = list(arguments or [()] * len(proxies))
        addresses = list(dict.fromkeys(proxy._address for proxy in proxies))
        homes = [[k for k, p in enumerate(proxies) if p._address == at] for at in addresses]
        with self._reducing:
            self._actors.results(proxy._made for proxy in proxies)
            self._broadcast(addresses, shared)
            calls = [
                ([proxies[k]._key for k in own], name, self._pack([rows[k] for k in own]))
                for own in homes
            ]
            answers = self._ask(addresses, "reduce", calls)
            sums = self._add_up(addresses, dict(ChainMap(*(shapes for shapes, _ in answers))))
        with self._backend.step():
            found = itertools.chain(*(unpack(self._backend, packed) for _, packed in answers))
            others = dict(zip(itertools.chain(*homes), found, strict=True))
        return sums, [others[k] for k in range(len(proxies))]

    def map(self, function: Callable[..., T], *arguments: Iterable[Any]) -> Iterator[T]:
        def on_device(given: tuple[Any, ...]) -> T:
            with self._backend.active():
                return function(*given)

        # The threads mostly wait for the workers, so each call has its own.
        calls = list(zip(*arguments, strict=True))
        pool = ThreadPoolExecutor(len(calls))
        try:
            yield from pool.map(on_device, calls)
        finally:
            pool.shutdown(wait=False)

    def release(self) -> None:
        self._turns, self._assembled = itertools.count(), False
        self._losses += self._actors.lost
        self._actors.dismiss()
        if self._losses > _MOST_LOSSES:
            raise DeviceError(
                f"Dask workers were lost {self._losses} times. Look in their logs: a worker that "
                "passes its --memory-limit is killed."
            )

    def close(self) -> None:
        """Free all that the workers hold for this run."""
        self._actors.dismiss()
        self._actors.close()

    def _broadcast(self, addresses: list[str], shared: Volumes) -> None:
        if not shared:
            return
        count, peers = len(addresses), [self._actors.peer(at) for at in addresses]
        volumes = {name: self._backend.to_host(volume) for name, volume in shared.items()}
        self._ask(addresses, "put_parts", [(Parts.of(volumes, k, count),) for k in range(count)])
        shapes = {name: volume.shape for name, volume in volumes.items()}
        self._ask(addresses, "collect_parts", [(peers, shapes)] * count)

    def _add_up(self, addresses: list[str], shapes: Shapes) -> dict[str, Array]:
        if not shapes:
            return {}
        peers = [self._actors.peer(at) for at in addresses]
        parts = self._ask(addresses, "add_parts", [(peers, k) for k in range(len(peers))])
        with self._backend.step():
            return {name: self._backend.asarray(v) for name, v in join_parts(parts, shapes).items()}

    def _pack(self, value: object) -> Packed:
        return pack(self._backend, value)

    def _start(self, addresses: list[str], method: str, rows: Sequence[Sequence[Any]]) -> list[Any]:
        if self._actors.shares_gpu:
            self._backend.release_idle_memory()
        pairs = zip(addresses, rows, strict=True)
        return self._actors.start(getattr(self._actors[at], method)(*row) for at, row in pairs)

    def _ask(self, addresses: list[str], method: str, rows: Sequence[Sequence[Any]]) -> list[Any]:
        return self._actors.results(self._start(addresses, method, rows))


def _check_client(client: object) -> None:
    if not hasattr(client, "scatter") or getattr(client, "asynchronous", True):
        raise InputError(f"client must be a blocking dask.distributed.Client, not {client!r:.80}.")
    if getattr(client, "status", None) != "running":
        raise InputError("The Dask client is closed. Connect a new one.")


@dataclass
class _Proxy:
    """Stands for an object on a worker, and forwards the calls of its public methods."""

    _executor: DaskExecutor
    _address: str
    _key: str
    _made: Any

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name.startswith("_"):
            raise AttributeError(name)
        return partial(self._executor.call_one, self, name)

    def __call__(self, *arguments: Any) -> Any:
        return self._executor.call_one(self, "__call__", *arguments)


class _SpreadDenoiser:
    """A backend that gives each worker one slab to denoise. The matches come back with it."""

    def __init__(self, backend: Backend, executor: DaskExecutor) -> None:
        self._backend, self._executor = backend, executor

    def __getattr__(self, name: str) -> Any:
        return getattr(self._backend, name)

    def bm4d(
        self,
        volume: Array,
        sigma: float,
        search: int,
        matches: Array | None = None,
        keep_matches: bool = False,
    ) -> Denoised:
        executor, addresses = self._executor, self._executor.addresses
        planes = TILE * math.ceil(len(volume) / (TILE * len(addresses)))

        def denoise(slab: Slab, address: str) -> Denoised:
            return executor.create_on(address, _Denoiser)(*slab)

        def denoise_each(slabs: Iterable[Slab]) -> Iterable[Denoised]:
            slabs = list(slabs)
            return executor.map(denoise, slabs, addresses[-len(slabs) :])

        whole = (volume, sigma, search, matches, keep_matches)
        return bm4d_in_slabs(self._backend.xp, denoise_each, planes, whole)


@dataclass
class _Denoiser:
    backend: Backend

    def __call__(
        self, volume: Array, sigma: float, search: int, matches: Array | None, keep_matches: bool
    ) -> Denoised:
        known = None if matches is None else self.backend.xp.asarray(matches)
        with self.backend.step():
            return self.backend.bm4d(volume, sigma, search, known, keep_matches)
