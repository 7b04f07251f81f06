"""Run a contest: the two sides in turn, so that a busy spell on the machine slows both."""

import gc
import statistics
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import psutil

from benchmarks.contest import Contest, Run, Unavailable
from benchmarks.machine import Machine, wait_for
from mpf_gpu.backends import Backend

_WATCH_PERIOD_S = 0.002


@dataclass
class Side:
    """The first run warms up and is watched for memory. Its time counts only if it is the last."""

    run: Run
    times: list[float] = field(default_factory=list)
    peak_bytes: int = 0
    result: Any = None

    def go(self, backend: Backend) -> None:
        """Run once."""
        gc.collect()
        if self.times:
            self._timed(backend)
            return
        with _watching(backend) as peak:
            self.result = self._timed(backend)
        self.peak_bytes = peak()

    def summary(self) -> dict[str, Any]:
        """The median, and the range of the times as a share of it."""
        times = self.times[1:] or self.times
        median = statistics.median(times)
        spread = (max(times) - min(times)) / median if len(times) > 1 else None
        return {"seconds": median, "spread": spread, "times": times, "peak_bytes": self.peak_bytes}

    def _timed(self, backend: Backend) -> Any:
        start = time.perf_counter()
        result = self.run()
        wait_for(backend)
        self.times.append(time.perf_counter() - start)
        return result


def measure(
    contest: Contest, backend: Backend, machine: Machine, repeats: int, budget_s: float
) -> dict[str, Any]:
    """One row of the results. A side that has used up `budget_s` is not run again."""
    ours, peer, note = Side(contest.ours), None, ""
    try:
        peer = Side(contest.make_peer()) if contest.make_peer else None
    except ImportError as error:
        note = f"the peer is not installed ({error}): pip install '.[bench,bm4d]'"
    except Unavailable as error:
        note = str(error)
    for _ in range(repeats + 1):
        for side in filter(None, (ours, peer)):
            if not side.times or sum(side.times) < budget_s:
                side.go(backend)
    seconds = ours.summary()["seconds"]
    return {
        "work": contest.work,
        "ours": ours.summary(),
        "peer": peer and {"name": contest.peer, **peer.summary()},
        "ratio": peer and peer.summary()["seconds"] / seconds,
        "target": contest.target,
        "share_of_peak": machine.share_of_peak(contest.flops, contest.bytes_moved, seconds),
        "quality": contest.compare(ours.result, peer and peer.result) if contest.compare else {},
        "note": note,
    }


@contextmanager
def _watching(backend: Backend) -> Iterator[Callable[[], int]]:
    """Sample the memory in use, on the GPU if there is one, and give the most that it grew."""
    process, done = psutil.Process(), threading.Event()

    def used() -> int:
        with backend.active():
            free = backend.free_bytes()
        return process.memory_info().rss if free is None else -free

    def watch() -> None:
        while not done.wait(_WATCH_PERIOD_S):
            samples.append(used())

    samples, watcher = [used()], threading.Thread(target=watch)
    watcher.start()
    try:
        yield lambda: max(samples) - samples[0]
    finally:
        done.set()
        watcher.join()
    samples.append(used())
