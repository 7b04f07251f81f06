"""The executor that keeps every object in this process."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from operator import methodcaller
from typing import Any, TypeVar

from mpf_gpu.backends import Backend
from mpf_gpu.core import Array
from mpf_gpu.methods.execution import Volumes

T = TypeVar("T")


class WorkerLostError(Exception):
    """A worker has gone, and its objects with it."""


class LocalExecutor:
    """Calls one object after another. `methods.execution.Executor` explains each method."""

    may_lose_workers = False

    def __init__(self, backend: Backend) -> None:
        self._backend = self.denoising = backend

    @property
    def workers(self) -> int:
        return 1

    def create(self, make: Callable[..., T], *arguments: Any) -> T:
        return make(self._backend, *arguments)

    def call(self, objects: Sequence[object], name: str, *arguments: Any) -> list[Any]:
        return list(self.map(methodcaller(name, *arguments), objects))

    def reduce(
        self,
        objects: Sequence[object],
        name: str,
        shared: Volumes,
        arguments: Iterable[Sequence[Any]] | None = None,
    ) -> tuple[dict[str, Array], list[Any]]:
        sums: dict[str, Array] = {}
        others = []
        for target, own in zip(objects, arguments or [()] * len(objects), strict=True):
            volumes, other = getattr(target, name)(shared, *own)
            add_volumes(sums, volumes)
            others.append(other)
            del volumes
        return sums, others

    def map(self, function: Callable[..., T], *arguments: Iterable[Any]) -> Iterator[T]:
        return map(function, *arguments)

    def release(self) -> None:
        pass


def add_volumes(sums: dict[str, Array], volumes: Volumes) -> None:
    """Add each volume in place to the sum of its name, or let it begin that sum."""
    for name, volume in volumes.items():
        if name in sums:
            sums[name] += volume
        else:
            sums[name] = volume
