"""Parts built from nested solids, whose ray paths are exact: no voxel projector is involved."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from mpf_gpu.core import Floats, Pose
from mpf_gpu.simulate.materials import HOSTS, METALS

Triple = tuple[float, float, float]


@dataclass(frozen=True)
class Solid:
    """A unit "ball", "cylinder" (along z) or "box", scaled by `half_mm`, turned, then moved."""

    kind: str
    material: str
    centre_mm: Triple
    half_mm: Triple
    turn_deg: Triple = (0, 0, 0)

    @property
    def round_axes(self) -> int:
        """How many of the unit shape's axes, from x on, are bounded by a circle or a sphere."""
        return {"ball": 3, "cylinder": 2, "box": 0}[self.kind]

    @property
    def volume_mm3(self) -> float:
        unit = {"ball": 4 * math.pi / 3, "cylinder": 2 * math.pi, "box": 8}[self.kind]
        return unit * math.prod(self.half_mm)

    @cached_property
    def to_unit(self) -> Floats:
        """Row vectors times this matrix are in the frame of the unit shape."""
        return np.asarray(Pose.from_euler_deg(self.turn_deg).rotation / self.half_mm)

    @cached_property
    def corners_mm(self) -> Floats:
        """Of the box that holds the solid."""
        return self._from_unit(np.array(list(itertools.product((-1.0, 1.0), repeat=3))))

    @cached_property
    def skin_mm(self) -> Floats:
        """Points just under the surface, so that solids which touch do not count as crossing."""
        points = np.mgrid[-1:1:10j, -1:1:10j, -1:1:10j].reshape(3, -1).T
        points = points[np.abs(points).max(axis=1) > 0.999]
        if k := self.round_axes:
            disc = points[:, :k]
            disc *= (np.abs(disc).max(axis=1) / np.linalg.norm(disc, axis=1))[:, None]
        return self._from_unit(0.999 * points)

    def contains(self, points_mm: Floats) -> NDArray[np.bool_]:
        """For points whose last axis is (x, y, z)."""
        p, k = (points_mm - np.array(self.centre_mm)) @ self.to_unit, self.round_axes
        inside = ((p[..., :k] ** 2).sum(-1) <= 1) & (np.abs(p[..., k:]) <= 1).all(-1)
        return np.asarray(inside)

    def _from_unit(self, points: Floats) -> Floats:
        return np.asarray(points @ np.linalg.inv(self.to_unit) + self.centre_mm)


def ball(material: str, centre_mm: Triple, radius_mm: float) -> Solid:
    """A sphere."""
    return Solid("ball", material, centre_mm, (radius_mm, radius_mm, radius_mm))


def cylinder(
    material: str, centre_mm: Triple, half_mm: Triple, turn_deg: Triple = (0, 0, 0)
) -> Solid:
    """`half_mm` is the two radii and half the length."""
    return Solid("cylinder", material, centre_mm, half_mm, turn_deg)


def box(material: str, centre_mm: Triple, half_mm: Triple, turn_deg: Triple = (0, 0, 0)) -> Solid:
    """`half_mm` is half of each side."""
    return Solid("box", material, centre_mm, half_mm, turn_deg)


def pore(centre_mm: Triple, radius_mm: float) -> Solid:
    """A sphere of air: what `score` looks for."""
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
        """For each solid, the one that it displaces; `None` for a body that stands in the air."""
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
        """The plastic or light metal that there is most of."""
        volumes = dict.fromkeys(HOSTS, 0.0)
        for solid, holder in zip(self.solids, self.holders, strict=True):
            if solid.material in volumes:
                volumes[solid.material] += solid.volume_mm3
            if holder and holder.material in volumes:
                volumes[holder.material] -= solid.volume_mm3
        return max(volumes, key=volumes.__getitem__)

    @property
    def radius_mm(self) -> float:
        """Of the sphere about the origin that holds the part."""
        return max(float(np.linalg.norm(s.skin_mm, axis=1).max()) for s in self.solids)

    @property
    def pores(self) -> list[Solid]:
        return [s for s in self.solids if s.kind == "ball" and s.material == "air"]

    def is_metal(self, solid: Solid) -> bool:
        """Aluminium counts as metal only where it is not the host."""
        return solid.material in METALS and solid.material != self.host

    def without_metal(self) -> "Part":
        """The same part with its metal taken out, which leaves pockets of air."""
        solids = (replace(s, material="air") if self.is_metal(s) else s for s in self.solids)
        return replace(self, solids=tuple(solids))

    def scaled(self, factor: float) -> "Part":
        """The same part, `factor` times as large."""

        def dilate(v: Triple) -> Triple:
            return (v[0] * factor, v[1] * factor, v[2] * factor)

        solids = (
            replace(s, centre_mm=dilate(s.centre_mm), half_mm=dilate(s.half_mm))
            for s in self.solids
        )
        return replace(self, solids=tuple(solids))
