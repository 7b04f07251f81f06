"""A scan's views in groups of like direction, and the planes in which each group has rays."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mpf_gpu.core import ConeBeam, Floats, Geometry, VectorBeam
from mpf_gpu.core.geometry import central_rays
from mpf_gpu.operators.vector_orbit import view_step

_SECTORS, _VIEWS_A_SECTOR = 12, 3
# Cells of the half sphere that are about as wide as a circle's sectors.
_CELLS = 80
# The cone of rays about the central one reaches at least this far.
_LEAST_SLACK_DEG = 3.0


@dataclass(frozen=True, eq=False)
class ViewGroups:
    """The groups of one scan.

    Attributes:
        views: For each group, the few views that stand for it. It may have none.
        in_planes: For each plane, the groups that have a ray in it.
    """

    views: list[NDArray[np.intp]]
    in_planes: list[list[int]]


def half_sphere(count: int) -> Floats:
    """Return unit vectors (x, y, z) with z above 0, evenly spread."""
    z = (np.arange(count) + 0.5) / count
    turn = np.arange(count) * math.pi * (3 - math.sqrt(5))
    return np.column_stack([np.sqrt(1 - z * z) * f(turn) for f in (np.cos, np.sin)] + [z])


def group_views(geometry: Geometry, normals: Floats) -> ViewGroups:
    """Group the views, for the planes that have these `normals` in the scan's frame."""
    if isinstance(geometry, ConeBeam):
        return _sectors(geometry, normals)
    return _cells(geometry, normals)


def _sectors(geometry: ConeBeam, normals: Floats) -> ViewGroups:
    """Cut half a turn into sectors. A circle puts one line in each plane."""
    sectors, views = _sector(geometry.angles_deg), []
    for sector in range(_SECTORS):
        members = np.flatnonzero(sectors == sector)
        members = members[np.argsort(geometry.angles_deg[members] % 180)]
        places = (np.arange(_VIEWS_A_SECTOR) + 0.5) / _VIEWS_A_SECTOR * len(members)
        views.append(members[places.astype(int)] if members.size else members)
    in_planes = _sector(np.degrees(np.arctan2(normals[:, 1], normals[:, 0])))
    return ViewGroups(views, in_planes[:, None].tolist())


def _sector(angles_deg: Floats) -> NDArray[np.intp]:
    return (angles_deg % 180 * (_SECTORS / 180)).astype(np.intp) % _SECTORS


def _cells(geometry: VectorBeam, normals: Floats) -> ViewGroups:
    """Group the views by their central rays. A leaning orbit has no ray in some planes."""
    stride, step_deg = view_step(geometry, 180 / _SECTORS / _VIEWS_A_SECTOR)
    kept = np.arange(0, len(geometry.vectors), stride)
    rays = central_rays(geometry)[kept]
    _, group = np.unique(np.abs(rays @ half_sphere(_CELLS).T).argmax(axis=1), return_inverse=True)
    slack = math.sin(math.radians(max(min(0.6 * step_deg, 90 / _SECTORS), _LEAST_SLACK_DEG)))
    in_planes = [np.unique(group[np.abs(rays @ normal) <= slack]).tolist() for normal in normals]
    return ViewGroups([kept[group == k] for k in range(group.max() + 1)], in_planes)
