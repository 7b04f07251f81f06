"""Which way to turn the part, so that the next scan sees what the metal has hidden so far."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mpf_gpu.core import Floats
from mpf_gpu.fusion.view_groups import half_sphere

_LINES, _PLANES, _AXES = 900, 300, 300
# A cone misses the faces that lie within about this angle of level.
_LEVEL_DEG = 12.0


@dataclass(frozen=True, eq=False)
class NextAxis:
    """The direction in the part to stand upright, and the mean coverage without and with it."""

    axis: Floats
    coverage_now: float
    coverage_expected: float


def best_axis(metal_mm: Floats, cell_mm: float, probes_mm: Floats, faces: Floats) -> NextAxis:
    """Choose an axis of rotation to follow a scan about z. Rays are taken as parallel.

    Args:
        metal_mm: Points that fill the metal, no further than `cell_mm` apart.
        probes_mm: Points of the matrix.
        faces: Unit normals, spread evenly over the part's surfaces.
    """
    lines, normals = half_sphere(_LINES), half_sphere(_PLANES)
    paths = np.array([_metal_on(metal_mm, cell_mm, probes_mm, line) for line in lines])

    def met_by(axis: Floats) -> NDArray[np.float32]:
        """Return the metal on the one line that a scan has in each plane, `[plane, probe]`."""
        return np.asarray(paths[np.abs(np.cross(normals, axis) @ lines.T).argmax(axis=1)])

    first, candidates = met_by(np.array([0, 0, 1.0])), half_sphere(_AXES)
    # What neither pose sees is lost, and the longest such paths throw the worst streaks.
    unavoided = (np.minimum(first, met_by(axis)) for axis in candidates)
    costs = np.array([(both > 0).mean() * np.sqrt(np.square(both).mean()) for both in unavoided])
    level = _alike(candidates, faces, _LEVEL_DEG).mean(axis=1)
    # A part is mounted by hand, so the axes near the chosen one must be good too.
    near = _alike(candidates, candidates, 8.0)
    best = candidates[np.argmin(near @ (costs * (1 + 3 * level) ** 2) / near.sum(axis=1))]
    lost = first > 0
    return NextAxis(best, 1 - float(lost.mean()), 1 - float((lost & (met_by(best) > 0)).mean()))


def _alike(a: Floats, b: Floats, within_deg: float) -> Floats:
    """Return, for each pair of unit vectors, 1 if they are parallel, falling off as a bell."""
    return np.asarray(np.exp((np.abs(a @ b.T) - 1) / np.radians(within_deg) ** 2))


def _metal_on(
    metal_mm: Floats, cell_mm: float, probes_mm: Floats, line: Floats
) -> NDArray[np.float32]:
    """Return how many of the metal's points lie on the line through each probe."""
    across = np.linalg.svd(line[None])[2][1:].T / cell_mm
    cells = np.floor(np.vstack([probes_mm, metal_mm]) @ across).astype(int)
    cells -= cells.min(axis=0)
    flat = cells[:, 0] * (cells[:, 1].max() + 1) + cells[:, 1]
    counts = np.bincount(flat[len(probes_mm) :], minlength=flat.max() + 1)
    return np.asarray(counts[flat[: len(probes_mm)]], np.float32)
