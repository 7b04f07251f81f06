"""A method that owes nothing to the consensus loop: gradient descent, with an object per scan."""

import numpy as np

from mpf_gpu.fusion.scan_grid import scan_grids_around
from mpf_gpu.methods.cost import Cost
from mpf_gpu.methods.protocol import Solution


class Term:
    def __init__(self, backend, scan, scan_grid):
        self.backend, self.scan_grid = backend, scan_grid
        self.pair = backend.projector(scan.geometry, scan_grid.grid)
        self.rays = self.pair.pack(scan.projections)

    def gradient(self, x):
        residual = self.pair.forward(self.scan_grid.to_scan(self.backend, x, 1)) - self.rays
        gradient = self.scan_grid.to_common(self.backend, self.pair.back(residual), 1)
        return {"gradient": gradient, "misfit": float((residual**2).sum())}


class Descent:
    def __init__(self, problem, steps):
        self.problem, self.steps, self.history = problem, steps, []
        pairs = zip(problem.scans, scan_grids_around(problem.poses, problem.grid), strict=True)
        self.terms = [problem.executor.create(Term, *pair) for pair in pairs]
        self.x = problem.backend.xp.zeros(problem.grid.shape, np.float32)
        self.rate, self.misfits = 4e-3, []

    @property
    def finished(self):
        return len(self.history) >= self.steps

    def step(self):
        answers = self.problem.executor.call(self.terms, "gradient", self.x)
        gradient = sum(answer["gradient"] for answer in answers)
        self.x = self.x - self.rate * gradient / abs(gradient).max()
        self.rate, self.misfits = 0.9 * self.rate, [answer["misfit"] for answer in answers]
        self.history.append({"iteration": len(self.history) + 1, "residual": sum(self.misfits)})

    def state(self):
        return {"x": self.x, "rate": self.rate, "misfits": self.misfits}

    def restore(self, state):
        self.x = self.problem.backend.asarray(state["x"])
        self.rate, self.misfits = state["rate"], state["misfits"]


class Toy:
    name, uses = "toy", ("iterations",)

    def check(self, geometries, settings):
        pass

    def cost(self, sizes, settings):
        return Cost(5 * sizes.result, 5 * sizes.result, 3 * sizes.result, sizes.result, 1)

    def solve(self, problem):
        steps = problem.options.settings.iterations
        solver = problem.run_loop(
            lambda: Descent(problem, steps), stage="Fusing", steps=steps, setup=[problem.grid.shape]
        )
        details = [{"<misfit>": misfit} for misfit in solver.misfits]
        return Solution(solver.x, problem.grid, {"method": "toy"}, solver.history, details=details)
