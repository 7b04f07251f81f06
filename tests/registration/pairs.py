"""Pairs of scans for the registration's tests and its benchmark."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial.transform import Rotation

from mpf_gpu import ConeBeam, Pose, Scan
from mpf_gpu.core.cone_beam import centre_px, pixel_at_axis_mm
from mpf_gpu.simulate import Part, ball, box, cylinder, fitting_geometry, pore, simulate_scan
from tests.parts import PARTS, on_fixture, random_part, random_pose


@dataclass(frozen=True)
class Pair:
    """Two scans in random poses, the second at another magnification.

    `part`, `seed`, `fixture`, `poses` and `beam` are of both scans, and the rest of the second
    alone. `view` is the share of its panel's rows and columns that is kept, and `scale` its
    true source-to-object distance over the stated one.
    """

    part: Part
    seed: int
    other: Part | None = None
    mirrored: bool = False
    gain: float = 1.0
    view: tuple[float, float] = (1.0, 1.0)
    shift_mm: tuple[float, float, float] = (0, 0, 0)
    fixture: str | None = None
    poses: tuple[Pose, Pose] | None = None
    beam: dict = field(default_factory=dict)
    other_beam: dict = field(default_factory=dict)
    zoom: float = 1 / 1.1
    arc_deg: float = 360
    scale: float = 1.0

    def placed(self):
        rng = np.random.default_rng(self.seed)
        first, second = self.poses or (random_pose(rng), random_pose(rng))
        return first, Pose(translation_mm=self.shift_mm) @ second

    @property
    def truth(self):
        first, second = self.placed()
        return second @ first.inverse()

    def scans(self, n: int) -> list[Scan]:
        """Calibrated and upright, with no poses."""
        parts, scans = (self.part, self.other or self.part), []
        for k, (part, pose) in enumerate(zip(parts, self.placed(), strict=True)):
            geometry = fitting_geometry(self.part.scaled(1.2 if self.fixture else 1), n)
            if k:
                geometry = replace(
                    geometry,
                    source_object_mm=1.1 * geometry.source_object_mm,
                    pixel_mm=geometry.pixel_mm / (1.1 * self.zoom),
                    angles_deg=geometry.angles_deg[geometry.angles_deg < self.arc_deg],
                    detector_shape=[round(n * share) for share in self.view],
                )
            geometry = replace(geometry, centre_px=centre_px(geometry), roll_deg=0.0)
            held = _held(part, pose, self.fixture)
            beam = self.beam | (self.other_beam if k else {})
            rays = simulate_scan(held, geometry, pose, seed=self.seed + k, **beam).projections
            if k:
                rays = self.gain * (rays[:, ::-1] if self.mirrored else rays)
                geometry = replace(
                    geometry, source_object_mm=geometry.source_object_mm / self.scale
                )
            scans.append(Scan(np.ascontiguousarray(rays), geometry, name=("a", "b")[k]))
        return scans


def _held(part, pose, material):
    if material is None:
        return part
    *solids, block = on_fixture(part, pose).solids
    return Part((*solids, replace(block, material=material)), part.density)


def errors(found: Pose, truth: Pose, scans: list[Scan]) -> tuple[float, float]:
    """In degrees, and in the scans' finest voxel at the origin."""
    turn = Rotation.from_matrix(found.rotation @ truth.rotation.T).magnitude()
    shift = np.linalg.norm(found.translation_mm - truth.translation_mm)
    return float(np.degrees(turn)), float(shift / min(pixel_at_axis_mm(s.geometry) for s in scans))


def random_pair(seed: int) -> Pair:
    """The named parts in turn, then random ones."""
    named = list(PARTS.values())
    part = named[seed % len(named)] if seed < 14 else random_part(np.random.default_rng(seed))
    return Pair(part, seed)


def _ring(make, count, radius_mm):
    turns = np.arange(count) * 2 * np.pi / count
    return [make((radius_mm * np.cos(a), radius_mm * np.sin(a), 0)) for a in turns]


def _changed(part, index, **changes):
    solids = list(part.solids)
    solids[index] = replace(solids[index], **changes)
    return Part(tuple(solids))


_PORES = (pore((5, -3, 6), 1.6), pore((-8, 2, -5), 1.5), pore((1, 8, 9), 1.4))
_BRICK = box("pmma", (0, 0, 0), (17, 11, 14))
_PINS = [cylinder("cu", (x, y, 0), (1.3, 1.3, 9)) for x in (-12, 12) for y in (-6, 6)]
_STUDS = _ring(lambda at: cylinder("fe", at, (1.5, 1.5, 4)), 7, 15)
_UPRIGHT = (Pose(), Pose.from_euler_deg((0, 90, 0)))

_PLATE = Part(
    (
        box("filled", (0, 0, 0), (24, 17, 2)),
        box("cu", (10, 5, 0.5), (4, 2, 0.7)),
        box("cu", (-12, -8, -0.5), (2, 3, 0.7)),
        cylinder("air", (-5, 9, 0), (2, 2, 2)),
    )
)
_GAPS = [cylinder("air", (1, 0, z), (11, 8, 1)) for z in (-18, -14, -10, 12, 16)]
_ROD = (
    cylinder("al", (0, 0, 0), (5, 5, 30)),
    box("air", (2, 0, 18), (1.5, 1.5, 4)),
    pore((0, 2, -9), 1.6),
)
_CAN = (box("al", (0, 0, 0), (17, 13, 15)), box("air", (0, 0, 0), (16, 12, 14)))

# Solid, so that only its outside tells its poses and its hands apart.
_LUGGED = Part((_BRICK, box("pmma", (19, 6, 8), (2, 3, 4)), box("pmma", (-9, 13, 5), (4, 2, 2))))

# Thin metal, which fades in the pose that lays it along the rays.
_WIRES = [cylinder("w", (x, 2, 0), (0.5, 0.5, 13)) for x in range(-13, 8, 2)]
_FOILS = [box("w", (-2, 1, z), (12, 7, 0.2)) for z in (-8, -1, 8)]
_FOILED = Part((*_LUGGED.solids, *_FOILS))
_ASLANT = (Pose(), Pose.from_euler_deg((70, 35, 20)))

THIN = {
    "wires, upright then level": Pair(Part((*_LUGGED.solids, *_WIRES)), 130, poses=_UPRIGHT),
    "foils, level then upright": Pair(_FOILED, 131, poses=_UPRIGHT, beam={"scatter": 0.03}),
    "foils, level then aslant": Pair(_FOILED, 132, poses=_ASLANT, beam={"scatter": 0.03}),
}

AWKWARD = {
    "solid, with lugs": Pair(_LUGGED, 129),
    "other beam": Pair(PARTS["flange"], 120, other_beam={"polychromatic": False}),
    "much scatter": Pair(PARTS["aluminium"], 121, beam={"scatter": 0.15}),
    "short scan": Pair(PARTS["touching-void"], 122, arc_deg=210),
    "half the magnification": Pair(PARTS["housing"], 123, zoom=0.5),
    "zoomed in on the inside": Pair(PARTS["two-plastics"], 124, zoom=2.5),
    "plate, level then upright": Pair(_PLATE, 125, poses=_UPRIGHT, shift_mm=(1, 0.5, 0.3)),
    "level gaps": Pair(
        Part((cylinder("pmma", (0, 0, 0), (15, 12, 21)), *_GAPS, *_PORES[:2])), 126, poses=_UPRIGHT
    ),
    "rod": Pair(Part(_ROD), 127),
    "thin walls": Pair(
        Part((*_CAN, box("cu", (6, 3, -9), (3, 2, 4)), ball("al", (-8, -4, 5), 3))), 128
    ),
    "low dose": Pair(PARTS["two-plastics"], 101, beam={"air_counts": 300}),
    "low dose, no metal": Pair(PARTS["no-metal"], 102, beam={"air_counts": 500}),
    "heavy streaks": Pair(replace(PARTS["flange"], density=3.0), 103),
    "other gain": Pair(PARTS["aluminium"], 104, gain=1.6),
    "foam fixture": Pair(PARTS["housing"], 105, fixture="foam"),
    "plastic fixture": Pair(PARTS["touching-void"], 106, fixture="pmma"),
    "aluminium fixture": Pair(PARTS["no-metal"], 107, fixture="al"),
    "out at the top": Pair(PARTS["two-plastics"], 108, shift_mm=(0, 0, 22)),
    "out at the sides": Pair(PARTS["aluminium"], 109, view=(1, 0.5), shift_mm=(4, 0, 0)),
    "half out, no metal": Pair(PARTS["no-metal"], 110, view=(0.6, 0.6), shift_mm=(3, 0, 10)),
    "quarter turn": Pair(PARTS["flange"], 111, poses=_UPRIGHT),
    "round, with pores": Pair(Part((cylinder("pmma", (0, 0, 0), (16, 16, 18)), *_PORES)), 112),
    "ball, with pores": Pair(Part((ball("pmma", (0, 0, 0), 20), *_PORES)), 113),
    "cube, with pores": Pair(Part((box("al", (0, 0, 0), (14, 14, 14)), *_PORES)), 114),
    "even pins, with pores": Pair(Part((_BRICK, *_PINS, *_PORES)), 115),
    "even pins, quarter turn": Pair(Part((_BRICK, *_PINS, *_PORES)), 116, poses=_UPRIGHT),
    "ring of studs, one pore": Pair(
        Part((cylinder("pmma", (0, 0, 0), (21, 21, 10)), *_STUDS, pore((7, 2, 5), 1.7))), 117
    ),
    "steel": Pair(Part((box("fe", (0, 0, 0), (17, 11, 14)), *_PORES), 0.3), 118),
    "plate": Pair(_PLATE, 119),
}

# About three voxels across at 96 pixels: too small to count as a difference of shape.
_TINY = (pore((5, -3, 6), 0.7), pore((-8, 2, -5), 0.65), pore((1, 8, 9), 0.6))
_DRUM = cylinder("al", (0, 0, 0), (14, 14, 16))
_TEETH = _ring(lambda at: cylinder("pmma", at, (1.5, 1.5, 10)), 20, 17.6)

# Only small pores tell the poses of these apart.
TIED = {
    "even pins": Pair(Part((_BRICK, *_PINS, *_TINY)), 501),
    "cube": Pair(Part((box("al", (0, 0, 0), (14, 14, 14)), *_TINY)), 502, scale=0.994),
    "drum": Pair(Part((_DRUM, *_TINY)), 503, scale=1.006),
    "drum, one pore": Pair(Part((_DRUM, _TINY[1])), 504),
    "ball": Pair(Part((ball("pmma", (0, 0, 0), 20), *_TINY)), 505),
    "gear": Pair(Part((cylinder("pmma", (0, 0, 0), (16, 16, 11)), *_TEETH, *_TINY[:2])), 506),
    "drum, upside down": Pair(
        Part((_DRUM, *_TINY)), 507, poses=(Pose(), Pose.from_euler_deg((180, 0, 70), (1, 0, 0)))
    ),
}

_SHAFT = cylinder("pmma", (0, 0, 0), (12, 12, 60))
_BAR = box("pmma", (0, 0, 0), (11, 8, 60))
_BORE = cylinder("air", (4, 2, 0), (2.5, 2.5, 60))
_SCATTERED = [
    pore((7 * np.cos(2.4 * k), 7 * np.sin(2.4 * k), 1.9 * k), 0.8) for k in range(-20, 20)
]
_BEADS = [ball("fe", (-5, 3 * np.sin(k), 5.3 * k + 2), 1.5) for k in range(-8, 8)]

# Long parts, and how many degrees of freedom an overlap of two sections leaves open.
LONG = {
    "plain shaft": (Part((_SHAFT,)), 2),
    "bored bar": (Part((_BAR, _BORE)), 1),
    "porous shaft": (Part((_SHAFT, *_SCATTERED)), 0),
    "bar with beads": (Part((_BAR, _BORE, *_BEADS)), 0),
}


def sections(part: Part, overlap: float, count: int = 3) -> list[Scan]:
    """Stacked scans, 32 mm tall in voxels of 0.5 mm, with their true poses."""
    geometry = ConeBeam(150, 450, 1.5, (64, 72), np.arange(90) * 4.0, (31.5, 35.5), 0.0)
    heights = (np.arange(count) - (count - 1) / 2) * 32 * (1 - overlap)
    poses = [Pose(translation_mm=(0.7, -0.4, -z)) for z in heights]
    return [simulate_scan(part, geometry, pose, seed=k) for k, pose in enumerate(poses)]


SYMMETRIC = {
    "brick with even pins": Pair(Part((_BRICK, *_PINS)), 201),
    "plain cylinder": Pair(Part((cylinder("al", (0, 0, 0), (14, 14, 18)),)), 202),
}

ONE_WIRE_LESS = Pair(
    Part((*_LUGGED.solids, _WIRES[0], _WIRES[-1])), 133, Part((*_LUGGED.solids, _WIRES[0]))
)

MISMATCHED = {
    "brick and drum": Pair(
        Part((_BRICK,)), 308, Part((cylinder("pmma", (0, 0, 0), (17, 11, 14)),))
    ),
    "another part": Pair(PARTS["housing"], 301, other=PARTS["two-plastics"]),
    "another part, no metal": Pair(PARTS["no-metal"], 302, PARTS["housing"].without_metal()),
    "other inserts": Pair(PARTS["aluminium"], 303, other=PARTS["no-metal"]),
    "an insert moved": Pair(
        PARTS["two-plastics"], 304, _changed(PARTS["two-plastics"], 4, centre_mm=(-7, -5, -11))
    ),
    "an insert missing": Pair(
        PARTS["flange"], 305, other=_changed(PARTS["flange"], 2, material="pmma")
    ),
    "other pockets, no metal": Pair(
        PARTS["no-metal"], 307, _changed(PARTS["no-metal"], 1, centre_mm=(-10, 5, 3))
    ),
    "a tenth smaller": Pair(PARTS["aluminium"], 306, other=PARTS["aluminium"].scaled(0.9)),
}

MIRRORED = {
    "mirrored, solid": Pair(_LUGGED, 405, mirrored=True),
    "mirrored": Pair(PARTS["housing"], 401, mirrored=True),
    "mirrored, no metal": Pair(PARTS["no-metal"], 402, mirrored=True),
    "mirrored, flat metal": Pair(PARTS["flange"], 403, mirrored=True),
    "mirrored, even pins": Pair(Part((_BRICK, *_PINS, *_PORES)), 404, mirrored=True),
}
