"""What a case hands to the harness."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

from mpf_gpu.backends import Backend

Run: TypeAlias = Callable[[], Any]


class Unavailable(Exception):
    """A case or its peer cannot run here. The message says why."""


@dataclass(frozen=True)
class Options:
    """`size` is the side of the volume; a case may scale its work by it."""

    backend: Backend
    size: int

    @property
    def device(self) -> str:
        """What to pass to the public functions."""
        return self.backend.name


@dataclass(frozen=True)
class Contest:
    """Our call and a peer's, on the same input.

    Attributes:
        work: The task, in a few words.
        make_peer: Prepares the peer's call, untimed. If it raises `ImportError` or `Unavailable`,
            ours is timed alone.
        target: The least ratio of the peer's time to ours that we aim for.
        flops: The arithmetic of the textbook algorithm, for the share of the machine's peak.
        bytes_moved: The least that must be read and written, likewise.
        compare: Figures of quality, from our result and the peer's (or `None`).
    """

    work: str
    ours: Run
    peer: str = ""
    make_peer: Callable[[], Run] | None = None
    target: float | None = None
    flops: float = 0
    bytes_moved: float = 0
    compare: Callable[[Any, Any], dict[str, float]] | None = None
