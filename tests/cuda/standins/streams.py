"""Streams whose work is put off for as long as a GPU might: until something waits for it."""

from types import SimpleNamespace


class Stream:
    """Stands in for a `cupy.cuda.Stream` that does not block. The default one works at once."""

    def __init__(self, machine, default=False):
        self._machine, self._default = machine, default
        self._queue, self._done, self._follows = [], 0, -1

    def __enter__(self):
        self._before, self._machine.current.stream = self._machine.current.stream, self
        return self

    def __exit__(self, *error):
        self._machine.current.stream = self._before

    def enqueue(self, work):
        assert self._follows == self._machine.current.operations, (
            "a copy could overtake the default stream's work"
        )
        self._queue.append(work)

    def record(self):
        at = self._machine.current.operations if self._default else self._done + len(self._queue)
        return SimpleNamespace(stream=self, at=at)

    def wait_event(self, event):
        if event.stream._default:
            self._follows = event.at
        else:
            event.stream._run_until(event.at)

    def synchronize(self):
        self._run_until(self._done + len(self._queue))

    def _run_until(self, count):
        with self:
            while self._done < count:
                self._done += 1
                self._queue.pop(0)()
