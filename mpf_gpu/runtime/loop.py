"""Run the consensus loop so that it outlasts a kill or a lost worker."""

import time
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import asdict, dataclass

import mpf_gpu
from mpf_gpu.core import Array, Grid, Pose, Progress, note, warn
from mpf_gpu.fusion.consensus import Consensus
from mpf_gpu.methods.consensus import Fusion, History, make_agents
from mpf_gpu.operators.resample import transform_volume
from mpf_gpu.operators.sampling import sample
from mpf_gpu.runtime.checkpoints import Arrays, MemoryStore, Saved, Store
from mpf_gpu.runtime.fingerprint import digest
from mpf_gpu.runtime.interrupts import HeldSignals
from mpf_gpu.runtime.local import Crew, StatefulAgent, WorkerLostError

CHECKPOINT_SHARE = 0.1
"""The most time that checkpoints may take, against that of the iterations."""
# What is assumed until a checkpoint has been timed. One holds about three times the loop's inputs.
_SECONDS_AN_INPUT_BYTE = 3 / 1e9


@dataclass(frozen=True)
class _Solve:
    """One solve of a run. `setup` is a digest of all that its loop starts from."""

    number: int
    fusion: Fusion
    grid: Grid
    setup: str


class Solver:
    """The solves of one run, in their order. With no `store`, none has checkpoints on disk.

    A resumed run works its set-up out again, and takes only the loop's state from the checkpoint.
    """

    def __init__(self, crew: Crew, store: Store | None, progress: Progress) -> None:
        self._crew, self._backend, self._progress = crew, crew.backend, progress
        self._lasting = store is not None
        self._store = store or (MemoryStore() if crew.may_lose_workers else None)
        self._solves = 0
        self._save_seconds: float | None = None

    def __call__(self, fusion: Fusion) -> tuple[Array, History]:
        """The volume on which the agents settle, and how they got there."""
        self._solves += 1
        setup = self._digest(fusion) if self._store else ""
        solve = _Solve(self._solves, fusion, fusion.terms[0].scan_grid.common, setup)
        while True:
            try:
                return _noting_the_end(fusion, *self._attempt(solve))
            except WorkerLostError as loss:
                warn(f"{loss} The solve went on from its last checkpoint.")
            finally:
                self._crew.dismiss()

    def _attempt(self, solve: _Solve) -> tuple[Array, History]:
        fusion, settings = solve.fusion, solve.fusion.settings
        most, tolerance = int(settings.number("iterations")), settings.number("tolerance")
        saved = self._store.load(solve.number) if self._store else None
        history = list(saved.record["history"]) if saved else []
        start = self._volume(solve, saved, "estimate") if saved else fusion.start
        if saved and saved.record["setup"] != solve.setup:
            warn(
                "The checkpoint was made by another release or on another kind of device. The "
                "solve went on from its volumes, so it may differ a little from an unbroken one."
            )
        if saved and saved.record["finished"]:
            self._progress(fusion.stage, len(history), len(history))
            return start, history
        self._progress(fusion.stage, len(history), most)
        agents = make_agents(self._crew, fusion, start)
        beta, rho = settings.number("beta"), settings.number("rho")
        loop = Consensus(self._backend, agents, start, fusion.weights, beta, rho)
        if saved:
            loop.history = history
            self._restore(solve, saved, loop, agents)
        del start, saved
        while not loop.finished(most, tolerance):
            self._iterate(solve, loop, agents, most, tolerance)
        return loop.estimate, loop.history

    def _iterate(
        self,
        solve: _Solve,
        loop: Consensus,
        agents: Sequence[StatefulAgent],
        most: int,
        tolerance: float,
    ) -> None:
        """Go on to the next checkpoint, or to the end."""
        signals, began = HeldSignals(self._announce_stop), time.perf_counter()
        cost = self._save_seconds or loop.inputs.nbytes * _SECONDS_AN_INPUT_BYTE
        with signals if self._lasting else nullcontext():
            while True:
                loop.step(self._crew.each)
                done, finished = len(loop.history), loop.finished(most, tolerance)
                self._progress(solve.fusion.stage, done, done if finished else most)
                affordable = cost < CHECKPOINT_SHARE * (time.perf_counter() - began)
                if finished or affordable or signals.held:
                    break
            if self._store and (self._lasting or not finished):
                self._save(self._store, solve, loop, [] if finished else agents)

    def _announce_stop(self) -> None:
        with suppress(RuntimeError):  # The signal may have come in the middle of a print.
            self._progress("Stopping at a checkpoint (interrupt again to stop at once)", 1, 1)

    def _save(
        self, store: Store, solve: _Solve, loop: Consensus, agents: Sequence[StatefulAgent]
    ) -> None:
        """With no agents, the solve is finished, and its estimate is all that is kept."""

        def arrays() -> Arrays:
            yield "estimate", self._backend.to_host(loop.estimate)
            for k, agent in enumerate(agents):
                yield f"input{k}", self._backend.to_host(loop.inputs[k])
                yield from ((f"agent{k}.{name}", array) for name, array in agent.state().items())

        began = time.perf_counter()
        record = {
            "setup": solve.setup,
            "grid": asdict(solve.grid),
            "history": loop.history,
            "finished": not agents,
        }
        store.save(solve.number, record, arrays())
        if agents:
            self._save_seconds = time.perf_counter() - began

    def _restore(
        self, solve: _Solve, saved: Saved, loop: Consensus, agents: Sequence[StatefulAgent]
    ) -> None:
        for k, agent in enumerate(agents):
            loop.inputs[k] = self._volume(solve, saved, f"input{k}")
            # Under another set-up an agent's state means nothing, so it stays warm at the estimate.
            if saved.record["setup"] == solve.setup:
                names = [name for name in saved.record["arrays"] if name.startswith(f"agent{k}.")]
                agent.restore({name.partition(".")[2]: saved.read(name) for name in names})

    def _volume(self, solve: _Solve, saved: Saved, name: str) -> Array:
        volume = self._backend.asarray(saved.read(name))
        if saved.record["setup"] != solve.setup:
            volume = transform_volume(
                self._backend, volume, Pose(), Grid(**saved.record["grid"]), solve.grid, 1
            )
            volume *= solve.fusion.support
        return volume

    def _digest(self, fusion: Fusion) -> str:
        arrays = [fusion.start] + [a for t in fusion.terms for a in (t.projections, t.weights)]
        grids = [
            asdict(grid) for t in fusion.terms for grid in (t.scan_grid.common, t.scan_grid.grid)
        ]
        samples = [(array.shape, sample(self._backend, array, 1000)) for array in arrays]
        return digest([mpf_gpu.__version__, fusion.settings.plain(), grids, samples])


def _noting_the_end(fusion: Fusion, volume: Array, history: History) -> tuple[Array, History]:
    gap, tolerance = max(history[-1]["residual"], history[-1]["change"]), fusion.settings.tolerance
    if tolerance and gap >= tolerance:
        note(
            f"{fusion.stage} stopped at its limit of {len(history)} iterations, with a residual of "
            f"{gap:.2g} against a tolerance of {tolerance:g}."
        )
    return volume, history
