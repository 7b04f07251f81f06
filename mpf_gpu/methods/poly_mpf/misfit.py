"""The misfit of all scans, as terms that the executor's workers share."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from mpf_gpu.core import Array, Floats, Scan
from mpf_gpu.core.geometry import select_views
from mpf_gpu.methods.execution import Volumes
from mpf_gpu.methods.poly_mpf.channel import Curvature
from mpf_gpu.methods.poly_mpf.fields import LOW
from mpf_gpu.methods.poly_mpf.rays import ViewRun
from mpf_gpu.methods.poly_mpf.review import Review, Wanted
from mpf_gpu.methods.poly_mpf.term import Round, ScanTerm, moment_name
from mpf_gpu.methods.protocol import Problem
from mpf_gpu.physics.noise import measure_noise
from mpf_gpu.physics.scanner import Scanner
from mpf_gpu.physics.stray import LAG

SHARE_STEP = 2
"""Each scan's share of the information is kept for one voxel in so many, along each axis."""


class Misfit:
    """Every sum over views is the same, to rounding, however many workers there are."""

    def __init__(self, problem: Problem) -> None:
        self._backend, self._executor = problem.backend, problem.executor
        self.noise = [measure_noise(problem.backend, s.projections) for s in problem.scans]
        workers, count = problem.executor.workers, len(problem.scans)
        # Terms go to the workers in turn, so either way each gets an equal share.
        pieces = workers // count if workers % count == 0 else workers
        self._terms: list[ScanTerm] = []
        self._scans: list[int] = []
        for k, (scan, pose) in enumerate(zip(problem.scans, problem.poses, strict=True)):
            for run in _runs(scan, pieces):
                self._terms.append(problem.executor.create(ScanTerm, k, run, pose))
                self._scans.append(k)

    def begin(
        self, plans: Sequence[Round], scanner: Scanner, shifts: Sequence[Floats], volumes: Volumes
    ) -> tuple[dict[str, Curvature], list[Array]]:
        """Set up a round. Return each volume's curvature, and each scan's share of `LOW`'s."""
        rows = [(plans[k], scanner, shifts[k]) for k in self._scans]
        sums, _ = self._executor.reduce(self._terms, "begin", volumes, rows)
        totals: dict[str, Curvature] = {}
        shares = []
        for k, plan in enumerate(plans):
            first, second = (
                {name: sums.pop(moment_name(k, power, name)) for name in plan.regions}
                for power in (1, 2)
            )
            shares.append(first[LOW][::SHARE_STEP, ::SHARE_STEP, ::SHARE_STEP].copy())
            for name in plan.regions:
                gain = plan.sampling.gain
                own = Curvature.of_scan(self._backend, gain, first.pop(name), second.pop(name))
                totals[name] = totals[name] + own if name in totals else own
        return totals, shares

    def gradients(
        self, scanner: Scanner, shifts: Sequence[Floats], volumes: Volumes, wanted: Wanted
    ) -> tuple[dict[str, Array], list[Review]]:
        """Return the gradient by each volume, and what each scan says of the scanner."""
        rows = [(scanner, shifts[k], wanted) for k in self._scans]
        totals, found = self._executor.reduce(self._terms, "gradients", volumes, rows)
        reviews = [Review(np.zeros_like(own)) for own in shifts]
        for k, review in zip(self._scans, found, strict=True):
            reviews[k].add(review)
        return totals, reviews


def _runs(scan: Scan, pieces: int) -> Iterator[ViewRun]:
    count = len(scan.projections)
    weights = scan.weights
    if weights is not None and weights.dtype != np.bool_ and (most := float(weights.max())) != 1:
        weights = weights / np.float32(most)
    for start, stop in pairwise(np.linspace(0, count, min(pieces, count) + 1).astype(int).tolist()):
        views = slice(max(start - max(LAG), 0), stop)
        yield ViewRun(
            scan.projections[views],
            None if weights is None else weights[views],
            select_views(scan.geometry, views),
            first=views.start,
            lead=start - views.start,
        )
