"""A run of one scan's views, at the resolution of one level."""

import operator
from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from mpf_gpu.backends import Backend
from mpf_gpu.backends.chunks import map_slices
from mpf_gpu.core import Array, Floats
from mpf_gpu.core.geometry import Geometry, bin_geometry, crop_detector, select_views
from mpf_gpu.methods.poly_mpf.levels import Sampling
from mpf_gpu.physics import stray
from mpf_gpu.physics.blur import REACH
from mpf_gpu.physics.fit import Sample
from mpf_gpu.physics.noise import FLOOR, missed_variance, ray_variance

SAMPLED_ROWS = 12
"""How many `Rays.sample` draws from a view."""
_DARKEST_PERCENT, _BORDER = 2, 3
# However much stray signal is fitted, a ray keeps this share of its own.
_LEAST_PRIMARY = 0.05
# A row is open if this share of it is air.
_LEAST_AIR = 0.05
# A masked ray that reads as air, as a saturated one does, keeps this much of its weight. With none,
# the prior would fill the space around the part with haze.
_MASKED_AIR = 0.02


@dataclass(frozen=True, eq=False)
class ViewRun:
    """Consecutive views of a scan.

    Attributes:
        first: The index, in the whole scan, of the first view that is given.
        lead: How many of them only come along so that the next ones' lag is known.
    """

    projections: Array
    weights: Array | None
    geometry: Geometry
    first: int
    lead: int


class Halos:
    """The smooth images of a run's stray signal, on a small detector, `bordered`."""

    def __init__(self, backend: Backend, run: ViewRun) -> None:
        shape = run.geometry.detector_shape
        self.factor = min(max(round(max(shape) / stray.HALO_PIXELS), 1), *shape)
        small = backend.xp.exp(-bin_intensities(backend, run.projections, self.factor))
        self.images = [bordered(backend, image) for image in stray.halos_of(backend, small)]


class Rays:
    """The views of a run that a `Sampling` keeps, binned and cropped as it says.

    Attributes:
        views: Their indices in the whole scan.
        target: The primary transmission plus `FLOOR`, `[view, row, col]`, after `set_stray`.
        root_weights: The inverse of each ray's standard deviation, after `weigh`.
        open_rows: As in `physics.scanner.Views`, after `weigh`.
        ramp: The response of the misfit's filter, for these rows.
    """

    def __init__(self, backend: Backend, run: ViewRun, halos: Halos, sampling: Sampling) -> None:
        factor, step, window = sampling.factor, sampling.view_step, sampling.window
        self._backend, self._run, self._halos = backend, run, halos
        self.factor, self.window = factor, window
        own = np.arange(run.lead, len(run.projections))
        self.local = own[(own + run.first) % step == 0]
        self.views = self.local + run.first
        self._depths = bin_intensities(backend, run.projections, factor)[:, window[0], window[1]]
        self.shape = (len(self.local), self._depths.shape[1], self._depths.shape[2])
        self.target, self.root_weights = (backend.xp.empty(self.shape, np.float32) for _ in "tw")
        self.open_rows = backend.xp.empty((*self.shape[:2], 1), np.float32)
        self.ramp = sampling.ramp(self.shape[2])
        self._strengths: tuple[float, ...] = ()

    def geometry(self, views: slice) -> Geometry:
        """Return the geometry of some of these views."""
        binned = bin_geometry(select_views(self._run.geometry, self.local[views]), self.factor)
        return crop_detector(binned, *self.window)

    def set_stray(self, strengths: tuple[float, ...]) -> None:
        """Take a stray signal of these strengths off the measurement."""
        if strengths == self._strengths:
            return
        xp, self._strengths = self._backend.xp, strengths

        def take_off(some: slice) -> None:
            views = self.local[some]
            images = zip(strengths, self._halos.images, strict=False)
            halo = reduce(
                xp.add, (strength * image[xp.asarray(views)] for strength, image in images)
            )
            now = self._measured(views)
            before = self._before(views) if strengths[-1] else now
            large = self.enlarge(halo, self._halos.factor)
            primary = stray.primary(strengths, now, before, large)
            self.target[some] = xp.maximum(primary, _LEAST_PRIMARY * now) + FLOOR

        map_slices(self._backend, take_off, self.shape)

    def weigh(self, photons: float, slack: float, shaded_below: float) -> None:
        """Weigh each ray by its expected miss, with `slack` more allowed to every one."""
        backend, photons = self._backend, photons * self.factor**2

        def weigh(some: slice) -> None:
            measured = self._measured(self.local[some])
            variance = ray_variance(backend, measured, self.target[some], photons, self.views[some])
            weights = 1 / (variance + slack**2)
            air = measured > shaded_below**0.5
            if self._run.weights is not None:
                given = self._given_weights(self.local[some])
                weights *= backend.xp.maximum(given, air * np.float32(_MASKED_AIR))
                air &= given > 0
            self.open_rows[some] = air.mean(axis=2, keepdims=True) > _LEAST_AIR
            self.root_weights[some] = backend.xp.sqrt(weights)

        map_slices(backend, weigh, self.shape)

    def enlarge(self, views: Array, factor: int) -> Array:
        """Interpolate `bordered` views of the whole detector, binned by `factor`, to these."""
        ratio = self.factor / factor
        row, col = ((span.start + 0.5) * ratio + _BORDER - 0.5 for span in self.window)
        index_map = np.array([[1, 0, 0, 0], [0, ratio, 0, row], [0, 0, ratio, col]], np.float64)
        return self._backend.resample(views, index_map, (len(views), *self.shape[1:]), 1)

    def sample(self, at: int, images: list[Floats], shift: Floats) -> Sample:
        """Draw some rows of view `at`, preferring those that cross much of the part and its metal.

        `images` are its two line integrals, and the model's excess over the target, in NumPy.
        """
        to_host, view, (a, b, excess) = self._backend.to_host, self.local[at : at + 1], images
        chances = np.cumsum(sum(r / (r.sum() + 1e-30) for r in (a.sum(1), b.sum(1))) + 0.1 / len(a))
        # Seeded by the view, so that the draw is the same however the views are shared out.
        places = np.arange(SAMPLED_ROWS) + np.random.default_rng(int(self.views[at])).random()
        row = np.unique(np.searchsorted(chances, places / SAMPLED_ROWS * chances[-1]))
        around = np.clip(row[:, None] + np.arange(-REACH, REACH + 1), 0, len(a) - 1)
        now, last, earlier = to_host(self._measured(np.maximum(view - np.arange(3), 0)))
        small = self._backend.xp.stack([image[view[0]] for image in self._halos.images])
        halos = list(to_host(self.enlarge(small, self._halos.factor)))
        width = self._run.geometry.detector_shape[1] / self.factor
        excess = excess / stray.contrast_gain(self._strengths)
        change, more = last - earlier, [*stray.glare_at(row, excess, width), 0.0]
        expected = [halo[row] + own for halo, own in zip(halos, more, strict=True)]
        drawn = np.array(stray.expected_bases(now[row] + excess[row], expected, change[row]))
        own = self.target, self.root_weights, self.open_rows
        target, roots, ends = (to_host(array[at])[row] for array in own)
        used = to_host(self.root_weights[at]) > 0
        dark = used & (now <= np.percentile(now[used], _DARKEST_PERCENT)) if used.any() else used
        bases = stray.expected_bases(now[dark], [halo[dark] for halo in halos], change[dark])
        darkest = np.sum([*bases, now[dark]], axis=1) / max(dark.sum(), 1)
        return Sample(a[around], b[around], shift, target, roots, ends, drawn, darkest)

    def noise(self, at: int, excess: Floats, shaded_below: float) -> float:
        """Return the `missed_variance` of view `at` in the part's shadow, for unbinned pixels."""
        root, roots = np.exp(-self.depths(at) / 2), self._backend.to_host(self.root_weights[at])
        misses = excess / root / stray.contrast_gain(self._strengths)
        return missed_variance(misses, roots / root * (root**2 < shaded_below)) * self.factor**2

    def depths(self, at: int) -> Floats:
        """Return the line integrals of view `at` as they were measured, in NumPy."""
        return np.asarray(self._backend.to_host(self._depths[self.local[at]]))

    def _measured(self, views: NDArray[np.intp]) -> Array:
        return self._backend.xp.exp(-self._depths[self._backend.xp.asarray(views)])

    def _before(self, views: NDArray[np.intp]) -> Array:
        terms = (share * self._measured(those) for those, share in stray.earlier_views(views))
        return reduce(operator.add, terms)

    def _given_weights(self, views: NDArray[np.intp]) -> Array:
        """Return the caller's weights. A binned pixel has the least of those in it."""
        backend, factor = self._backend, self.factor
        assert self._run.weights is not None
        rows, cols = (slice(span.start * factor, span.stop * factor) for span in self.window)
        given = self._run.weights[:, rows, cols][backend.xp.asarray(views)]
        given = reduce(backend.xp.minimum, (given[:, k::factor] for k in range(factor)))
        given = reduce(backend.xp.minimum, (given[:, :, k::factor] for k in range(factor)))
        return backend.asarray(given)


def bordered(backend: Backend, views: Array) -> Array:
    """Return the views with their edges repeated, for `Rays.enlarge`."""
    return backend.xp.pad(views, ((0, 0), *[(_BORDER, _BORDER)] * 2), mode="edge")


def bin_intensities(backend: Backend, projections: Array, factor: int) -> Array:
    """Return the line integrals that pixels `factor` times as wide would have measured."""
    if factor == 1:
        return projections
    xp, (rows, cols) = backend.xp, (n // factor for n in projections.shape[1:])
    result = xp.empty((len(projections), rows, cols), np.float32)

    def bin_views(some: slice) -> None:
        passed = xp.exp(-projections[some, : rows * factor, : cols * factor])
        strips = passed.reshape(-1, rows, factor, cols * factor).sum(axis=2)
        total = sum(strips[..., k::factor] for k in range(factor))
        result[some] = -xp.log(xp.maximum(total / factor**2, 1e-20))

    map_slices(backend, bin_views, projections.shape)
    return result
