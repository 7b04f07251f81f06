"""What a scan's rays say about the scanner, beside the gradient that they give the volume."""

import math
from dataclasses import dataclass, field
from enum import Flag, auto

import numpy as np

from mpf_gpu.backends import Backend
from mpf_gpu.backends.chunks import map_slices
from mpf_gpu.core import Array, Floats
from mpf_gpu.methods.poly_mpf.levels import Sampling
from mpf_gpu.methods.poly_mpf.rays import SAMPLED_ROWS, Rays
from mpf_gpu.methods.poly_mpf.wander import shift_steps
from mpf_gpu.physics.fit import INDEPENDENT_RAYS, PARAMETERS, linearise, normal_products
from mpf_gpu.physics.scanner import Scanner, Views
from mpf_gpu.physics.stray import NAMES

# The scanner is fitted on so many. A narrow detector needs more to give the rays that it counts on.
_FEWEST_VIEWS, _MOST_VIEWS = 8, 12


class Wanted(Flag):
    """The parts of a `Review` that a step needs."""

    NOTHING = 0
    SHIFTS = auto()
    MISFIT = auto()
    DEPTHS = auto()
    PRODUCTS = auto()


@dataclass(eq=False)
class Review:
    """What some rays of one scan say about the scanner.

    Attributes:
        shifts: The change that each view of the whole scan wants in its shift.
        squares, rays: The sum of the squared misses of the rays through the part, and their count.
        products, sampled: The sum of a sample's `normal_products`, and its count of rays.
        darkest: The sum of the samples' `darkest`.
        noise: The `missed_variance` of each of those views.
        depths: Over that sample's rays that miss the metal, Σ a y and Σ a², where a is the line
            integral of the volume and y the measured one. Last, Σ a² over all of its rays.
        worst: The view that misses most: its mean square, its index, and its line integrals and
            misses as `[2, row, col]`.
    """

    shifts: Floats
    squares: float = 0.0
    rays: float = 0.0
    products: Floats = field(default_factory=lambda: np.zeros((PARAMETERS + 1,) * 2))
    sampled: int = 0
    darkest: Floats = field(default_factory=lambda: np.zeros(len(NAMES) + 1))
    noise: list[float] = field(default_factory=list)
    depths: Floats = field(default_factory=lambda: np.zeros(3))
    worst: tuple[float, int, Array] | None = None

    def add(self, other: "Review") -> None:
        """Take in the review of other views."""
        self.shifts += other.shifts
        self.depths += other.depths
        self.darkest += other.darkest
        self.noise += other.noise
        self.squares, self.rays = self.squares + other.squares, self.rays + other.rays
        self.products, self.sampled = self.products + other.products, self.sampled + other.sampled
        if other.worst and (self.worst is None or other.worst[0] > self.worst[0]):
            self.worst = other.worst


class Reviewer:
    """Makes the `review` of one step, from a block of views at a time."""

    def __init__(
        self,
        backend: Backend,
        rays: Rays,
        sampling: Sampling,
        scan: int,
        scanner: Scanner,
        shifts: Floats,
        wanted: Wanted,
    ) -> None:
        self._backend, self._rays, self._sampling = backend, rays, sampling
        self._scan, self._scanner, self._shifts, self._wanted = scan, scanner, shifts, wanted
        self.review = Review(np.zeros_like(shifts))

    def sample(self, block: slice, lines: tuple[Array, Array]) -> dict[int, list[Floats]]:
        """Return copies of the line integrals of the views that the scanner is fitted on.

        They are listed by their place in the block.
        """
        if not self._wanted & (Wanted.DEPTHS | Wanted.PRODUCTS):
            return {}
        step = self._sampling.view_step
        needed = math.ceil(INDEPENDENT_RAYS / (SAMPLED_ROWS * self._rays.shape[2]))
        count = min(max(needed, _FEWEST_VIEWS), _MOST_VIEWS)
        stride = step * max(len(self._shifts) // step // count, 1)
        places = np.flatnonzero(self._rays.views[block] % stride == 0).tolist()
        return {at: [np.array(self._backend.to_host(a[at])) for a in lines] for at in places}

    def add(
        self,
        block: slice,
        views: Views,
        sampled: dict[int, list[Floats]],
        residual: Array,
        gain: Array,
    ) -> None:
        """Take in a block, with its `sample` and what `misses` returned for it."""
        for at, lines in sampled.items():
            if Wanted.DEPTHS in self._wanted:
                self._add_depths(block.start + at, *lines)
            if Wanted.PRODUCTS in self._wanted:
                excess = self._backend.to_host(residual[at] / (gain[at] + 1e-30))
                self._add_products(block.start + at, lines, excess)
        if Wanted.MISFIT in self._wanted:
            self._add_misses(block, views, residual)
        if Wanted.SHIFTS in self._wanted:
            steps = shift_steps(self._backend, views, residual, gain)
            self.review.shifts[self._rays.views[block]] = steps

    def _add_products(self, at: int, lines: list[Floats], excess: Floats) -> None:
        rays, review, sampling = self._rays, self.review, self._sampling
        sample = rays.sample(at, [*lines, excess], self._shifts[rays.views[at]])
        linearised = linearise(self._scanner, self._scan, sample)
        review.products += normal_products(linearised, rays.ramp)
        review.sampled += sample.target.size
        review.darkest += sample.darkest
        if sampling.finest:
            review.noise.append(rays.noise(at, excess, sampling.shaded_below))

    def _add_depths(self, at: int, low: Floats, high: Floats) -> None:
        clear = low * (high <= 0)
        products = clear * self._rays.depths(at), clear * clear, low * low
        self.review.depths += [product.sum() for product in products]

    def _add_misses(self, block: slice, views: Views, residual: Array) -> None:
        backend, xp, shaded_below = self._backend, self._backend.xp, self._sampling.shaded_below

        def sums(some: slice) -> Array:
            shaded = (views.target[some] < shaded_below) & (views.root_weights[some] > 0)
            return xp.stack([a.sum(axis=(1, 2)) for a in (residual[some] ** 2 * shaded, shaded)])

        found = xp.concatenate(map_slices(backend, sums, residual.shape), axis=1)
        squares, rays = backend.to_host(found)
        k = int((means := squares / np.maximum(rays, 1)).argmax())
        picture = xp.stack([-xp.log(views.target[k]), residual[k]])
        worst = float(means[k]), int(self._rays.views[block][k]), picture
        self.review.add(Review(0 * self._shifts, squares.sum(), rays.sum(), worst=worst))
