"""Run any solver so that it outlasts an interrupt, a kill or a lost worker."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext, suppress

import mpf_gpu
from mpf_gpu.core import Progress, warn
from mpf_gpu.methods.execution import Executor, S, SavedState, Solver
from mpf_gpu.runtime.checkpoints import MemoryStore, Store
from mpf_gpu.runtime.fingerprint import digest
from mpf_gpu.runtime.interrupts import HeldSignals
from mpf_gpu.runtime.local import WorkerLostError

CHECKPOINT_SHARE = 0.1
"""The most time that checkpoints may take, against that of the steps."""
# What is assumed until a checkpoint has been timed.
_BYTES_A_SECOND = 1e9


class CheckpointedLoop:
    """The `methods.execution.RunLoop` of one run. With no `store`, it writes nothing to disk.

    A resumed run works its set-up out again, and takes only the solver's state from the checkpoint.
    """

    def __init__(self, executor: Executor, store: Store | None, progress: Progress) -> None:
        self._executor, self._progress, self._on_disk = executor, progress, store is not None
        self._store = store or (MemoryStore() if executor.may_lose_workers else None)
        self._solves = 0
        self._save_seconds: float | None = None

    def __call__(
        self,
        make_solver: Callable[[], S],
        *,
        stage: str,
        steps: int,
        setup: Sequence[object],
        state_bytes: float = 0,
    ) -> S:
        self._solves += 1
        mark = digest([mpf_gpu.__version__, *setup])
        while True:
            try:
                solver = make_solver()
                self._resume(solver, mark)
                self._report(solver, stage, steps)
                while not solver.finished:
                    self._advance(solver, stage, steps, mark, state_bytes)
                return solver
            except WorkerLostError as loss:
                warn(f"{loss} The solve went on from its last checkpoint.")
            finally:
                self._executor.release()

    def _resume(self, solver: Solver, setup: str) -> None:
        if not (self._store and (saved := self._store.load(self._solves))):
            return
        if not (exact := saved.record["setup"] == setup):
            warn(
                "The checkpoint was made by another release or on another kind of device. The "
                "solve went on from its volumes, so it may differ a little from an unbroken one."
            )
        solver.history[:] = saved.record["history"]
        solver.restore(SavedState(saved.names(), saved.value, exact, saved.record["finished"]))

    def _advance(
        self, solver: Solver, stage: str, steps: int, setup: str, state_bytes: float
    ) -> None:
        """Step until a checkpoint is affordable or asked for, or to the end, and save."""
        signals, began = HeldSignals(self._announce_stop), time.perf_counter()
        cost = self._save_seconds or state_bytes / _BYTES_A_SECOND
        with signals if self._on_disk else nullcontext():
            while True:
                solver.step()
                self._report(solver, stage, steps)
                affordable = cost < CHECKPOINT_SHARE * (time.perf_counter() - began)
                if solver.finished or affordable or signals.held:
                    break
            if self._store and (self._on_disk or not solver.finished):
                self._save(self._store, solver, setup)

    def _report(self, solver: Solver, stage: str, steps: int) -> None:
        done = len(solver.history)
        self._progress(stage, done, done if solver.finished else steps)

    def _announce_stop(self) -> None:
        with suppress(RuntimeError):  # The signal may have come in the middle of a print.
            self._progress("Stopping at a checkpoint (interrupt again to stop at once)", 1, 1)

    def _save(self, store: Store, solver: Solver, setup: str) -> None:
        began, state = time.perf_counter(), solver.state()
        record = {"setup": setup, "history": solver.history, "finished": bool(solver.finished)}
        store.save(self._solves, record, state.items() if isinstance(state, Mapping) else state)
        if not solver.finished:
            self._save_seconds = time.perf_counter() - began
