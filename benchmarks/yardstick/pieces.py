"""The pieces that assemblies are made of, and how they fill a grid."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from benchmarks.yardstick.materials import METALS, MU
from mpf_gpu.simulate import Solid
from mpf_gpu.simulate.arrays import Floats, Singles, Triple, Window

# The side of the cube, centred on the origin, that every case is reconstructed in.
FIELD_MM = 58.8
# Where a voxel on a surface is sampled, in voxels from its centre.
_SAMPLES = np.array(list(itertools.product((np.arange(4) - 1.5) / 4, repeat=3)))
_VOXELS_AT_ONCE = 8192


@dataclass(frozen=True)
class Piece(Solid):
    """A solid that lies wholly in the material `within`, and displaces it.

    `density` multiplies its attenuation. `defect` is its kind, if the grader is to look for it.
    """

    within: str = "air"
    density: float = 1.0
    defect: str = ""

    @property
    def contrast(self) -> Floats:
        """Return the attenuation that the piece adds in each energy bin, in 1/mm."""
        return self.density * MU[self.material] - MU[self.within]

    @property
    def is_grain(self) -> bool:
        """Tell whether it only varies the density of its material, and is no defect."""
        return self.material == self.within and not self.defect

    def voxelise(self, size: int) -> tuple[Window, Singles]:
        """Return a box [z, y, x] of a grid of `size` a side, and the volume fractions in it."""
        voxel, middle = FIELD_MM / size, (size - 1) / 2
        low = (self.corners_mm.min(axis=0) - voxel) / voxel + middle
        high = (self.corners_mm.max(axis=0) + voxel) / voxel + middle
        ranges = [
            range(max(int(a), 0), min(int(b) + 2, size)) for a, b in zip(low, high, strict=True)
        ]
        # What each of a voxel's indices adds to its place in the unit shape's frame.
        x, y, z = (
            np.outer(axis, (np.array(indices) - middle) * voxel - centre)
            for axis, indices, centre in zip(self.to_unit, ranges, self.centre_mm, strict=True)
        )
        plane = y[:, None, :, None] + x[:, None, None, :]
        samples = (voxel * _SAMPLES @ self.to_unit).T[:, :, None]
        fraction = np.empty([len(r) for r in ranges[::-1]], np.float32)
        planes = max(1, _VOXELS_AT_ONCE // max(plane[0].size, 1))
        for start in range(0, len(fraction), planes):
            local = z[:, start : start + planes, None, None] + plane
            gauge, slab = self._gauge(local), fraction[start : start + planes]
            edge = np.abs(gauge - 1) * min(self.half_mm) < 0.87 * voxel
            slab[...] = gauge <= 1
            on_edge = np.ascontiguousarray(local[:, edge])[:, None]
            slab[edge] = (self._gauge(on_edge + samples) <= 1).mean(axis=0)
        return tuple(slice(r.start, r.stop) for r in ranges[::-1]), fraction

    def _gauge(self, local: Floats) -> Floats:
        """Return how much the unit shape must grow to reach points `[xyz, ...]` in its frame."""
        x, y, z = local * local
        if self.kind == "ball":
            return np.sqrt(x + y + z)
        return np.sqrt(np.maximum(x + y if self.kind == "cylinder" else np.maximum(x, y), z))


# The first piece is of the matrix material.
Assembly = tuple[Piece, ...]


def box(
    material: str, centre: Triple, half: Triple, within: str = "air", defect: str = ""
) -> Piece:
    """Make a box from half of each side."""
    return Piece("box", material, centre, half, within=within, defect=defect)


def ball(
    material: str, centre: Triple, radius: float, within: str = "air", defect: str = ""
) -> Piece:
    """Make a sphere."""
    return Piece("ball", material, centre, (radius, radius, radius), within=within, defect=defect)


def rod(
    material: str,
    axis: str,
    at: tuple[float, float],
    span: tuple[float, float],
    radius: float,
    within: str = "air",
    defect: str = "",
) -> Piece:
    """Make a cylinder along `axis` over `span`. `at` has the other two coordinates, in order."""
    (a, b), middle = at, sum(span) / 2
    centre = {"x": (middle, a, b), "y": (a, middle, b), "z": (a, b, middle)}[axis]
    turn = {"x": (0, 90, 0), "y": (90, 0, 0), "z": (0, 0, 0)}[axis]
    half = (radius, radius, (span[1] - span[0]) / 2)
    return Piece("cylinder", material, centre, half, turn, within, defect=defect)


def strut(material: str, start: Triple, end: Triple, radius: float, within: str = "air") -> Piece:
    """Make a cylinder between two points."""
    (x, y, z), length = np.subtract(end, start).tolist(), math.dist(start, end)
    turn = (0, math.degrees(math.acos(z / length)), math.degrees(math.atan2(y, x)))
    centre = tuple((np.add(start, end) / 2).tolist())
    return Piece("cylinder", material, centre, (radius, radius, length / 2), turn, within)


def centres_mm(indices: np.ndarray, size: int) -> Floats:
    """Return the (x, y, z) of voxels [z, y, x], along the last axis, in a grid of `size` a side."""
    return np.asarray((indices[..., ::-1] - (size - 1) / 2) * (FIELD_MM / size))


def volume_fractions(assembly: Assembly, size: int) -> dict[str, Singles]:
    """Return how much of each voxel each material fills, air included."""
    assembly = tuple(p for p in assembly if not p.is_grain)
    materials = dict.fromkeys(p.material for p in assembly)
    fractions = {material: np.zeros((size,) * 3, np.float32) for material in materials}
    fractions["air"] = np.ones((size,) * 3, np.float32)
    for piece in assembly:
        window, fraction = piece.voxelise(size)
        fractions[piece.material][window] += fraction
        fractions[piece.within][window] -= fraction
    for material, fraction in fractions.items():
        if fraction.min() < -0.3:
            raise ValueError(f"A piece that is said to lie within {material} does not.")
    return {material: f.clip(0, 1, out=f) for material, f in fractions.items()}


def grain_texture(assembly: Assembly, size: int) -> Singles | None:
    """Return what the grains add to each voxel, as a fraction of the matrix; `None` without any."""
    if not (grains := [p for p in assembly if p.is_grain]):
        return None
    texture = np.zeros((size,) * 3, np.float32)
    for grain in grains:
        window, fraction = grain.voxelise(size)
        texture[window] += (grain.density - 1) * fraction
    return texture


def without_metal(assembly: Assembly) -> Assembly:
    """Return the assembly with each piece of metal given back to what it displaced."""
    return tuple(p for p in assembly if p.defect == "speck" or not {p.material, p.within} & METALS)
