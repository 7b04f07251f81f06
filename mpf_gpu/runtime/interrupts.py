"""Let Ctrl-C and SIGTERM wait for a checkpoint."""

import signal
import threading
from collections.abc import Callable
from types import FrameType
from typing import Any

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class HeldSignals:
    """Inside `with`, the first signal is held until the end. A second one acts at once.

    Either then does just what it would have done: the handlers from before are put back.
    """

    def __init__(self, on_first: Callable[[], None]) -> None:
        self.held: int | None = None
        self._on_first = on_first
        self._before: dict[int, Any] = {}

    def __enter__(self) -> "HeldSignals":
        if threading.current_thread() is threading.main_thread():
            for number in _SIGNALS:
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    self._before[number] = signal.signal(number, self._hold)
        return self

    def __exit__(self, *_: object) -> None:
        while self._before:
            signal.signal(*self._before.popitem())
        number, self.held = self.held, None
        if number is not None:
            signal.raise_signal(number)

    def _hold(self, number: int, _: FrameType | None) -> None:
        first, self.held = self.held is None, number
        if first:
            self._on_first()
        else:
            self.__exit__()
