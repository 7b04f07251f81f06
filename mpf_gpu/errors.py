"""What the library raises and warns with."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_doubts: ContextVar[list[str] | None] = ContextVar("doubts", default=None)


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the mend."""


class DeviceError(RuntimeError):
    """The machine cannot do what was asked: no usable GPU, or no memory or disk left."""


class DataWarning(UserWarning):
    """The work goes on, but there is a doubt about the data or the result."""


def warn(message: str) -> None:
    """Raise a doubt, in words that an operator can read in the report."""
    if (doubts := _doubts.get()) is not None and message not in doubts:
        doubts.append(message)
    warnings.warn(message, DataWarning, stacklevel=3)


@contextmanager
def noting_doubts() -> Iterator[list[str]]:
    """Note every doubt raised inside, whatever the caller's warning filters do with it."""
    doubts: list[str] = []
    token = _doubts.set(doubts)
    try:
        yield doubts
    finally:
        _doubts.reset(token)
