"""Where the agents of a solve run: in this process, or on a cluster's workers."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, Protocol

from mpf_gpu.backends import Backend
from mpf_gpu.core import Array


class WorkerLostError(Exception):
    """A worker has gone, and its agents with it."""


class StatefulAgent(Protocol):
    """An agent whose state, as host arrays by name, can be saved and put back."""

    def __call__(self, volume: Array) -> Array: ...

    def state(self) -> dict[str, Array]: ...

    def restore(self, state: Mapping[str, Array]) -> None: ...


class Crew:
    """This process, which runs one agent after another. `cluster.Cluster` is the other crew.

    Attributes:
        denoising: The backend whose `bm4d` the prior calls.
        may_lose_workers: Whether a solve must be ready to make its agents again.
    """

    may_lose_workers = False

    def __init__(self, backend: Backend) -> None:
        self.backend = self.denoising = backend

    def hire(self, make: Callable[..., StatefulAgent], *arguments: Any) -> StatefulAgent:
        """The agent `make(backend, *arguments)`."""
        return make(self.backend, *arguments)

    def each(self, call: Callable[..., Any], *arguments: Iterable[Any]) -> Iterable[Any]:
        """`map`, for calls of agents."""
        return map(call, *arguments)

    def dismiss(self) -> None:
        """Free all that was hired."""
