"""Seed defects in an assembly's matrix material."""

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from benchmarks.yardstick.materials import METALS, MU
from benchmarks.yardstick.pieces import FIELD_MM, Assembly, Piece, centres_mm, volume_fractions
from mpf_gpu.simulate.arrays import Triple

# Unlike gaps and voids, these are left out of the volume fractions of a case's truth.
SEEDED_KINDS = ("crack", "faint", "pore", "speck")
# Defects are placed on a grid of their own, so that they are the same at every size.
_SIZE = 112

# Each defect's kind, material, half axes in mm and density.
Catalogue = list[tuple[str, str, Triple, float]]


def seed_defects(assembly: Assembly, seed: int, catalogue: Catalogue | None = None) -> Assembly:
    """Return those of the defects that fit: by default, up to 34 of all kinds.

    Every other one is within 2 mm of the metal, if it fits there.
    """
    rng, matrix, voxel = np.random.default_rng(seed), assembly[0].material, FIELD_MM / _SIZE
    fractions = volume_fractions(assembly, _SIZE)
    room = ndimage.distance_transform_edt(fractions[matrix] > 0.99) * voxel - voxel / 2
    metal = sum((fractions[name] for name in METALS & fractions.keys()), np.zeros_like(room))
    to_metal = ndimage.distance_transform_edt(metal < 0.01) * voxel
    places = np.asfortranarray(centres_mm(np.argwhere(room > 1.5), _SIZE))
    room, to_metal = room[room > 1.5], to_metal[room > 1.5]
    defects = []
    for number, (kind, material, half, density) in enumerate(catalogue or _catalogue(matrix)):
        free = room > half[0] + 1.2
        near = free & (to_metal < half[0] + 2.0)
        choice = np.flatnonzero(near if number % 2 and near.any() else free)
        if not choice.size:
            continue
        centre = places[rng.choice(choice)] + rng.uniform(-0.25, 0.25, 3)
        turn = Rotation.from_quat(rng.normal(size=4)).as_euler("xyz", degrees=True)
        at, turn_deg = tuple(centre.tolist()), tuple(turn.tolist())
        defects.append(Piece("ball", material, at, half, turn_deg, matrix, density, kind))
        room = np.minimum(room, np.linalg.norm(places - centre, axis=1) - half[0] - 0.8)
    return tuple(defects)


def add_defects(assembly: Assembly, defects: Assembly) -> Assembly:
    """Return the assembly with the defects, less the grains that they would cut."""
    centres = np.array([p.centre_mm for p in assembly])
    radii = np.array([max(p.half_mm) for p in assembly])
    cut = np.zeros(len(assembly), bool)
    for defect in defects:
        along_axes = (centres - defect.centre_mm) @ defect.to_unit * defect.half_mm
        cut |= np.linalg.norm(along_axes / np.add.outer(radii, defect.half_mm), axis=1) < 1
    return (
        tuple(p for p, hit in zip(assembly, cut, strict=True) if not (hit and p.is_grain)) + defects
    )


def _catalogue(matrix: str) -> Catalogue:
    """List the usual defects, the largest first."""
    speck = "steel" if MU[matrix][-1] > 0.025 else "ceramic"
    return [
        *(("crack", "air", (1.8, 1.8, h), 1.0) for h in np.linspace(0.08, 0.2, 8).tolist()),
        *(("faint", matrix, (1.5, 1.5, 1.5), d) for d in (0.88, 0.88, 1.12, 1.12) * 2),
        *(("pore", "air", (r, r, r), 1.0) for r in np.linspace(0.3, 0.7, 12).tolist()),
        *(("speck", speck, (r, r, r), 1.0) for r in np.linspace(0.2, 0.35, 6).tolist()),
    ]
