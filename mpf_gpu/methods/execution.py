"""What a method may ask of the runtime: a loop with checkpoints, and a home for its objects."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from mpf_gpu.backends import Backend
from mpf_gpu.core import Array
from mpf_gpu.core.result import History

Volumes = Mapping[str, Array]
"""Arrays of float32 on the device, by name."""

State = Mapping[str, Any] | Iterable[tuple[str, Any]]
"""Arrays on any device, and values that JSON can hold, by name. Pairs are written one at a time,
which saves memory. The names in `runtime.checkpoints.RESERVED` are taken."""


@dataclass(frozen=True, eq=False)
class SavedState(Mapping[str, Any]):
    """A solver's `State` from a checkpoint. Each look-up of an array reads a new NumPy array.

    Attributes:
        exact: Whether the checkpoint has this run's `setup`. If not, another release or kind of
            device made it, its grids may differ, and the user has been warned.
        finished: Whether the solver had finished.
    """

    names: Sequence[str]
    read: Callable[[str], Any]
    exact: bool
    finished: bool

    def __getitem__(self, name: str) -> Any:
        if name not in self.names:
            raise KeyError(name)
        return self.read(name)

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)


class Solver(Protocol):
    """An iteration whose state can be saved between any two steps."""

    @property
    def history(self) -> History:
        """A list with a row for each step so far. The loop saves it, and refills it on resuming."""

    @property
    def finished(self) -> bool:
        """Whether no step is left."""

    def step(self) -> None:
        """Take one step, and append its row to `history`."""

    def state(self) -> State:
        """Return all that the steps have changed; once finished, all that the method needs."""

    def restore(self, state: SavedState) -> None:
        """Go on from a checkpoint. It is called on a new solver, after `history` is refilled."""


S = TypeVar("S", bound=Solver)
T = TypeVar("T")


class RunLoop(Protocol):
    """Runs solvers. A method may run several, if it always does so in the same order."""

    def __call__(
        self,
        make_solver: Callable[[], S],
        *,
        stage: str,
        steps: int,
        setup: Sequence[object],
        state_bytes: float = 0,
    ) -> S:
        """Step a solver until it has finished, and return it.

        Args:
            make_solver: Called again after a worker is lost. What the solver created on the
                executor is released at that point, and when the loop ends.
            stage: The name of its progress bar.
            steps: The most steps that it takes.
            setup: Plain values and small NumPy arrays that identify what the solver starts from,
                such as its grids, its settings and samples of its data. See `SavedState.exact`.
            state_bytes: About the size of its state, by which the first checkpoint is timed.
        """


class Executor(Protocol):
    """Holds stateful objects, in this process or on Dask workers.

    Arguments and results must be picklable. Their float32 and boolean arrays, also inside
    dataclasses, lists, tuples and dicts, arrive on the receiver's device; other arrays arrive in
    NumPy. Nothing is copied within one process, so neither side may change what it has passed.

    Attributes:
        denoising: The backend whose `bm4d` uses all the workers.
        may_lose_workers: Whether a solver may have to be made a second time.
    """

    denoising: Backend
    may_lose_workers: bool

    @property
    def workers(self) -> int:
        """How many objects can work at once. `create` takes the workers in turn."""

    def create(self, make: Callable[..., T], *arguments: Any) -> T:
        """Return `make(backend, *arguments)`, or a proxy for its methods on the next worker."""

    def call(self, objects: Sequence[object], name: str, *arguments: Any) -> list[Any]:
        """Call the method `name` of every object, side by side, and return their results."""

    def reduce(
        self,
        objects: Sequence[object],
        name: str,
        shared: Volumes,
        arguments: Iterable[Sequence[Any]] | None = None,
    ) -> tuple[dict[str, Array], list[Any]]:
        """Call `name(shared, *own)` of every object, each with its `own` row of `arguments`.

        Each call returns new `Volumes`, and anything else. This returns the sum of the volumes of
        each name, and the list of the rest. However many workers there are, the volumes cross
        the link of this process once each way.
        """

    def map(self, function: Callable[..., T], *arguments: Iterable[Any]) -> Iterator[T]:
        """Map as lazily as the built-in, but run the calls of proxies side by side."""

    def release(self) -> None:
        """Free every object that was created."""
