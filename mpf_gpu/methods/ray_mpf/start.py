"""The metal, and an image of the host that is free of its streaks."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mpf_gpu.core import Array, Grid
from mpf_gpu.core.grid import cropped
from mpf_gpu.inspection.confidence import confidence_of, pockets, skin_voxels
from mpf_gpu.methods.initial import FirstLook, Problem, averaged
from mpf_gpu.methods.ray_mpf.materials import filled_in, snapped
from mpf_gpu.methods.ray_mpf.ray_model import RayCorrection
from mpf_gpu.operators.fdk.back_projection import filtered_back_projection
from mpf_gpu.operators.field_of_view import seen_in_full
from mpf_gpu.operators.filters import Box, blurred, bounds, grown, shrunk
from mpf_gpu.operators.sampling import sample
from mpf_gpu.segmentation.levels import material_levels, noise_level
from mpf_gpu.segmentation.metal import Metal, find_metal

# Each round finds inserts down to a third of the last round's level.
_ROUNDS = 3
# Anything this much denser than the densest material is an inclusion, and keeps its value.
_INCLUSION = 1.4
_MASS_KEPT = 0.15


@dataclass(frozen=True, eq=False)
class Start:
    """On the common grid: the `metal`, the `confidence` that it leaves, and the host's `image`.

    `noise` is what the image had, and `piecewise` says that it is made of a few levels, and
    so has no cupping.
    """

    metal: Metal
    confidence: Array
    image: Array
    noise: float
    piecewise: bool


def streak_free_start(
    problem: Problem, look: FirstLook, first: Array, metal: Metal, weights: Array, least: float
) -> Start:
    """From the pixel-weighted average `first`, and the inserts that stand out of its streaks.

    It uses up `first` and the first look's volumes.
    """
    backend, host, skin = problem.backend, look.host, skin_voxels(problem)
    _fill_dark_bands(problem, look, first, weights)
    for left in reversed(range(_ROUNDS)):
        near, confidence = grown(metal.share > 0.5), confidence_of(problem, metal, weighted=False)
        guess = _guess(problem, first, host, least, grown(near))
        _settle_pockets(problem, look, guess, metal, pockets(problem, confidence, metal))
        image = _unexplained(problem, corrections(problem, look, guess, metal), weights)
        image += guess * problem.layout.support
        # Where the rays thin out, an FDK has bright smears of its own.
        clear = ~grown(near, skin - 1) & _well_seen(problem)
        # A dim speck does no harm to the rays, and is more often noise.
        dimmer = find_metal(backend, image * clear, host, least, skin**3) if left else None
        if dimmer is None:
            break
        metal = metal.joined(backend, dimmer)
    # The corrections' errors gather at the metal's rim, which is more voxels wide on a fine grid.
    rim = skin // 2
    filled_in(backend, image, grown(near, rim - 1), host, rim + 1)
    noise = noise_level(backend, image, (image > host / 2) & ~near)
    if (flat := _flattened(problem, image, host, least, near)) is None:
        return Start(metal, confidence, blurred(image) * problem.layout.support, noise, False)
    top = float(flat.max())
    inclusions = image > max(_INCLUSION * top, top + 5 * noise)
    return Start(metal, confidence, backend.xp.where(inclusions, image, flat), noise, True)


def corrections(
    problem: Problem,
    look: FirstLook,
    image: Array,
    metal: Metal,
    linearise: bool = False,
) -> Iterator[RayCorrection]:
    """For each scan, its rays' model, given the host's `image`."""
    backend, kinds = problem.backend, _kinds(problem, metal, look.host)
    for k, (scan, frame) in enumerate(zip(problem.scans, problem.layout.frames, strict=True)):
        own = frame.to_own(backend, image, 1)
        if look.private[k] is not None:
            own = backend.xp.where(frame.private, look.private[k], own)
        metals = [frame.part_to_own(backend, excess, grid) for excess, grid in kinds]
        faintest = 0.7 * look.host * frame.grid.voxel_mm
        unit = max(noise_level(backend, scan.projections), faintest)
        yield RayCorrection(backend, scan, frame, own, metals, unit, linearise)


def _fill_dark_bands(problem: Problem, look: FirstLook, first: Array, weights: Array) -> None:
    """A band would pass for air, and mislead the fit of the metal. Each pose has it elsewhere."""
    host, smooth = look.host, blurred(first, 2)
    while look.volumes:
        own = blurred(look.volumes.pop(), 2)
        band = (own > 0.7 * host) & (own > smooth + 0.3 * host) & (smooth < 0.7 * host)
        # A pore that one pose hides is small, and must stay.
        band &= grown(shrunk(band), 3)
        band &= (weights[len(look.volumes)] > 0) & (first < host) & problem.layout.support
        first[band] = host


def _well_seen(problem: Problem) -> Array:
    geometries = [scan.geometry for scan in problem.scans]
    poses = [frame.pose for frame in problem.layout.frames]
    return seen_in_full(problem.backend, geometries, poses, problem.layout.common)


def _guess(problem: Problem, first: Array, host: float, least: float, spoiled: Array) -> Array:
    """It is blurred, so where streaks misled it, the corrected rays can still put it right."""
    if (guess := _flattened(problem, first, host, least, spoiled)) is None:
        guess = problem.backend.xp.clip(first, -least, least)
    filled_in(problem.backend, guess, spoiled, host)
    return blurred(guess, 2)


def _settle_pockets(
    problem: Problem,
    look: FirstLook,
    guess: Array,
    metal: Metal,
    hidden: Sequence[tuple[Array, Box]],
) -> None:
    """Empty or fill, in `guess`, the places that only rays through metal can tell of.

    Hardening makes even the air in a can as bright as the host.
    """
    if not hidden:
        return
    backend, layout, answers = problem.backend, problem.layout, []
    for frame, model in zip(layout.frames, corrections(problem, look, guess, metal), strict=True):
        moved = [frame.part_to_own(backend, m, cropped(layout.common, box)) for m, box in hidden]
        answers.append(model.lacking_in(moved))
    for (mask, box), lacking in zip(hidden, np.mean(answers, axis=0).tolist(), strict=True):
        level = float((guess[box] * mask).sum() / mask.sum())
        full = level + lacking > look.host / 2
        if full != (level > look.host / 2):
            guess[box] += blurred(mask) * (look.host * full - guess[box])


def _unexplained(problem: Problem, models: Iterator[RayCorrection], weights: Array) -> Array:
    """The pixel-weighted FDK of what the models leave."""
    backend, changes = problem.backend, []
    for k, (scan, frame) in enumerate(zip(problem.scans, problem.layout.frames, strict=True)):
        problem.progress("Clearing the streaks", k, len(problem.scans))
        change = filtered_back_projection(
            backend,
            next(models).residual(),
            scan.geometry,
            frame.grid,
            support=grown(frame.support),
        )
        changes.append(frame.to_common(backend, change))
    problem.progress("Clearing the streaks", len(changes), len(changes))
    return averaged(problem, changes, weights)


def _flattened(
    problem: Problem, image: Array, host: float, least: float, spoiled: Array
) -> Array | None:
    """The image at its materials' levels; `None` for a lattice or foam, whose mass that changes."""
    backend = problem.backend
    flat = snapped(backend, image, material_levels(backend, image, host, least))
    before, after, left_out = (sample(backend, a, 50_000) for a in (image, flat, spoiled))
    mass, kept = (float(a[left_out == 0].sum()) for a in (before, after))
    return flat if abs(kept - mass) < _MASS_KEPT * mass else None


def _kinds(problem: Problem, metal: Metal, host: float) -> list[tuple[Array, Grid]]:
    """What each kind of metal adds to the host, on a small grid around it."""
    kinds = []
    for low, high in metal.kinds():
        mine = (metal.level > low) & (metal.level <= high)
        if (box := bounds(problem.backend, mine, 1)) is not None:
            excess = metal.share[box] * (metal.level[box] - host) * mine[box]
            kinds.append((excess, cropped(problem.layout.common, box)))
    return kinds
