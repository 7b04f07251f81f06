"""The metal, and an image of the host that is free of its streaks."""

from collections.abc import Iterator
from dataclasses import dataclass

from mpf_gpu.estimate.levels import material_levels, noise_level
from mpf_gpu.estimate.metal import Metal, find_metal
from mpf_gpu.fusion.materials import filled_in, snapped
from mpf_gpu.geometry import Array, Grid
from mpf_gpu.geometry.grid import cropped
from mpf_gpu.operators.fdk import filtered_back_projection
from mpf_gpu.operators.masks import bounds, grown
from mpf_gpu.operators.smoothing import blurred
from mpf_gpu.pipeline.first_look import FirstLook, Problem, averaged
from mpf_gpu.pipeline.ray_correction import RayCorrection

# Each round finds inserts down to a third of the last round's level.
_ROUNDS = 3
# Anything this much denser than the densest material is an inclusion, and keeps its value.
_INCLUSION = 1.4


@dataclass(frozen=True, eq=False)
class Start:
    """On the common grid: the `metal`, and the host's `image`, which had this `noise`."""

    metal: Metal
    image: Array
    noise: float


def streak_free_start(
    problem: Problem, look: FirstLook, first: Array, metal: Metal, weights: Array, least: float
) -> Start:
    """From the pixel-weighted average `first`, and the inserts that stand out of its streaks."""
    backend, host = problem.backend, look.host
    for left in reversed(range(_ROUNDS)):
        near = grown(metal.share > 0.5)
        image = _corrected_fdk(problem, look, first, metal, grown(near), weights, least)
        dimmer = find_metal(backend, image * ~grown(near, 2), host, least) if left else None
        if dimmer is None:
            break
        metal = metal.joined(backend, dimmer)
    filled_in(backend, image, near, host)
    noise = noise_level(backend, image, (image > host / 2) & ~near)
    levels = material_levels(backend, image, host, least)
    inclusions = image > max(_INCLUSION * levels[-1], levels[-1] + 5 * noise)
    return Start(metal, backend.xp.where(inclusions, image, snapped(backend, image, levels)), noise)


def corrections(
    problem: Problem, look: FirstLook, image: Array, metal: Metal, linearise: bool
) -> Iterator[RayCorrection]:
    """For each scan, its rays' model, given the host's `image`."""
    backend, kinds = problem.backend, _kinds(problem, metal, look.host)
    for scan, frame, private in zip(
        problem.scans, problem.layout.frames, look.private, strict=True
    ):
        own = frame.to_own(backend, image, 1)
        if private is not None:
            own = backend.xp.where(frame.private, private, own)
        metals = [frame.part_to_own(backend, excess, grid) for excess, grid in kinds]
        faintest = 0.7 * look.host * frame.grid.voxel_mm
        unit = max(noise_level(backend, scan.projections), faintest)
        yield RayCorrection(backend, scan, frame, own, metals, unit, linearise)


def _corrected_fdk(
    problem: Problem,
    look: FirstLook,
    first: Array,
    metal: Metal,
    spoiled: Array,
    weights: Array,
    least: float,
) -> Array:
    """A guess at the host, plus the FDK of what it and the metal leave unexplained.

    The guess is blurred, so where streaks misled it, the corrected rays can still put it right.
    """
    backend, layout = problem.backend, problem.layout
    guess = snapped(backend, first, material_levels(backend, first, look.host, least))
    filled_in(backend, guess, spoiled, look.host)
    guess = blurred(guess, 2)
    changes = []
    models = corrections(problem, look, guess, metal, linearise=False)
    for k, (scan, frame, model) in enumerate(
        zip(problem.scans, layout.frames, models, strict=True)
    ):
        problem.progress("Clearing the streaks", k, len(problem.scans))
        support = grown(frame.support)
        change = filtered_back_projection(
            backend, model.residual(), scan.geometry, frame.grid, support=support
        )
        changes.append(frame.to_common(backend, change))
    problem.progress("Clearing the streaks", len(changes), len(changes))
    return averaged(problem, changes, weights) + guess * layout.support


def _kinds(problem: Problem, metal: Metal, host: float) -> list[tuple[Array, Grid]]:
    """What each kind of metal adds to the host, on a small grid around it."""
    kinds = []
    for low, high in metal.kinds():
        mine = (metal.level > low) & (metal.level <= high)
        if (box := bounds(problem.backend, mine, 1)) is not None:
            excess = metal.share[box] * (metal.level[box] - host) * mine[box]
            kinds.append((excess, cropped(problem.layout.common, box)))
    return kinds
