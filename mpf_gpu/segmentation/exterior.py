"""What one scan's rays cross beside the part: a holder, tape, or material outside the field."""

from dataclasses import dataclass

from mpf_gpu.backends import Backend
from mpf_gpu.backends.protocol import ProjectorPair
from mpf_gpu.core import Array, Grid, Pose
from mpf_gpu.core.grid import coarsen, crop_grid
from mpf_gpu.operators.filters import blur, bounding_box, dilate, transform_mask
from mpf_gpu.operators.resample import transform_volume
from mpf_gpu.segmentation.hull import IN_FULL, Hull
from mpf_gpu.segmentation.part import Part
from mpf_gpu.segmentation.regions import joined_to, regions_of

_FEWEST_VOXELS = 8
# The rest of a truncated part is seen from few directions, and so is found more slowly.
_FIT_STEPS, _FIT_STEPS_IF_CUT = 6, 24
# Against a ray that misses the part, the weight of one that carries the errors of its FDK.
_THROUGH_PART = 0.02


@dataclass(frozen=True, eq=False)
class Exterior:
    """Material that only one scan answers for, on a coarse grid in that scan's frame.

    The scan's line integrals are those of the part plus those of `volume`.

    Attributes:
        mask: The voxels that may hold such material. Where it touches the part, they overlap the
            part's support.
        volume: A first estimate in 1/mm, which is not negative, and is 0 outside `mask`.
    """

    grid: Grid
    mask: Array
    volume: Array

    def resampled(self, backend: Backend, voxel_mm: float) -> "Exterior":
        """Return the same material in voxels of another size."""
        ratio = voxel_mm / self.grid.voxel_mm
        grid, mask, volume = coarsen(self.grid, ratio), backend.asarray(self.mask), self.volume
        if ratio > 1.3:
            passes = round(ratio**2 / 8 + 0.5)
            mask, volume = blur(mask, passes), blur(volume, passes)
        mask, volume = (
            transform_volume(backend, a, Pose(), self.grid, grid, 1) for a in (mask, volume)
        )
        return Exterior(grid, mask > 0.05, volume * (mask > 0.05))


def find_exterior(
    backend: Backend, hull: Hull, pose: Pose, part: Part, solved: Array, index: int
) -> Exterior | None:
    """Return the exterior of the scan at `index`; `None` if its rays cross only the part.

    `solved` has the voxels of `part.mask` that are solved for finely.
    """
    xp = backend.xp

    def here(array: Array) -> Array:
        return transform_mask(backend, array, pose, part.grid, hull.grid)

    core = here(solved) > 0.5
    others = [k for k in range(len(part.volumes)) if k != index]
    others_air = others_seen = others_mean = xp.zeros_like(hull.volume)
    if others:
        others_air = here(xp.stack([part.air[k] for k in others]).max(axis=0))
        others_seen = here(xp.stack([part.seen[k] for k in others]).max(axis=0))
        total = xp.stack([part.seen[k] * part.volumes[k] for k in others]).sum(axis=0)
        others_mean = here(total / (sum(part.seen[k] for k in others) + 1e-6))
    pair = backend.projector(hull.views.geometry, hull.grid, near := dilate(core))
    misses = pair.unpack(pair.forward(backend.asarray(near))) < 0.01 * hull.grid.voxel_mm

    well_seen = hull.well_seen
    excess = xp.maximum(hull.volume - xp.maximum(others_mean, 0), 0)
    apart = _large(backend, (hull.faint | _casts_stray_shadow(backend, hull, misses)) & ~near)
    # Streaks are bright in one scan only too, but outside the part they have dark ones beside them.
    stray = dilate(apart & hull.shaded, 2)
    least = xp.where(stray, 0, 2 * hull.streaks) + part.matrix_mu / 5
    fixture = _large(backend, hull.shaded & well_seen & (others_air > 0.5) & (excess > least))
    # Beyond the field nothing can be told apart, so all that no clear ray crosses may be the rest.
    rest = hull.shaded & ~core & ~well_seen & (others_air < 0.5)
    rest = joined_to(backend, rest, dilate(here(part.cut | part.mask & ~solved) > 0.2, 2))
    contact = dilate(fixture, 2) & near & (others_seen > IN_FULL)
    mask = dilate(apart | fixture | rest, 2) & ~core | contact
    if mask.any():
        # What shares no ray with the part does it no harm.
        there = backend.projector(hull.views.geometry, hull.grid, mask)
        mask = joined_to(backend, mask, there.back(there.pack(backend.asarray(~misses))) > 0)
    if (box := bounding_box(backend, mask, 1)) is None:
        return None

    solid = hull.shaded & (dilate(fixture) | apart & (hull.volume > part.matrix_mu / 5))
    start = xp.where(solid & ~near | rest, hull.volume, hull.faint_volume * dilate(well_seen, 4))
    start = xp.maximum(xp.where(contact, excess * dilate(fixture), start), 0) * mask
    inside = xp.where(others_seen > hull.seen + 0.05, others_mean, hull.volume)
    inside = (inside - start) * near
    left = hull.views.projections - pair.unpack(pair.forward(inside))
    grid, mask = crop_grid(hull.grid, box), mask[box].copy()
    # Rays through metal are the ones that an FDK explains worst.
    metal = pair.unpack(pair.forward(xp.maximum(inside - 3 * part.matrix_mu, 0)))
    weights = xp.where(misses, 1, _THROUGH_PART * xp.exp(-3 * metal))
    weights = backend.asarray(weights * hull.views.known)
    start, free = start[box].copy(), mask & ~near[box]
    pair = backend.projector(hull.views.geometry, grid, mask)
    steps = _FIT_STEPS_IF_CUT if rest.any() else _FIT_STEPS
    volume = _fit(backend, pair, start, free, pair.pack(left), pair.pack(weights), steps)
    return Exterior(grid, mask, volume)


def _casts_stray_shadow(backend: Backend, hull: Hull, misses: Array) -> Array:
    """Return the voxels of the visual hull that lie on shaded rays that miss the part."""
    stray = misses & hull.views.known & (hull.views.projections > hull.views.threshold)
    if not stray.any():
        return backend.xp.zeros_like(hull.shaded)
    pair = backend.projector(hull.views.geometry, hull.grid, hull.shaded)
    votes = pair.back(pair.pack(backend.asarray(stray)))
    # One ray through a voxel adds about the voxel's width.
    return hull.shaded & (votes > 1.5 * hull.grid.voxel_mm)


def _large(backend: Backend, mask: Array) -> Array:
    if int(mask.sum()) < _FEWEST_VOXELS:
        return backend.xp.zeros_like(mask)
    regions = regions_of(backend, mask)
    return regions.mask(regions.sums() >= _FEWEST_VOXELS)


def _fit(
    backend: Backend,
    pair: ProjectorPair,
    volume: Array,
    free: Array,
    sinogram: Array,
    weights: Array,
    steps: int,
) -> Array:
    """Fit the `free` voxels of `volume` to `sinogram`, by weighted SIRT with momentum."""
    curvature = pair.back(weights * pair.forward(backend.asarray(free)))
    step = free / (curvature + (1e-4 * float(curvature.max()) + 1e-30))
    ahead = volume
    for k in range(steps):
        ahead = ahead + step * pair.back(weights * (sinogram - pair.forward(ahead)))
        before, volume = volume, backend.xp.maximum(ahead, 0)
        ahead = volume + (volume - before) * (k / (k + 3))
    return volume
