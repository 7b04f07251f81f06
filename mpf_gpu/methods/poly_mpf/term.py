"""The misfit of a run of views. The whole misfit is the sum of these terms, wherever they live."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from mpf_gpu.backends import Backend
from mpf_gpu.backends.chunks import even_slices
from mpf_gpu.backends.protocol import ProjectorPair
from mpf_gpu.core import Array, Floats, Pose
from mpf_gpu.core.geometry import bin_geometry, binning_for, select_views
from mpf_gpu.methods.execution import Volumes
from mpf_gpu.methods.poly_mpf.fields import HIGH, LOW, Field, Region, in_scan
from mpf_gpu.methods.poly_mpf.levels import Sampling
from mpf_gpu.methods.poly_mpf.rays import Halos, Rays, ViewRun, bordered
from mpf_gpu.methods.poly_mpf.review import Review, Reviewer, Wanted
from mpf_gpu.physics.blur import blur_taps
from mpf_gpu.physics.noise import FLOOR
from mpf_gpu.physics.scanner import Scanner, Views, misfit_gradient, misses

Lines = tuple[Array, Array]
"""For each ray, the line integrals of `LOW` with the exterior, and of `HIGH`."""
Block = tuple[slice, dict[str, ProjectorPair]]
"""Some of a term's views, and a projector for each volume."""

_LEAST_BLOCK_RAYS = 1 << 22
# A thick ray's attenuation hardly falls below these shares of a typical one's, however it hardens.
_LEAST_SLOPES = (0.7, 0.3)


@dataclass(frozen=True, eq=False)
class Round:
    """What stays the same for one scan through a round.

    Attributes:
        regions: Those of the volumes that are solved for, and that its rays cross.
        fixed_exterior: The exterior, if it is no longer solved for.
        photons: The count in air that the noise of a pixel stands for.
        slack: A miss of the line integral that every ray is allowed.
        sharpening: The share of the blur that the gradient leaves out on its way back. That is one
            more factor of the filter F, which speeds up the detail that the blur has weakened.
        fits_shifts: Whether its views' shifts may change.
    """

    sampling: Sampling
    regions: Mapping[str, Region]
    fixed_exterior: Field | None
    photons: float
    slack: float
    sharpening: float
    fits_shifts: bool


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
        self._rays.weigh(plan.photons, plan.slack, plan.sampling.shaded_below)
        self._set_regions(plan.regions)
        self._sharpening, self._fits_shifts = plan.sharpening, plan.fits_shifts
        with backend.step():
            first, second = self._zeros(), self._zeros()
            step = plan.sampling.curvature_step
            blocks = self._blocks if step == 1 else self._make_blocks(step)
            for _, pairs, views, lines in self._projected(blocks, scanner, shifts, volumes):
                gain = misses(backend, views, *lines, outlier=1e9)[1]
                clear = views.root_weights * xp.maximum(1 - FLOOR / views.target, 0)
                for name, pair in pairs.items():
                    k = int(name == HIGH)
                    power = xp.maximum(gain * lines[k], _LEAST_SLOPES[k] * clear)
                    for total in (first, second):
                        power *= power
                        pair.back(pair.pack(step * power, copy=False), total[name])
        return {
            moment_name(self._scan, power, name): volume
            for power, total in ((1, first), (2, second))
            for name, volume in self._to_common(total, 1).items()
        }, None

    def gradients(
        self, volumes: Volumes, scanner: Scanner, shifts: Floats, wanted: Wanted
    ) -> tuple[dict[str, Array], Review]:
        """Return the misfit's gradient by each volume, and as much of a review as is `wanted`."""
        backend, rays = self._backend, self._rays
        wanted = wanted if self._fits_shifts else wanted & ~Wanted.SHIFTS
        reviewer = Reviewer(backend, rays, self._sampling, self._scan, scanner, shifts, wanted)
        blur = scanner.acquisitions[self._scan].blur
        with backend.step():
            rays.set_stray(scanner.acquisitions[self._scan].stray)
            totals = self._zeros()
            for some, pairs, views, lines in self._projected(
                self._blocks, scanner, shifts, volumes
            ):
                sampled = reviewer.sample(some, lines)
                missed = misses(backend, views, *lines)
                reviewer.add(some, views, sampled, *missed)
                if blur:
                    taps = blur_taps(blur * (1 - self._sharpening), shifts[rays.views[some]])
                    views = replace(views, taps=backend.asarray(taps))
                misfit_gradient(backend, views, rays.ramp, missed, *lines)
                del missed
                for name, pair in pairs.items():
                    pair.back(pair.pack(lines[name == HIGH], copy=False), totals[name])
            return self._to_common(totals, 3), reviewer.review

    def _set_level(self, plan: Round) -> None:
        backend, run, sampling = self._backend, self._run, plan.sampling
        self._sampling, self._fixed = sampling, None
        rays = self._rays = Rays(backend, run, self._halos, sampling)
        if (outside := plan.fixed_exterior) is not None and rays.shape[0]:
            factor = binning_for(run.geometry, outside.grid.voxel_mm)
            geometry = bin_geometry(select_views(run.geometry, rays.local), factor)
            pair = backend.projector(geometry, outside.grid, outside.values > 0)
            lines = pair.unpack(pair.forward(outside.values), copy=False)
            self._fixed = bordered(backend, lines), factor

    def _set_regions(self, regions: Mapping[str, Region]) -> None:
        backend = self._backend
        self._boxes = {
            name: in_scan(backend, region, self._pose if name in (LOW, HIGH) else Pose())
            for name, region in regions.items()
        }
        self._blocks = self._make_blocks(1)

    def _make_blocks(self, step: int) -> list[Block]:
        """Divide every `step`-th of the level's views, counted over the whole scan, into blocks."""
        backend, rays, boxes = self._backend, self._rays, self._boxes.items()
        most = block_rays(self._boxes[LOW].grid.size, backend.xp is not np)
        places = np.flatnonzero(rays.views % (step * self._sampling.view_step) == 0).tolist()
        blocks = []
        for run in even_slices(len(places), most // math.prod(rays.shape[1:])) if places else ():
            some = slice(places[run.start], places[run.stop - 1] + 1, step)
            geometry = rays.geometry(some)
            pairs = {name: backend.projector(geometry, b.grid, b.support) for name, b in boxes}
            blocks.append((some, pairs))
        return blocks

    def _zeros(self) -> dict[str, Array]:
        xp = self._backend.xp
        return {name: xp.zeros(box.grid.shape, np.float32) for name, box in self._boxes.items()}

    def _to_common(self, volumes: dict[str, Array], order: int) -> dict[str, Array]:
        boxes = self._boxes.items()
        return {name: box.to_common(self._backend, volumes.pop(name), order) for name, box in boxes}

    def _projected(
        self, blocks: list[Block], scanner: Scanner, shifts: Floats, volumes: Volumes
    ) -> Iterator[tuple[slice, dict[str, ProjectorPair], Views, Lines]]:
        """Yield each block of views, its projectors, its data and its line integrals."""
        backend, rays = self._backend, self._rays
        moved = {name: box.to_scan(backend, volumes[name]) for name, box in self._boxes.items()}
        spectrum = backend.asarray(scanner.spectrum_table(self._scan))
        for some, pairs in blocks:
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
            own = rays.target, rays.root_weights, rays.open_rows
            target, roots, open_rows = (backend.xp.ascontiguousarray(a[some]) for a in own)
            views = Views(target, roots, open_rows, taps, spectrum)
            yield some, pairs, views, (low, backend.xp.zeros_like(low) if high is None else high)
