"""Find the part: what some scan shows, and no other shows to be air."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpf_gpu.backends import Backend
from mpf_gpu.core import Array, Floats, Grid, InputError, Pose
from mpf_gpu.core.grid import corners_mm, crop_grid, enclosing
from mpf_gpu.operators.filters import bounding_box, dilate, erode
from mpf_gpu.operators.resample import transform_volume
from mpf_gpu.segmentation.holder import find_holder
from mpf_gpu.segmentation.hull import IN_FULL, Hull
from mpf_gpu.segmentation.levels import matrix_attenuation
from mpf_gpu.segmentation.regions import joined_to, regions_of

# What was seen from fewer of the directions than this can't be solved for.
_SOLVABLE = 0.3
_PAD = 3


@dataclass(frozen=True, eq=False)
class Part:
    """The part on a coarse grid in the common frame. The lists have an entry for each scan.

    Attributes:
        mask: The voxels that may hold it, with its cavities.
        clear: Those of them that were seen in full or nearly so, less faint, loose pieces.
        cut: Its solid voxels at the end of what any scan saw in full.
        held: Whether a holder was left out that no other scan could have told from the part.
        volumes, seen, air: Those of each scan's `Hull`.
    """

    grid: Grid
    mask: Array
    clear: Array
    cut: Array
    held: bool
    matrix_mu: float
    volumes: list[Array]
    seen: list[Array]
    air: list[Array]


def find_part(backend: Backend, hulls: Sequence[Hull], poses: Sequence[Pose]) -> Part:
    """Intersect the scans' hulls, each only where it has rays, and leave out their holders."""
    xp, holders = backend.xp, [find_holder(backend, hull) for hull in hulls]
    claims = [
        hull.material & ~holder & (hull.seen > _SOLVABLE)
        for hull, holder in zip(hulls, holders, strict=True)
    ]
    reach = [
        pose.inverse().apply(box_corners(backend, claim, hull.grid))
        for hull, pose, claim in zip(hulls, poses, claims, strict=True)
    ]
    grid = enclosing(np.vstack(reach), max(hull.grid.voxel_mm for hull in hulls))
    grid = Grid(np.add(grid.shape, 2 * _PAD), grid.voxel_mm, grid.centre_mm)

    def moved(arrays: Sequence[Array]) -> list[Array]:
        return [
            transform_volume(backend, backend.asarray(array), pose.inverse(), hull.grid, grid, 1)
            for array, hull, pose in zip(arrays, hulls, poses, strict=True)
        ]

    volumes, seen = moved([h.volume for h in hulls]), moved([h.seen for h in hulls])
    air = moved([hull.air for hull in hulls])
    claimed = xp.stack(moved(claims)).max(axis=0) > 0.2
    # A thin wire must survive two interpolations and a pose that is slightly off.
    mask = claimed & (xp.stack(air).max(axis=0) < (0.7 if len(hulls) == 1 else 0.85))
    best, witnesses = xp.stack(seen).max(axis=0), (xp.stack(seen) > IN_FULL).sum(axis=0)
    well_seen = best > IN_FULL * float(best.max())
    mean = sum(s * v for s, v in zip(seen, volumes, strict=True)) / (sum(seen) + 1e-6)
    matrix_mu = matrix_attenuation(backend, mean * (mask & well_seen), grid.voxel_mm)
    mask = joined_to(backend, mask, well_seen)
    hidden = xp.zeros_like(mask)
    if len(hulls) > 1:
        # A scan can't refute a thin thing that is fainter than its own streaks.
        thin = [h.faint & ~h.shaded & claim for h, claim in zip(hulls, claims, strict=True)]
        thin = [t & (h.faint_volume > matrix_mu / 12) for t, h in zip(thin, hulls, strict=True)]
        streaks = moved([hull.streaks * hull.well_seen for hull in hulls])
        blind = (xp.stack(air) < 0.85) | (xp.stack(streaks) > matrix_mu / 3)
        hidden = (xp.stack(moved(thin)).max(axis=0) > 0.2) & blind.all(axis=0)
        mask = _without_fixture_ends(backend, mask, claimed & ~dilate(mask), witnesses) | hidden
    # A visual hull bulges over flat faces. No streak darkens a whole face, so the FDKs trim it.
    certain = xp.stack(moved([h.certain & claim for h, claim in zip(hulls, claims, strict=True)]))
    certain = (certain > 0.3).sum(axis=0) >= xp.maximum(witnesses, 1)
    if (box := bounding_box(backend, mask & certain | hidden | erode(mask, 2))) is not None:
        inside, mask = mask[box], xp.zeros_like(mask)
        mask[box] = inside
    # A flaw of the detector shows as a faint ring or cap, apart from anything that casts a shadow.
    inner = xp.stack(moved([h.shaded & erode(h.well_seen, 3) for h in hulls])).max(axis=0) > 0.3
    clear = joined_to(backend, mask, inner | well_seen & (mean > matrix_mu / 5))
    clear &= dilate(mask & well_seen, 2)
    cut = clear & (mean > matrix_mu / 2) & dilate(best < 0.9 * float(best.max()))
    held = len(hulls) == 1 and bool(holders[0].any())
    return Part(grid, mask, clear, cut, held, matrix_mu, volumes, seen, air)


def box_corners(backend: Backend, mask: Array, grid: Grid) -> Floats:
    """Return the (x, y, z) of the corners of the box around a mask of the part."""
    if (box := bounding_box(backend, mask)) is None:
        raise InputError(
            "The scans show no part, or none in the same place. Check that they hold line "
            "integrals, that the flat is right, and any poses that are given."
        )
    return corners_mm(crop_grid(grid, box))


def _without_fixture_ends(backend: Backend, mask: Array, refuted: Array, witnesses: Array) -> Array:
    """Drop the regions that one scan alone saw, if they go on into what another shows to be air."""
    regions = regions_of(backend, mask)
    confirmed = regions.sums(witnesses > 1) > 0
    sizes = regions.sums()
    loose = regions.sums(dilate(refuted, 2)) == 0
    return regions.mask(confirmed | loose | (sizes == sizes.max()))
