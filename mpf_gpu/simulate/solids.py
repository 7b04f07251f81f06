"""Parts built from nested solids, whose ray paths are exact: no voxel projector is involved."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mpf_gpu.core import Pose
from mpf_gpu.simulate.arrays import Floats, Mask, Triple
from mpf_gpu.simulate.materials import HOSTS, METALS


@dataclass(frozen=True)
class Solid:
    """A unit "ball", "cylinder" (along z) or "box", scaled by `half_mm`, rotated and moved."""

    kind: str
    material: str
    centre_mm: Triple
    half_mm: Triple
    turn_deg: Triple = (0, 0, 0)

    @property
    def round_axes(self) -> int:
        """Count the unit shape's axes, from x on, that a circle or a sphere bounds."""
        return {"ball": 3, "cylinder": 2, "box": 0}[self.kind]

    @property
    def volume_mm3(self) -> float:
        unit = {"ball": 4 * math.pi / 3, "cylinder": 2 * math.pi, "box": 8}[self.kind]
        return unit * math.prod(self.half_mm)

    @cached_property
    def to_unit(self) -> Floats:
        """Return the matrix that takes row vectors to the frame of the unit shape."""
        return np.asarray(Pose.from_euler_deg(self.turn_deg).rotation / self.half_mm)

    @cached_property
    def corners_mm(self) -> Floats:
        """Return the eight corners of the solid's bounding box."""
        return self._from_unit(np.array(list(itertools.product((-1.0, 1.0), repeat=3))))

    @cached_property
    def skin_mm(self) -> Floats:
        """Return points just under the surface, so that solids which touch do not cross."""
        points = np.mgrid[-1:1:10j, -1:1:10j, -1:1:10j].reshape(3, -1).T
        points = points[np.abs(points).max(axis=1) > 0.999]
        if k := self.round_axes:
            disc = points[:, :k]
            disc *= (np.abs(disc).max(axis=1) / np.linalg.norm(disc, axis=1))[:, None]
        return self._from_unit(0.999 * points)

    def contains(self, points_mm: Floats) -> Mask:
        """Tell which points, whose last axis is (x, y, z), lie inside."""
        p, k = (points_mm - np.array(self.centre_mm)) @ self.to_unit, self.round_axes
        inside = ((p[..., :k] ** 2).sum(-1) <= 1) & (np.abs(p[..., k:]) <= 1).all(-1)
        return np.asarray(inside)

    def _from_unit(self, points: Floats) -> Floats:
        return np.asarray(points @ np.linalg.inv(self.to_unit) + self.centre_mm)


def ball(material: str, centre_mm: Triple, radius_mm: float) -> Solid:
    """Make a sphere."""
    return Solid("ball", material, centre_mm, (radius_mm, radius_mm, radius_mm))


def cylinder(
    material: str, centre_mm: Triple, half_mm: Triple, turn_deg: Triple = (0, 0, 0)
) -> Solid:
    """Make a cylinder from its two radii and half its length."""
    return Solid("cylinder", material, centre_mm, half_mm, turn_deg)


def box(material: str, centre_mm: Triple, half_mm: Triple, turn_deg: Triple = (0, 0, 0)) -> Solid:
    """Make a box from half of each side."""
    return Solid("box", material, centre_mm, half_mm, turn_deg)


def pore(centre_mm: Triple, radius_mm: float) -> Solid:
    """Make a sphere of air, which `score` looks for."""
    return ball("air", centre_mm, radius_mm)


@dataclass(frozen=True)
class Part:
    """Solids, each wholly inside or wholly outside every earlier one. It displaces what holds it.

    `density` multiplies the attenuation of every material.
    """

    solids: Sequence[Solid]
    density: float = 1.0

    @cached_property
    def holders(self) -> list[Solid | None]:
        """Return the solid that each one displaces; `None` for a body that stands in air."""
        found: list[Solid | None] = []
        for index, solid in enumerate(self.solids):
            found.append(None)
            for earlier in self.solids[:index]:
                inside = earlier.contains(solid.skin_mm)
                if inside.all():
                    found[-1] = earlier
                elif inside.any() or solid.contains(earlier.skin_mm).any():
                    raise ValueError(f"{solid} crosses or holds the earlier {earlier}.")
        return found

    @cached_property
    def host(self) -> str:
        """Return the matrix material: the plastic or light metal that there is most of."""
        volumes = dict.fromkeys(HOSTS, 0.0)
        for solid, parent in zip(self.solids, self.holders, strict=True):
            if solid.material in volumes:
                volumes[solid.material] += solid.volume_mm3
            if parent and parent.material in volumes:
                volumes[parent.material] -= solid.volume_mm3
        return max(volumes, key=volumes.__getitem__)

    @property
    def radius_mm(self) -> float:
        """Return the radius of the sphere about the origin that holds the part."""
        return max(float(np.linalg.norm(s.skin_mm, axis=1).max()) for s in self.solids)

    @property
    def pores(self) -> list[Solid]:
        return [s for s in self.solids if s.kind == "ball" and s.material == "air"]

    def is_metal(self, solid: Solid) -> bool:
        """Tell whether a solid is metal. Aluminium is, unless it is the matrix material."""
        return solid.material in METALS and solid.material != self.host

    def without_metal(self) -> "Part":
        """Return the part with its metal taken out, which leaves cavities."""
        solids = (replace(s, material="air") if self.is_metal(s) else s for s in self.solids)
        return replace(self, solids=tuple(solids))

    def scaled(self, factor: float) -> "Part":
        """Return the part `factor` times as large."""

        def scale(v: Triple) -> Triple:
            return (v[0] * factor, v[1] * factor, v[2] * factor)

        solids = (
            replace(s, centre_mm=scale(s.centre_mm), half_mm=scale(s.half_mm)) for s in self.solids
        )
        return replace(self, solids=tuple(solids))
