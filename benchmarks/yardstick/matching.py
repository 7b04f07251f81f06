"""Compare a defect list or a mesh with the truth of a case."""

from typing import Any

import numpy as np

from benchmarks.yardstick.materials import METALS
from benchmarks.yardstick.pieces import Assembly
from mpf_gpu.simulate.arrays import Floats


def match_defects(true: Assembly, table: Any, voxel_mm: float) -> list[list[int]]:
    """Return, for each true defect, the rows of the table that show it.

    A row shows a defect if its contrast has the right sign, and its centre lies within the defect
    widened by a voxel and a half. Any other row is false.
    """
    centres = np.column_stack([table.x_mm, table.y_mm, table.z_mm])
    matches = []
    for defect in true:
        half = np.array(defect.half_mm)
        local = (centres - defect.centre_mm) @ defect.to_unit * half / (half + 1.5 * voxel_mm)
        inside = np.linalg.norm(local, 2 if defect.kind == "ball" else np.inf, axis=1) <= 1
        same_sign = table.contrast * defect.contrast.sum() > 0
        matches.append(np.flatnonzero(inside & same_sign).tolist())
    return matches


def surface_distances(
    assembly: Assembly, mesh: Any, reach_mm: float, metal: bool = False
) -> Floats:
    """Return the distances in mm from random points of a trimesh to the assembly's true surface.

    Each is taken along the mesh's normal, so it is never too small. It is at most `reach_mm`.
    """
    chances = mesh.area_faces / mesh.area
    faces = np.random.default_rng(0).choice(len(chances), 2000, p=chances)
    steps = np.linspace(-reach_mm, reach_mm, 201)
    points = mesh.triangles_center[faces, None] + mesh.face_normals[faces, None] * steps[:, None]
    filled = np.zeros(points.shape[:2], int)
    for piece in assembly:
        inner, outer = (
            m in METALS if metal else m != "air" for m in (piece.material, piece.within)
        )
        if inner != outer:
            filled += (inner - outer) * piece.contains(points)
    between = np.abs(steps[1:] + steps[:-1]) / 2
    return np.where(np.diff(filled > 0), between, reach_mm).min(axis=1)
