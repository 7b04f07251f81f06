"""The one way in which warnings and notes travel, from any stage to the result.

A warning asks the user to act. A note tells of a routine correction or choice that was made.
"""

import logging
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from mpf_gpu.core.errors import DataWarning

LOGGER = logging.getLogger("mpf_gpu")


@dataclass
class Messages:
    """The warnings and notes of some piece of work, in their order and without repeats."""

    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


_current: ContextVar[Messages | None] = ContextVar("messages", default=None)
_muted = ContextVar("muted", default=False)


def warn(message: str) -> None:
    """Record something that the user must act on, and raise it as a `DataWarning`."""
    record(warnings=[message])
    if not _muted.get():
        warnings.warn(message, DataWarning, stacklevel=3)


def note(message: str) -> None:
    """Record a routine correction or choice, and log it at the level INFO."""
    record(notes=[message])
    if not _muted.get():
        LOGGER.info("%s", message)


def record(warnings: Iterable[str] = (), notes: Iterable[str] = ()) -> None:
    """Add messages to the innermost `collect_messages`, without showing them to the user."""
    if (messages := _current.get()) is not None:
        messages.warnings = list(dict.fromkeys([*messages.warnings, *warnings]))
        messages.notes = list(dict.fromkeys([*messages.notes, *notes]))


@contextmanager
def collect_messages(muted: bool = False) -> Iterator[Messages]:
    """Collect the messages that this thread raises inside `with`, whatever the warning filters.

    With `muted`, they are neither raised as Python warnings nor logged.
    """
    token, muting = _current.set(messages := Messages()), _muted.set(muted or _muted.get())
    try:
        yield messages
    finally:
        _current.reset(token)
        _muted.reset(muting)
