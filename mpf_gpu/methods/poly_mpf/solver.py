"""The rounds of `poly-mpf`, from coarse to fine.

A round draws the metal's region, weighs the rays, and takes a few accelerated proximal gradient
steps. In all but the final rounds, the scanner is refitted between them. There is no line search,
so an inexact transpose does no harm. Only the volumes and the scanner carry over from a round, and
they are all that a checkpoint holds.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from statistics import median
from typing import Any

import numpy as np

from mpf_gpu.core import Array, Floats, Grid
from mpf_gpu.core.options import Denoiser
from mpf_gpu.core.result import History
from mpf_gpu.methods.consensus import denoise
from mpf_gpu.methods.execution import SavedState
from mpf_gpu.methods.poly_mpf.channel import Channel
from mpf_gpu.methods.poly_mpf.fields import (
    HIGH,
    LOW,
    Estimate,
    Evenness,
    Field,
    Region,
    coarse_region,
    exterior_name,
    split,
)
from mpf_gpu.methods.poly_mpf.levels import Sampling, coarse_factors, outline_mm, sampling_of
from mpf_gpu.methods.poly_mpf.misfit import Misfit
from mpf_gpu.methods.poly_mpf.priors import Unknowns, make_channels
from mpf_gpu.methods.poly_mpf.review import Review, Wanted
from mpf_gpu.methods.poly_mpf.start import coarse_fdk, typical_depths
from mpf_gpu.methods.poly_mpf.term import Round
from mpf_gpu.methods.poly_mpf.tuning import Tuning
from mpf_gpu.methods.poly_mpf.wander import shifts_of_moves, stepped_shifts
from mpf_gpu.methods.protocol import Problem
from mpf_gpu.physics.beam import Materials, in_measured_units
from mpf_gpu.physics.fit import Limits, refit
from mpf_gpu.physics.scanner import Acquisition, Scanner

# The noise of a plain reconstruction is about this many times what the prior takes off.
_NOISE_OVER_SHRINKAGE = 3.0
_MOST_BOOST = 3.0
# With under this share of Σ a² in the rays that miss the metal, they say little of the grey values.
_FEW_CLEAR_RAYS = 0.02
# A blur of this variance, in pixels², takes about half of the finest noise away.
_HALF_WHITE_BLUR = 0.12


@dataclass(frozen=True)
class Schedule:
    """The caller's settings, each with a value. `reconstruct` explains them."""

    iterations: int
    tolerance: float
    inner_iterations: int
    denoiser: Denoiser = "bm4d"
    denoiser_sigma: float | None = None


class PolySolver:
    """A `Solver` whose step is one round on the finest level. The first does the coarse ones too.

    Attributes:
        shifts: For each scan, each view's `[view, 2]` in the finest level's pixels.
        found: Plain values from the last round.
        arrays: By name, each scan's share of the information and its worst view.
    """

    def __init__(self, problem: Problem, schedule: Schedule, tuning: Tuning) -> None:
        self._problem, self._schedule, self._tuning = problem, schedule, tuning
        self._backend, self._misfit = problem.backend, Misfit(problem)
        self._part = Region(problem.layout.common, problem.layout.support)
        self._outline = outline_mm(self._backend, self._part)
        centre = problem.poses[0].apply(self._outline).mean(axis=0)
        self._moves = shifts_of_moves(problem.geometries[0], centre)
        exteriors = {exterior_name(k): e for k, e in enumerate(problem.layout.exteriors) if e}
        self._outside = {name: Region(e.grid, e.mask) for name, e in exteriors.items()}
        self.estimate: Estimate = {name: Field(e.grid, e.volume) for name, e in exteriors.items()}
        self._depths = typical_depths(problem)
        self._samplings: dict[tuple[int, float, bool], Sampling] = {}
        self.history: History = []
        self.finished = False
        self.scanner = Scanner(Materials(), (Acquisition(),) * len(problem.scans))
        self.shifts = [np.zeros((len(scan.projections), 2)) for scan in problem.scans]
        self.found: dict[str, Any] = {"photons": [n.photons for n in self._misfit.noise]}
        self.arrays: dict[str, Array] = {}

    def step(self) -> None:
        began, schedule, tuning = time.perf_counter(), self._schedule, self._tuning
        if not (done := len(self.history)):
            self._solve_coarsely()
            # With no metal to settle, or with few iterations, the first rounds with slack go.
            wanted = tuning.fine_slack[0 if HIGH in self.estimate else -1 :]
            self.found["slacks"] = [*wanted, 0.0][-schedule.iterations :]
        slacks = self.found["slacks"]
        slack = slacks[min(done, len(slacks) - 1)]
        steps = min(tuning.steps, schedule.inner_iterations) if slack else schedule.inner_iterations
        change, residual = self._round(self._part, slack, steps, f"Round {done + 1}")
        row = {"iteration": done + 1, "residual": residual, "change": change}
        self.history.append(row | {"seconds": time.perf_counter() - began})
        settled = not slack and change < schedule.tolerance
        self.finished = settled or done + 1 >= schedule.iterations

    def state(self) -> Iterator[tuple[str, Any]]:
        yield "grids", {name: asdict(field.grid) for name, field in self.estimate.items()}
        yield from ((name, field.values) for name, field in self.estimate.items())
        yield from ((f"shifts{k}", shifts) for k, shifts in enumerate(self.shifts))
        yield from ((f"found.{name}", array) for name, array in self.arrays.items())
        yield from {"scanner": self.scanner.plain(), "found": self.found}.items()

    def restore(self, state: SavedState) -> None:
        asarray, grids = self._backend.asarray, state["grids"]
        self.estimate = {name: Field(Grid(**grids[name]), asarray(state[name])) for name in grids}
        self.shifts = [state[f"shifts{k}"] for k in range(len(self.shifts))]
        self.scanner, self.found = Scanner.from_plain(state["scanner"]), state["found"]
        names = [name for name in state if name.startswith("found.")]
        self.arrays = {name.partition(".")[2]: asarray(state[name]) for name in names}
        # Under another set-up, one more round puts everything on this run's grids.
        self.finished = state.finished and state.exact

    def release(self) -> None:
        """Free the rays. No step can follow."""
        del self._misfit

    def _solve_coarsely(self) -> None:
        backend, tuning, voxel = self._backend, self._tuning, self._part.grid.voxel_mm
        factors = coarse_factors(self._part.grid, tuning.coarsest_voxels)
        for factor in factors:
            part = coarse_region(backend, self._part, factor * voxel)
            if factor == factors[0]:
                self.estimate[LOW] = coarse_fdk(self._problem, part.grid)
                self._keep_units(self.scanner)
            for slack in tuning.coarse_slack:
                self._round(part, slack, tuning.coarse_steps, f"At 1/{factor} resolution")

    def _round(self, part: Region, slack: float, steps: int, stage: str) -> tuple[float, float]:
        """Return the last step's change over the matrix, and the worst scan's misfit."""
        tuning, (channels, voxels) = self._tuning, self._begin(part, slack)
        for step in range(steps):
            self._problem.progress(stage, step, steps)
            momentum = min(tuning.momentum if slack else tuning.final_momentum, step / (step + 3))
            wanted = self._wanted(steps - 1 - step, slack, part is self._part)
            ahead = {name: channel.look_ahead(momentum) for name, channel in channels.items()}
            if Wanted.PRODUCTS in wanted:
                self._evenness.apply(ahead[LOW])
            gradients, reviews = self._misfit.gradients(self.scanner, self.shifts, ahead, wanted)
            del ahead
            # A caller's denoiser may be slow, so it takes only the last step of each round.
            last = self._denoiser() if part is self._part and step == steps - 1 else None
            change = channels[LOW].step(gradients.pop(LOW), last)
            for name in list(gradients):
                channels[name].step(gradients.pop(name))
            if Wanted.SHIFTS in wanted:
                self.shifts = stepped_shifts(self.shifts, [r.shifts for r in reviews], self._moves)
            if Wanted.PRODUCTS in wanted:
                factors = self._refit(reviews)
                for name, channel in channels.items():
                    channel.rescale(float(factors[int(name == HIGH)]))
            elif Wanted.MISFIT in wanted:
                # Misses beyond the noise are errors that the prior must hold against as well.
                excess = max(map(_misfit_of, reviews)) / tuning.usual_misfit
                channels[LOW].boost = float(np.clip(excess, 1, _MOST_BOOST))
        if not slack and last is None:
            channels[LOW].give_back(tuning.given_back)
        self._problem.progress(stage, steps, steps)
        self.estimate |= {name: Field(c.grid, c.values) for name, c in channels.items()}
        return (change / voxels) ** 0.5 / self.found["host_level"], self._record(reviews)

    def _wanted(self, steps_left: int, slack: float, finest: bool) -> Wanted:
        if steps_left % self._tuning.steps_between_fits:
            return Wanted.NOTHING
        wanted = Wanted.PRODUCTS if slack else Wanted.MISFIT
        if finest:
            wanted |= Wanted.SHIFTS if steps_left else Wanted.SHIFTS | Wanted.MISFIT | Wanted.DEPTHS
        return wanted

    def _begin(self, part: Region, slack: float) -> tuple[dict[str, Channel], int]:
        """Return the round's channels, and how many voxels the matrix fills."""
        backend, tuning, finest = self._backend, self._tuning, part is self._part
        parts = split(backend, self.estimate, part, tuning.metal_above, tuning.metal_depth)
        self.estimate = {n: f for n, f in self.estimate.items() if n not in (LOW, HIGH)}
        self._has_metal = HIGH in parts.channels
        self._evenness = Evenness(backend, parts)
        starts, regions = dict(parts.channels), dict(parts.regions)
        for name in () if finest else self._outside:
            region = regions[name] = coarse_region(backend, self._outside[name], part.grid.voxel_mm)
            values = self.estimate[name].on(backend, region.grid, 1) * region.mask
            starts[name] = Field(region.grid, values)
        plans = [self._plan(k, regions, slack, finest) for k in range(len(self.shifts))]
        blurs = [
            n.blur / p.sampling.factor**2 for n, p in zip(self._misfit.noise, plans, strict=True)
        ]
        self._bound_blurs(blurs, start=finest and not self.history)
        volumes = {name: start.values for name, start in starts.items()}
        curvatures, shares = self._misfit.begin(plans, self.scanner, self.shifts, volumes)
        self.arrays |= {f"share{k}": share for k, share in enumerate(shares)}
        scale = 1.0 if finest else tuning.coarse_strength
        unknowns, adaptation = Unknowns(parts, starts, regions), 0.0 if slack else tuning.adaptation
        channels = make_channels(backend, unknowns, curvatures, tuning, scale, adaptation)
        noise, given = (
            _NOISE_OVER_SHRINKAGE * channels[LOW].shrinkage,
            self._schedule.denoiser_sigma,
        )
        sigma = noise if given is None else given
        self.found |= {"host_level": parts.matrix_mu, "noise_level": noise, "denoiser_sigma": sigma}
        self.found |= {"width_mm": parts.width_mm, "noise_blur": sum(blurs) / len(blurs)}
        if not slack:
            # In a small scan, the part's edges can hide the noise's blur, but not the fitted one.
            blur = max(*blurs, *(own.blur for own in self.scanner.acquisitions))
            whiteness = 2 ** -((blur / _HALF_WHITE_BLUR) ** 2)
            channels[LOW].weight *= tuning.final_strength * (1 + tuning.white_noise * whiteness)
            channels[LOW].weight *= sigma / noise
        return channels, max(int((volumes[LOW] > parts.matrix_mu / 2).sum()), 1)

    def _bound_blurs(self, of_noise: Sequence[float], start: bool) -> None:
        """The volume soon takes on a blur that the model lacks. So the noise's blur leads it."""
        tuning = self._tuning
        shown = [max(blur - tuning.usual_blur, 0) for blur in of_noise]
        self._least_blurs = [tuning.least_blur * blur for blur in shown]
        if start:
            pairs = zip(self.scanner.acquisitions, shown, strict=True)
            raised = (replace(own, blur=max(own.blur, tuning.first_blur * b)) for own, b in pairs)
            self.scanner = replace(self.scanner, acquisitions=tuple(raised))

    def _plan(self, scan: int, regions: dict[str, Region], slack: float, finest: bool) -> Round:
        outside, tuning = exterior_name(scan), self._tuning
        sampling = partial(self._sampling, scan, regions[LOW].grid.voxel_mm, finest)
        # A shift shows in the edges, which count for little in a final round. So that round fits
        # shifts only for a scan of which the rounds with slack leave some views out.
        return Round(
            sampling(slack > 0),
            {name: regions[name] for name in (LOW, HIGH, outside) if name in regions},
            self.estimate.get(outside) if finest else None,
            self.found["photons"][scan],
            slack * min(self._depths[0], 1.0),
            tuning.sharpening if slack else tuning.final_sharpening,
            fits_shifts=slack > 0 or sampling(True).view_step > 1,
        )

    def _sampling(self, scan: int, voxel_mm: float, finest: bool, sparse: bool) -> Sampling:
        if (key := (scan, voxel_mm, sparse)) not in self._samplings:
            placed = self._problem.scans[scan].geometry, self._problem.poses[scan], self._outline
            self._samplings[key] = sampling_of(*placed, voxel_mm, finest, sparse, self._depths[0])
        return self._samplings[key]

    def _denoiser(self) -> Callable[[Array], Array] | None:
        denoiser, sigma = self._schedule.denoiser, self.found["denoiser_sigma"]
        if denoiser == "bm4d" or not sigma:
            return None
        return partial(denoise, self._problem.executor.denoising, denoiser, sigma=sigma)

    def _refit(self, reviews: Sequence[Review]) -> Floats:
        """Step the scanner, and return the factor that each channel then needs."""
        for k, review in enumerate(reviews):
            if missed := [variance for variance in review.noise if variance > 0]:
                photons = self._tuning.usual_excess / median(missed)
                self.found["photons"][k] = min(self._misfit.noise[k].photons, photons)
        products = [review.products / max(review.sampled, 1) for review in reviews]
        limits = [Limits(b, r.darkest) for b, r in zip(self._least_blurs, reviews, strict=True)]
        return self._keep_units(refit(self.scanner, products, limits, self._has_metal))

    def _keep_units(self, scanner: Scanner) -> Floats:
        spectrum = scanner.acquisitions[0].spectrum
        materials, factors = in_measured_units(scanner.materials, spectrum, *self._depths)
        self.scanner = replace(scanner, materials=materials)
        return factors

    def _record(self, reviews: Sequence[Review]) -> float:
        misfits = [_misfit_of(review) for review in reviews]
        self.found["misfits"] = misfits
        measured, modelled, through_all = reviews[0].depths
        damping = _FEW_CLEAR_RAYS * through_all + 1e-30
        self.found["gain"] = float((max(measured, 0) + damping) / (modelled + damping))
        self.found["worst_views"] = [review.worst and review.worst[1] for review in reviews]
        self.arrays |= {f"worst{k}": r.worst[2] for k, r in enumerate(reviews) if r.worst}
        return max(misfits)


def _misfit_of(review: Review) -> float:
    return float(review.squares / max(review.rays, 1)) ** 0.5
