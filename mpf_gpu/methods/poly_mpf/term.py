"""The misfit of a run of views. The whole misfit is the sum of these terms, wherever they live."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from mpf_gpu.backends import Backend
from mpf_gpu.backends.chunks import even_slices
from mpf_gpu.backends.protocol import ProjectorPair
from mpf_gpu.core import Array, Floats, Pose
from mpf_gpu.core.geometry import bin_geometry, pixel_at_axis_mm, select_views
from mpf_gpu.methods.execution import Volumes
from mpf_gpu.methods.poly_mpf.fields import HIGH, LOW, Field, Region, in_scan
from mpf_gpu.methods.poly_mpf.levels import Sampling
from mpf_gpu.methods.poly_mpf.rays import Halos, Rays, ViewRun, view_pieces
from mpf_gpu.physics.blur import blur_taps
from mpf_gpu.physics.fit import PARAMETERS, linearise, normal_products
from mpf_gpu.physics.noise import FLOOR
from mpf_gpu.physics.scanner import Scanner, Views, misfit_gradient, misses
from mpf_gpu.physics.stray import NAMES

Lines = tuple[Array, Array]
"""For each ray, the line integrals of `LOW` with the exterior, and of `HIGH`."""

_LEAST_BLOCK_RAYS = 1 << 22
_SAMPLED_VIEWS = 12
# A thick ray's attenuation hardly falls below these shares of a typical one's, however it hardens.
_LEAST_SLOPES = (0.7, 0.3)
# A view with no edges in it keeps its shift, as if that were known to a tenth of a pixel.
_SHIFT_DAMPING = 100.0


@dataclass(frozen=True, eq=False)
class Round:
    """What stays the same for one scan through a round.

    Attributes:
        regions: Those of the volumes that are solved for, and that its rays cross.
        fixed_exterior: The exterior, if it is no longer solved for.
        slack: A miss of the line integral that every ray is allowed.
    """

    sampling: Sampling
    regions: Mapping[str, Region]
    fixed_exterior: Field | None
    slack: float


@dataclass(eq=False)
class Review:
    """What some rays of one scan say about the scanner.

    Attributes:
        shifts: The change that each view of the whole scan wants in its shift.
        squares, rays: The sum of the squared misses of the rays through the part, and their count.
        products, sampled: The sum of a sample's `normal_products`, and its count of rays.
        darkest: The sum of the samples' `darkest`.
        depths: Over that sample's rays that miss the metal, Σ a y and Σ a², where a is the line
            integral of the volume and y the measured one.
        worst: The view that misses most: its mean square, its index, and its line integrals and
            misses as `[2, row, col]`.
    """

    shifts: Floats
    squares: float = 0.0
    rays: float = 0.0
    products: Floats = field(default_factory=lambda: np.zeros((PARAMETERS + 1,) * 2))
    sampled: int = 0
    darkest: Floats = field(default_factory=lambda: np.zeros(len(NAMES) + 1))
    depths: Floats = field(default_factory=lambda: np.zeros(2))
    worst: tuple[float, int, Array] | None = None

    def add(self, other: "Review") -> None:
        """Take in the review of other views."""
        self.shifts += other.shifts
        self.depths += other.depths
        self.darkest += other.darkest
        self.squares, self.rays = self.squares + other.squares, self.rays + other.rays
        self.products, self.sampled = self.products + other.products, self.sampled + other.sampled
        if other.worst and (self.worst is None or other.worst[0] > self.worst[0]):
            self.worst = other.worst


def block_rays(voxels: int, on_gpu: bool) -> int:
    """Return the most rays in a block of views."""
    # Each block costs a pass over the volume, which on a GPU matters less than its memory.
    return max(_LEAST_BLOCK_RAYS, voxels // (8 if on_gpu else 2))


def moment_name(scan: int, power: int, volume: str) -> str:
    """Return the name under which `ScanTerm.begin` gives a volume's Aᵀw to that power."""
    return f"{volume} {scan} {power}"


class ScanTerm:
    """Holds the rays of a run of views of scan number `scan`."""

    _sampling: Sampling

    def __init__(self, backend: Backend, scan: int, run: ViewRun, pose: Pose) -> None:
        self._backend, self._scan, self._run, self._pose = backend, scan, run, pose
        self._halos = Halos(backend, run)

    def begin(
        self, volumes: Volumes, plan: Round, scanner: Scanner, shifts: Floats
    ) -> tuple[Volumes, None]:
        """Set up a round, and return Aᵀw and Aᵀw² for each volume, w being a ray's curvature."""
        backend, xp = self._backend, self._backend.xp
        if plan.sampling != getattr(self, "_sampling", None):
            self._set_level(plan)
        self._rays.set_stray(scanner.acquisitions[self._scan].stray)
        self._rays.weigh(plan.slack, plan.sampling.shaded_below)
        self._set_regions(plan.regions)
        with backend.step():
            first, second = self._zeros(), self._zeros()
            for _, pairs, views, lines in self._projected(scanner, shifts, volumes):
                gain = misses(backend, views, *lines, outlier=1e9)[1]
                clear = views.root_weights * xp.maximum(1 - FLOOR / views.target, 0)
                for name, pair in pairs.items():
                    k = int(name == HIGH)
                    power = xp.maximum(gain * lines[k], _LEAST_SLOPES[k] * clear)
                    for total in (first, second):
                        power *= power
                        pair.back(pair.pack(power, copy=False), total[name])
        return {
            moment_name(self._scan, power, name): volume
            for power, total in ((1, first), (2, second))
            for name, volume in self._to_common(total, 1).items()
        }, None

    def gradients(
        self, volumes: Volumes, scanner: Scanner, shifts: Floats, fit: bool
    ) -> tuple[dict[str, Array], Review]:
        """Return the misfit's gradient by each volume, and a review that is empty without `fit`."""
        backend, review = self._backend, Review(np.zeros_like(shifts))
        with backend.step():
            self._rays.set_stray(scanner.acquisitions[self._scan].stray)
            totals = self._zeros()
            for some, pairs, views, lines in self._projected(scanner, shifts, volumes):
                sampled = self._sampled(some, lines, len(shifts)) if fit else {}
                missed = misses(backend, views, *lines)
                if fit:
                    self._add_products(review, scanner, shifts, some.start, sampled, missed)
                    self._review(review, some, views, *missed)
                misfit_gradient(backend, views, self._ramp, missed, *lines)
                del missed
                for name, pair in pairs.items():
                    pair.back(pair.pack(lines[name == HIGH], copy=False), totals[name])
            return self._to_common(totals, 3), review

    def _set_level(self, plan: Round) -> None:
        backend, run, sampling = self._backend, self._run, plan.sampling
        self._sampling, self._fixed = sampling, None
        rays = Rays(backend, run, self._halos, sampling.factor, sampling.view_step, sampling.window)
        self._rays, self._ramp = rays, sampling.ramp(rays.shape[2])
        if (outside := plan.fixed_exterior) is not None and rays.shape[0]:
            pixels = outside.grid.voxel_mm / pixel_at_axis_mm(run.geometry)
            factor = min(max(round(pixels), 1), *run.geometry.detector_shape)
            geometry = bin_geometry(select_views(run.geometry, rays.local), factor)
            pair = backend.projector(geometry, outside.grid, outside.values > 0)
            self._fixed = pair.unpack(pair.forward(outside.values), copy=False), factor

    def _set_regions(self, regions: Mapping[str, Region]) -> None:
        backend, rays = self._backend, self._rays
        self._boxes = {
            name: in_scan(backend, region, self._pose if name in (LOW, HIGH) else Pose())
            for name, region in regions.items()
        }
        most = block_rays(self._boxes[LOW].grid.size, backend.xp is not np)
        most //= math.prod(rays.shape[1:])
        self._blocks: list[tuple[slice, dict[str, ProjectorPair]]] = []
        for some in even_slices(rays.shape[0], most) if rays.shape[0] else ():
            geometry, boxes = rays.geometry(some), self._boxes.items()
            pairs = {name: backend.projector(geometry, b.grid, b.support) for name, b in boxes}
            self._blocks.append((some, pairs))

    def _zeros(self) -> dict[str, Array]:
        xp = self._backend.xp
        return {name: xp.zeros(box.grid.shape, np.float32) for name, box in self._boxes.items()}

    def _to_common(self, volumes: dict[str, Array], order: int) -> dict[str, Array]:
        boxes = self._boxes.items()
        return {name: box.to_common(self._backend, volumes.pop(name), order) for name, box in boxes}

    def _projected(
        self, scanner: Scanner, shifts: Floats, volumes: Volumes
    ) -> Iterator[tuple[slice, dict[str, ProjectorPair], Views, Lines]]:
        """Yield each block of views, its projectors, its data and its line integrals."""
        backend, rays = self._backend, self._rays
        moved = {name: box.to_scan(backend, volumes[name]) for name, box in self._boxes.items()}
        for name, box in self._boxes.items():
            moved[name] *= box.support
        spectrum = backend.asarray(scanner.spectrum_table(self._scan))
        for some, pairs in self._blocks:
            lines = {
                n: pair.unpack(pair.forward(moved[n]), copy=False) for n, pair in pairs.items()
            }
            low, high = lines.pop(LOW), lines.pop(HIGH, None)
            while lines:
                low += lines.popitem()[1]
            if self._fixed is not None:
                low += rays.enlarge(self._fixed[0][some], self._fixed[1])
            blur = scanner.acquisitions[self._scan].blur
            taps = backend.asarray(blur_taps(blur, shifts[rays.views[some]]))
            views = Views(
                rays.target[some], rays.root_weights[some], rays.open_rows[some], taps, spectrum
            )
            yield some, pairs, views, (low, backend.xp.zeros_like(low) if high is None else high)

    def _stride(self, views: int) -> int:
        """Return the step between the views that the scanner is fitted on."""
        step = self._sampling.view_step
        return step * max(views // step // _SAMPLED_VIEWS, 1)

    def _sampled(self, block: slice, lines: Lines, views: int) -> dict[int, list[Floats]]:
        """Return copies of the line integrals of those views, by their place in the block."""
        places = np.flatnonzero(self._rays.views[block] % self._stride(views) == 0).tolist()
        return {at: [np.array(self._backend.to_host(a[at])) for a in lines] for at in places}

    def _add_products(
        self,
        review: Review,
        scanner: Scanner,
        shifts: Floats,
        first: int,
        sampled: dict[int, list[Floats]],
        missed: tuple[Array, Array],
    ) -> None:
        rays, (residual, gain) = self._rays, missed
        for at, lines in sampled.items():
            excess = self._backend.to_host(residual[at] / (gain[at] + 1e-30))
            sample = rays.sample(first + at, [*lines, excess], shifts[rays.views[first + at]])
            review.products += normal_products(linearise(scanner, self._scan, sample), self._ramp)
            review.sampled += sample.target.size
            review.darkest += sample.darkest
            clear = lines[0] * (lines[1] <= 0)
            review.depths += [np.vdot(clear, depths) for depths in (rays.depths(first + at), clear)]

    def _review(
        self, found: Review, block: slice, views: Views, residual: Array, gain: Array
    ) -> None:
        """Add up the misses, and work out the Gauss-Newton step of each view's shift."""
        if not self._sampling.finest:
            return
        backend, indices = self._backend, self._rays.views[block]
        for some in view_pieces(backend, residual.shape):
            target, missed = views.target[some], residual[some]
            for axis in (1, 2):
                after, at, before = ((slice(None),) * axis + (s,) for s in _NEIGHBOURS)
                slope = (target[after] - target[before]) * gain[some][at]
                pull, curvature = (self._view_sums(slope * x) for x in (missed[at], slope))
                found.shifts[indices[some], axis - 1] = -pull / (curvature / 2 + 2 * _SHIFT_DAMPING)
            shaded = (target < self._sampling.shaded_below) & (views.root_weights[some] > 0)
            squares, rays = self._view_sums(missed * missed * shaded), self._view_sums(shaded)
            found.squares, found.rays = found.squares + squares.sum(), found.rays + rays.sum()
            means = squares / np.maximum(rays, 1)
            if found.worst is None or means.max() > found.worst[0]:
                k = int(means.argmax())
                picture = backend.xp.stack([-backend.xp.log(target[k]), missed[k]])
                found.worst = float(means[k]), int(indices[some][k]), picture

    def _view_sums(self, views: Array) -> Floats:
        return np.asarray(self._backend.to_host(views.sum(axis=(1, 2))), np.float64)


_NEIGHBOURS = slice(2, None), slice(1, -1), slice(None, -2)
