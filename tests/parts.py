"""Parts for the tests and the benchmarks. Each is about 50 mm across, and has no symmetry."""

import numpy as np
from scipy.spatial.transform import Rotation

from mpf_gpu import Pose
from mpf_gpu.simulate import Part, Solid, ball, box, cylinder, pore
from mpf_gpu.simulate.demo import FLANGE

# A closed box with a floor of 11 mm, and metal in the floor, in a wall and on a boss.
HOUSING = Part(
    (
        box("pmma", (0, 0, 0), (17, 14, 14)),
        box("air", (-2, 0, 3.5), (11, 10, 6.5)),
        cylinder("pmma", (-5, 3, 0.5), (4.5, 4.5, 3.5)),
        cylinder("cu", (-5, 3, 1), (1.8, 1.8, 2)),
        cylinder("fe", (13, -4, 3), (1.8, 1.8, 6)),
        box("fe", (-8, -6, -8.5), (3.5, 2.5, 1.5)),
        cylinder("fe", (8, 6, -8.5), (3, 3, 1.5)),
        pore((0, 0, -8.5), 1.6),
        pore((9, -7, -8), 1.5),
        pore((-9, 7, -8.5), 1.4),
    )
)

TWO_PLASTICS = Part(
    (
        cylinder("pmma", (0, 0, 0), (19, 16, 16)),
        box("filled", (-4, 1, 2), (8, 8, 10), (0, 0, 20)),
        cylinder("fe", (-6, 3, 5), (2.5, 2.5, 3)),
        cylinder("cu", (11, -3, 4), (2, 2, 5)),
        ball("fe", (6, 9, -9), 2.8),
        pore((-2, -3, 4), 1.6),
        pore((-5, 2, -3), 1.5),
        pore((6, -8, -8), 1.5),
    )
)

# A steel can with a wall of 1 mm, open at both ends and full of plastic.
SHELL = Part(
    (
        box("pmma", (0, 0, 0), (17, 14, 14)),
        cylinder("fe", (-4, 1, 2), (9, 9, 6)),
        cylinder("pmma", (-4, 1, 2), (8, 8, 6)),
        box("air", (11, 6, -6), (2, 4, 4)),
        pore((-5, 2, 3), 1.7),
        pore((10, -6, 2), 1.5),
        pore((-8, -6, -9), 1.5),
    )
)

# A sealed steel can with nothing in it, where no ray misses the metal.
EMPTY_CAN = Part(
    (
        box("pmma", (0, 0, 0), (17, 14, 14)),
        box("fe", (-5, 1, 2), (8, 7, 9), (5, 10, 20)),
        box("air", (-5, 1, 2), (7, 6, 8), (5, 10, 20)),
        box("air", (11, 6, -6), (2, 4, 4)),
        pore((10, -6, 2), 1.5),
    )
)

# Rows of plates that hide each other in the first pose, and in many others.
STACK = Part(
    (
        box("pmma", (0, 0, 0), (17, 14, 14)),
        *(cylinder("fe", (x, y, 2 + x / 12), (4, 4, 1.5)) for x in (-11, 0, 11) for y in (-7, 7)),
        box("air", (9, 6, -9), (4, 3, 2)),
        pore((-5.5, 0, 1.5), 1.5),
        pore((5.5, 0, 2.5), 1.5),
    )
)

# Upright pins that shade most of what lies between them, unless the part is laid well over.
PINS = Part(
    (
        box("pmma", (0, 0, 0), (17, 12, 17)),
        *(cylinder("cu", (x, y, 3), (1.5, 1.5, 10)) for x in (-12, -4, 4, 12) for y in (-5, 5)),
        box("air", (-9, -6, -12), (4, 2, 3)),
        pore((-8, 5, 8), 1.5),
        pore((4, 0, 9), 1.5),
    )
)

# A pore on the flank of a pin, and a flat gap where a plate has come loose.
TOUCHING_VOID = Part(
    (
        cylinder("pmma", (0, 0, 0), (19, 15, 16)),
        cylinder("fe", (-7, 0, 4), (3, 3, 6)),
        box("cu", (8, 2, -6), (4, 4, 1.5)),
        box("air", (8, 2, -3.5), (3, 3, 1)),
        pore((-1.8, 0, 5), 2.2),
        pore((7, -6, 8), 1.5),
        pore((-6, 6, -9), 1.5),
    )
)

ALUMINIUM = Part(
    (
        box("al", (0, 0, 0), (17, 12, 15)),
        cylinder("fe", (-9, -3, 4), (2.5, 2.5, 7)),
        cylinder("cu", (6, 5, -8), (2, 2, 6), (0, 90, 0)),
        ball("w", (9, -4, 7), 2.2),
        box("ti", (-7, 5, -9), (3, 2.5, 2.5)),
        cylinder("air", (1, 5, 7), (2.5, 2.5, 8)),
        pore((0, -4, 6), 1.6),
        pore((5, -3, -7), 1.5),
        pore((-9, 5, 1), 1.5),
    )
)

NO_METAL = Part(
    (
        box("pmma", (0, 0, 0), (17, 12, 15)),
        cylinder("air", (-8, 3, 4), (4, 4, 11)),
        box("air", (8, -5, -9), (5, 2, 3), (0, 0, 25)),
        ball("filled", (8, 3, 6), 4.5),
        pore((0, -5, 6), 1.7),
        pore((3, 5, -7), 1.5),
        pore((-9, -5, -8), 1.5),
    )
)

PARTS = {
    "flange": FLANGE,
    "housing": HOUSING,
    "two-plastics": TWO_PLASTICS,
    "shell": SHELL,
    "touching-void": TOUCHING_VOID,
    "aluminium": ALUMINIUM,
    "no-metal": NO_METAL,
}


def on_fixture(part, pose=None):
    """The part on a block of foam that stays level in the scanner when the part takes `pose`."""
    pose = pose or Pose()
    skin = pose.apply(np.concatenate([s.skin_mm for s in part.solids]))
    half = part.radius_mm * np.array([0.6, 0.5, 0.15])
    back = pose.inverse()
    centre = back.apply((0, 0, skin[:, 2].min() - 1.1 * half[2]))
    foam = box("foam", tuple(centre), tuple(half), tuple(back.euler_deg))
    return Part((*part.solids, foam), part.density)


def random_pose(rng, shift_mm=1.0):
    return Pose(Rotation.random(None, rng), rng.uniform(-shift_mm, shift_mm, 3))


def random_part(rng):
    """A body of plastic or aluminium with two to five inserts, a cavity and three pores."""
    host = str(rng.choice(["pmma", "pmma", "filled", "al"]))
    kind = str(rng.choice(["box", "cylinder"]))
    body = Solid(
        kind, host, (0, 0, 0), tuple(rng.permutation([14, 16, 19]) + rng.uniform(-1, 1, 3))
    )
    core = Solid(kind, host, (0, 0, 0), tuple(np.array(body.half_mm) - 3))
    metals = rng.choice(["ti", "fe", "fe", "cu"], rng.integers(2, 6))
    solids = []
    for material in ["air", *map(str, metals), "pore", "pore", "pore"]:
        while True:
            solid = _random_solid(rng, material)
            if core.contains(solid.skin_mm).all() and all(_apart(solid, s) for s in solids):
                break
        solids.append(solid)
    return Part((body, *solids))


def _random_solid(rng, material):
    centre = tuple(rng.uniform(-15, 15, 3))
    if material == "pore":
        return pore(centre, rng.uniform(1.4, 1.9))
    kind = str(rng.choice(["box", "cylinder"]))
    half = (*rng.uniform(1.5, 3, 2), rng.uniform(1.5, 5))
    return Solid(kind, material, centre, half, tuple(rng.uniform(0, 180, 3)))


def _apart(a, b):
    def reach(solid):
        return np.linalg.norm(solid.skin_mm - solid.centre_mm, axis=1).max()

    return np.linalg.norm(np.subtract(a.centre_mm, b.centre_mm)) > reach(a) + reach(b) + 0.5
