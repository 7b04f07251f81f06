"""Grade a reconstruction of a case, as an inspector would."""

import math
from collections import Counter
from pathlib import Path
from typing import TypedDict

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from benchmarks.yardstick.materials import METALS, MU, TYPICAL
from benchmarks.yardstick.pieces import FIELD_MM, Piece
from benchmarks.yardstick.truth import Truth, load_truth
from mpf_gpu.simulate.arrays import Floats, Mask


class Grade(TypedDict):
    """Figures that are read together, as smoothing lowers `false` and `error` but loses defects.

    Attributes:
        found: The fraction of the defects that show with between half and twice the contrast that
            they have in a scan blurred by 0.7 voxel. NaN if there are none.
        false: The 2 mm cells that hold a false indication of three voxels or more: sound material
            under 0.7 of its attenuation, right up to the metal; metal under 0.6 of its own; or air
            above half of the matrix's. So does one voxel of sound material above 1.6 of its
            attenuation, two voxels or more from its edge: a false inclusion.
        error: The RMS error in % of the matrix attenuation, in sound material that is not metal,
            less two voxels at each edge. Each material is taken at its own median.
        kinds: For each kind of defect, "found/present".
    """

    found: float
    false: int
    error: float
    kinds: dict[str, str]


def grade(case: Path | str, volume: ArrayLike) -> Grade:
    """Grade a volume `[z, y, x]` on the grid of the case's job files.

    A part's true grains are subtracted first, so that smoothing them away counts as error.

    Raises:
        ValueError: The volume has another shape or is not finite, or the case is too coarse.
    """
    truth, volume = load_truth(case), np.asarray(volume)
    if volume.shape != (truth.size,) * 3 or not np.isfinite(volume).all():
        raise ValueError(f"Expected a finite volume of shape {(truth.size,) * 3}.")
    full = {name: fraction == 255 for name, fraction in truth.fractions.items()}
    sound = _sound_voxels(truth)
    scanned = [name for name in full if name != "air" and (truth.has_metal or name not in METALS)]
    cores = {name: _erode(full[name], 2) & sound for name in scanned}
    cores = {name: core for name, core in cores.items() if core.sum() > 50}
    if truth.matrix not in cores:
        raise ValueError(
            f"At size {truth.size}, too few voxels are sound matrix. Use a larger one."
        )
    if truth.texture is not None:
        core = cores[truth.matrix]
        volume = volume - volume[core].mean() / (1 + truth.texture[core].mean()) * truth.texture
    levels = {name: float(np.median(volume[core])) for name, core in cores.items()}
    matrix, metal = levels[truth.matrix], _metal_voxels(truth)

    near_air = _erode(full["air"], 2) & ~_erode(full["air"], 6) & _erode(~metal, 4)
    wrong, bright, errors = near_air & (volume > matrix / 2), np.zeros_like(sound), []
    for name, core in cores.items():
        if name in METALS:
            wrong |= core & (volume < 0.6 * levels[name])
        else:
            wrong |= _erode(full[name] | metal, 2) & full[name] & (volume < 0.7 * levels[name])
            bright |= core & (volume > 1.6 * levels[name])
            errors.append(volume[core] - levels[name])
    shown = [_shows(d, volume, full[d.within], matrix) for d in truth.scanned_defects]
    indications = _drop_specks(wrong & sound) | bright
    return _summarise(truth, shown, indications, np.concatenate(errors), matrix)


def _erode(mask: Mask, voxels: int) -> Mask:
    return ndimage.binary_erosion(mask, iterations=voxels, border_value=1)


def _sound_voxels(truth: Truth) -> Mask:
    """Return the voxels that are more than two from every defect."""
    sound = np.ones((truth.size,) * 3, bool)
    for defect in truth.defects:
        window, fraction = defect.voxelise(truth.size)
        sound[window] &= fraction == 0
    return _erode(sound, 2)


def _metal_voxels(truth: Truth) -> Mask:
    metal = np.zeros((truth.size,) * 3, bool)
    for name in METALS & truth.fractions.keys():
        metal |= truth.fractions[name] > 0
    return metal


def _drop_specks(mask: Mask) -> Mask:
    """Keep the connected regions of three voxels or more."""
    labels, _ = ndimage.label(mask)
    return np.asarray((np.bincount(labels.ravel()) >= 3)[labels] & mask)


def _shows(defect: Piece, volume: Floats, material: Mask, matrix: float) -> bool:
    """Fit the defect's blurred shape, over a sloping background, to the voxels around it."""
    window, inside = defect.voxelise(len(volume))
    if defect.defect == "gap":
        gap = volume[window][inside > 0.6]
        return bool(gap.size and np.percentile(gap, 25) < 0.5 * matrix)
    margins = [(min(4, s.start), min(4, len(volume) - s.stop)) for s in window]
    window = tuple(
        slice(s.start - a, s.stop + b) for s, (a, b) in zip(window, margins, strict=True)
    )
    inside = np.pad(inside, margins)
    own = inside > 0
    if not own.any():
        return False
    around = ndimage.binary_dilation(own, iterations=2) & _erode(material[window] | own, 1) | own
    places, shape = np.argwhere(around), ndimage.gaussian_filter(inside, 0.7)[around]
    terms = np.column_stack([shape, np.ones(len(places)), places - places.mean(0)])
    contrast, background, *_ = np.linalg.lstsq(terms, volume[window][around], rcond=None)[0]
    level = background if defect.within in METALS else matrix
    expected = level * defect.contrast[TYPICAL] / MU[defect.within][TYPICAL]
    return bool(0.5 <= contrast / expected <= 2)


def _summarise(
    truth: Truth, shown: list[bool], indications: Mask, errors: Floats, matrix: float
) -> Grade:
    kinds = [defect.defect for defect in truth.scanned_defects]
    found = Counter(kind for kind, shows in zip(kinds, shown, strict=True) if shows)
    cells = (np.argwhere(indications) * FIELD_MM / truth.size / 2).astype(int)
    return {
        "found": round(sum(shown) / len(shown), 3) if shown else math.nan,
        "false": len(np.unique(cells, axis=0)),
        "error": round(float(100 * np.sqrt(np.mean(errors**2)) / matrix), 2),
        "kinds": {kind: f"{found[kind]}/{kinds.count(kind)}" for kind in sorted(set(kinds))},
    }
