"""The metal, and an image of the matrix that is free of its streaks."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mpf_gpu.core import Array, Grid
from mpf_gpu.core.grid import crop_grid
from mpf_gpu.methods.confidence import cavities, confidence_of, margin_voxels
from mpf_gpu.methods.initial import Initial, average
from mpf_gpu.methods.protocol import Problem
from mpf_gpu.methods.ray_mpf.first_estimate import FirstEstimate
from mpf_gpu.methods.ray_mpf.materials import inpaint, quantise
from mpf_gpu.methods.ray_mpf.ray_model import RayModel
from mpf_gpu.operators.field_of_view import seen_in_full
from mpf_gpu.operators.filters import Box, blur, bounding_box, dilate
from mpf_gpu.operators.initial_volume import initial_volume
from mpf_gpu.operators.sampling import sample
from mpf_gpu.segmentation.levels import material_attenuations, noise_level
from mpf_gpu.segmentation.metal import Metal, find_metal

# Each round finds inserts down to a third of the last round's level.
_ROUNDS = 3
# Anything this much denser than the densest material is an inclusion, and keeps its value.
_INCLUSION = 1.4
_MASS_KEPT = 0.15


@dataclass(frozen=True, eq=False)
class Start:
    """On the common grid: the `metal`, the `confidence` that it leaves, and the matrix's `image`.

    `noise` is what the image had, and `piecewise` says that it is made of a few levels, and
    so has no cupping.
    """

    metal: Metal
    confidence: Array
    image: Array
    noise: float
    piecewise: bool


def streak_free_start(
    problem: Problem, initial: Initial, first: FirstEstimate, least: float
) -> Start:
    """Clear the streaks from the first estimate, and find the inserts over `least` they hid."""
    backend, matrix_mu, margin = problem.backend, initial.matrix_mu, margin_voxels(problem)
    metal = first.metal
    for left in reversed(range(_ROUNDS)):
        near, confidence = (
            dilate(metal.fraction > 0.5),
            confidence_of(problem, metal.fraction, weighted=False),
        )
        guess = _guess(problem, first.volume, matrix_mu, least, dilate(near))
        _settle_cavities(
            problem, initial, guess, metal, cavities(problem, confidence, metal.fraction)
        )
        image = _unexplained(problem, ray_models(problem, initial, guess, metal), first.weights)
        image += guess * problem.layout.support
        # Where the rays thin out, an FDK has bright smears of its own.
        clear = ~dilate(near, margin - 1) & _well_seen(problem)
        # A dim speck does no harm to the rays, and is more often noise.
        dimmer = find_metal(backend, image * clear, matrix_mu, least, margin**3) if left else None
        if dimmer is None:
            break
        metal = metal.joined(backend, dimmer)
    # The corrections' errors gather at the metal's rim, which is more voxels wide on a fine grid.
    rim = margin // 2
    inpaint(backend, image, dilate(near, rim - 1), matrix_mu, rim + 1)
    noise = noise_level(backend, image, (image > matrix_mu / 2) & ~near)
    if (flat := _flattened(problem, image, matrix_mu, least, near)) is None:
        return Start(metal, confidence, blur(image) * problem.layout.support, noise, False)
    top = float(flat.max())
    inclusions = image > max(_INCLUSION * top, top + 5 * noise)
    return Start(metal, confidence, backend.xp.where(inclusions, image, flat), noise, True)


def ray_models(
    problem: Problem,
    initial: Initial,
    image: Array,
    metal: Metal,
    linearise: bool = False,
) -> Iterator[RayModel]:
    """Yield the model of each scan's rays, given an `image` of the matrix."""
    backend, kinds = problem.backend, _kinds(problem, metal, initial.matrix_mu)
    for scan, scan_grid in zip(problem.scans, problem.layout.scan_grids, strict=True):
        local = scan_grid.to_scan(backend, image, 1)
        metals = [scan_grid.inserts_to_scan(backend, excess, grid) for excess, grid in kinds]
        faintest = 0.7 * initial.matrix_mu * scan_grid.grid.voxel_mm
        unit = max(noise_level(backend, scan.projections), faintest)
        yield RayModel(backend, scan, scan_grid, local, metals, unit, linearise)


def _well_seen(problem: Problem) -> Array:
    return seen_in_full(problem.backend, problem.geometries, problem.poses, problem.layout.common)


def _guess(problem: Problem, first: Array, matrix_mu: float, least: float, spoiled: Array) -> Array:
    """Guess the matrix image, blurred so that the corrected rays can still put it right."""
    if (guess := _flattened(problem, first, matrix_mu, least, spoiled)) is None:
        guess = problem.backend.xp.clip(first, -least, least)
    inpaint(problem.backend, guess, spoiled, matrix_mu)
    return blur(guess, 2)


def _settle_cavities(
    problem: Problem,
    initial: Initial,
    guess: Array,
    metal: Metal,
    hidden: Sequence[tuple[Array, Box]],
) -> None:
    """Empty or fill, in `guess`, the places that only rays through metal can tell of.

    Hardening makes even the air in a can as bright as the matrix.
    """
    if not hidden:
        return
    backend, layout, answers = problem.backend, problem.layout, []
    for scan_grid, model in zip(
        layout.scan_grids, ray_models(problem, initial, guess, metal), strict=True
    ):
        moved = [
            scan_grid.inserts_to_scan(backend, m, crop_grid(layout.common, box))
            for m, box in hidden
        ]
        answers.append(model.missing_attenuation(moved))
    for (mask, box), lacking in zip(hidden, np.mean(answers, axis=0).tolist(), strict=True):
        attenuation = float((guess[box] * mask).sum() / mask.sum())
        full = attenuation + lacking > initial.matrix_mu / 2
        if full != (attenuation > initial.matrix_mu / 2):
            guess[box] += blur(mask) * (initial.matrix_mu * full - guess[box])


def _unexplained(problem: Problem, models: Iterator[RayModel], weights: Array) -> Array:
    """Return the pixel-weighted FDK of what the models leave."""
    backend, changes = problem.backend, []
    for k, (scan, scan_grid) in enumerate(
        zip(problem.scans, problem.layout.scan_grids, strict=True)
    ):
        problem.progress("Clearing the streaks", k, len(problem.scans))
        change = initial_volume(
            backend,
            next(models).residual(),
            scan.geometry,
            scan_grid.grid,
            support=None if scan_grid.support is None else dilate(scan_grid.support),
        )
        changes.append(scan_grid.to_common(backend, change))
    problem.progress("Clearing the streaks", len(changes), len(changes))
    return average(problem, changes, weights)


def _flattened(
    problem: Problem, image: Array, matrix_mu: float, least: float, spoiled: Array
) -> Array | None:
    """Quantise the image to its materials; `None` for a lattice or foam, whose mass that alters."""
    backend = problem.backend
    flat = quantise(backend, image, material_attenuations(backend, image, matrix_mu, least))
    before, after, left_out = (sample(backend, a, 50_000) for a in (image, flat, spoiled))
    mass, kept = (float(a[left_out == 0].sum()) for a in (before, after))
    return flat if abs(kept - mass) < _MASS_KEPT * mass else None


def _kinds(problem: Problem, metal: Metal, matrix_mu: float) -> list[tuple[Array, Grid]]:
    """Return what each kind of metal adds to the matrix, on a small grid around it."""
    kinds = []
    for low, high in metal.kinds():
        mine = (metal.attenuation > low) & (metal.attenuation <= high)
        if (box := bounding_box(problem.backend, mine, 1)) is not None:
            excess = metal.fraction[box] * (metal.attenuation[box] - matrix_mu) * mine[box]
            kinds.append((excess, crop_grid(problem.layout.common, box)))
    return kinds
