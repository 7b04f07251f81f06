"""The executor that keeps every object in this process."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from operator import methodcaller
from typing import Any, TypeVar

from mpf_gpu.backends import Backend

T = TypeVar("T")


class WorkerLostError(Exception):
    """A worker has gone, and its objects with it."""


class LocalExecutor:
    """Calls one object after another. `methods.execution.Executor` explains each method."""

    may_lose_workers = False

    def __init__(self, backend: Backend) -> None:
        self._backend = self.denoising = backend

    def create(self, make: Callable[..., T], *arguments: Any) -> T:
        return make(self._backend, *arguments)

    def call(self, objects: Sequence[object], name: str, *arguments: Any) -> list[Any]:
        return list(self.map(methodcaller(name, *arguments), objects))

    def map(self, function: Callable[..., T], *arguments: Iterable[Any]) -> Iterator[T]:
        return map(function, *arguments)

    def release(self) -> None:
        pass
