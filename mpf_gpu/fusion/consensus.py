"""Multi-agent consensus equilibrium, by Mann iteration."""

import math
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from mpf_gpu.backends import Backend
from mpf_gpu.core import Array
from mpf_gpu.core.result import History

Agent = Callable[[Array], Array]
"""Takes a volume in the common frame, leaves it unchanged, and returns a better one."""

Map = Callable[..., Iterable[Any]]
"""The built-in `map`, or an executor's, to run the agents side by side."""


class Consensus:
    """Drives the scans' agents and a prior, the last of `agents`, towards one volume.

    `inputs`, `estimate` and `history` are all of its state.
    """

    def __init__(
        self,
        backend: Backend,
        agents: Sequence[Agent],
        start: Array,
        weights: Array | None,
        beta: float,
        rho: float,
    ) -> None:
        self.backend, self.agents = backend, agents
        self.weights, self.beta, self.rho = weights, beta, rho
        self.inputs = backend.xp.stack([start] * len(agents))
        self.estimate = start
        self.history: History = []

    def step(self, each: Map = map) -> None:
        """Take one Mann step: x_k = F_k(w_k), z = mean(2x - w), w_k += 2ρ (z - x_k)."""
        began, xp = time.perf_counter(), self.backend.xp
        outputs = xp.empty_like(self.inputs)
        answers = iter(each(lambda agent, w: agent(w), self.agents, self.inputs))
        for k in range(len(outputs)):
            outputs[k] = next(answers)
        estimate, gap, size = self.backend.mann_update(
            self.inputs, outputs, self.weights, self.beta, self.rho
        )
        change = xp.subtract(estimate, self.estimate, out=outputs[0])
        moved = xp.square(change, out=change).sum(dtype=xp.float64)
        self.estimate, size = estimate, float(size) or 1.0
        self.history.append(
            {
                "iteration": len(self.history) + 1,
                "residual": math.sqrt(float(gap) / size),
                "change": math.sqrt(float(moved) / size),
                "seconds": time.perf_counter() - began,
            }
        )


def is_finished(history: History, most: int, tolerance: float) -> bool:
    """Return whether `most` steps are done, or both residual and change are under `tolerance`."""
    settled = any(max(last["residual"], last["change"]) < tolerance for last in history[-1:])
    return settled or len(history) >= most
