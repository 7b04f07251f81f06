"""Which way to turn the part, so that the next scan sees what the metal has hidden so far."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mpf_gpu.fusion.coverage import half_sphere
from mpf_gpu.geometry.checks import Floats

_LINES, _PLANES, _AXES = 600, 64, 300


@dataclass(frozen=True, eq=False)
class NextAxis:
    """The direction in the part to stand upright, and the mean coverage without and with it."""

    axis: Floats
    coverage_now: float
    coverage_expected: float


def best_axis(metal_mm: Floats, cell_mm: float, probes_mm: Floats) -> NextAxis:
    """Choose an axis of rotation to follow a scan about z.

    `metal_mm` are points that fill the metal, no further than `cell_mm` apart, and `probes_mm` are
    points of the host. Rays are taken as parallel.
    """
    lines, normals = half_sphere(_LINES), half_sphere(_PLANES)
    blocked = np.array([_in_shadow(metal_mm, cell_mm, probes_mm, line) for line in lines])

    def lost_by(axis: Floats) -> NDArray[np.bool_]:
        """`[plane, probe]`: whether metal lies on the one line that a scan has in that plane."""
        return np.asarray(blocked[np.abs(np.cross(normals, axis) @ lines.T).argmax(axis=1)])

    lost = lost_by(np.array([0, 0, 1.0]))
    candidates, costs, coverages = half_sphere(_AXES), [], []
    for axis in candidates:
        alone = lost_by(axis)
        left = (lost & alone).mean(axis=0)
        # The worst places count most. Then come a pose's own streaks, and the cone's, which a
        # turned axis cancels.
        costs.append(np.sqrt(np.mean(left**2)) + 0.2 * alone.mean() + 0.01 * axis[2] ** 2)
        coverages.append(1 - float(left.mean()))
    # A part is mounted by hand, so the axes near the chosen one must be good too.
    near = np.exp(100 * (np.abs(candidates @ candidates.T) - 1))
    best = int(np.argmin(near @ np.array(costs) / near.sum(axis=1)))
    return NextAxis(candidates[best], 1 - float(lost.mean()), coverages[best])


def _in_shadow(
    metal_mm: Floats, cell_mm: float, probes_mm: Floats, line: Floats
) -> NDArray[np.bool_]:
    """Whether the line through each probe meets metal."""
    across = np.linalg.svd(line[None])[2][1:].T / cell_mm
    metal, probes = (np.floor(points @ across).astype(int) for points in (metal_mm, probes_mm))
    low = np.vstack([metal, probes]).min(axis=0)
    metal, probes = metal - low, probes - low
    shadow = np.zeros(np.vstack([metal, probes]).max(axis=0) + 1, np.bool_)
    shadow[metal[:, 0], metal[:, 1]] = True
    return np.asarray(shadow[probes[:, 0], probes[:, 1]])
