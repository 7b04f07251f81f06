"""Assemblies unlike the standard five, on which defaults may be tuned."""

import math

from benchmarks.yardstick.pieces import Piece, ball, box, rod, strut


def _on_coil(angle: float, z: float) -> tuple[float, float, float]:
    return 11.5 * math.cos(angle), 11.5 * math.sin(angle), z


# A light coil former with thin flanges, slanting wires a voxel or two thick, and two free leads.
BOBBIN = (
    rod("pp", "z", (0, 0), (-14, 14), 14),
    rod("pp", "z", (0, 0), (-15.2, -14), 20),
    rod("pp", "z", (0, 0), (14, 15.2), 18),
    rod("air", "z", (5.5, 0), (-14, 14), 2.5, "pp"),
    *(
        strut("brass", _on_coil(0.4 * k, -13), _on_coil(0.4 * k + 0.5, 13), 0.3, "pp")
        for k in range(12)
    ),
    strut("brass", (15, 3, 15.7), (9, 11, 22), 0.4),
    strut("brass", (-12, 8, 15.7), (-14, -4, 20), 0.2),
    box("steel", (-5, -3, 10), (2.5, 0.5, 4), "pp"),
    box("air", (-5, -1.95, 10), (2.5, 0.55, 3.5), "pp", "gap"),
)

# A glass-epoxy block, a fifth of which is a flanged titanium bush, with a steel key.
BUSHING = (
    box("fr4", (0, 0, 0), (19, 15, 13)),
    rod("ti", "y", (-6, 1), (-15, 15), 8, "fr4"),
    rod("air", "y", (-6, 1), (-15, 6), 2.5, "ti"),
    rod("ti", "y", (-6, 1), (15, 18), 10),
    box("steel", (12, -6, -7), (3, 5, 2), "fr4"),
    box("air", (12, -6, -4.45), (2.5, 4, 0.55), "fr4", "gap"),
    ball("air", (-6, 0, 6.3), 0.7, "ti", "void"),
    ball("air", (-11, -8, 0), 0.55, "ti", "void"),
)

# A hollow case with walls and ribs of 0.6 to 1 mm. Its cell and its weight touch no plastic.
SENSOR = (
    box("pmma", (0, 0, 0), (18, 13, 17)),
    box("air", (0, 0, 4.5), (17, 12, 11.7), "pmma"),
    box("pmma", (-4, 0, 0.8), (0.3, 12, 8)),
    box("pmma", (-10.65, 3, -2.2), (6.35, 0.4, 5)),
    box("fr4", (7, 0, 12), (8, 10, 0.5)),
    rod("steel", "y", (7, -1), (-8, 8), 4.5),
    rod("silicone", "y", (7, -1), (-7.6, 7.6), 4.1, "steel"),
    ball("brass", (-11, -5, -2), 3),
    ball("air", (-10.5, -5, -1.6), 0.6, "brass", "void"),
)

# A rubber mount between two wide steel plates, with two studs and a thin brass sleeve.
MOUNT = (
    Piece("cylinder", "silicone", (0, 0, 0), (17, 14, 10)),
    box("steel", (0, 0, 10.6), (19, 15, 0.6)),
    box("steel", (1, 0, -10.75), (18, 16, 0.75)),
    rod("steel", "z", (-6, 2), (11.2, 20), 3),
    rod("ti", "z", (7, -3), (-19, -11.5), 3.5),
    rod("brass", "x", (-6, -2), (-9, 9), 2.5, "silicone"),
    rod("air", "x", (-6, -2), (-9, 9), 2.1, "brass"),
    rod("air", "z", (6, 3), (8.9, 10), 4, "silicone", "gap"),
    ball("air", (-6, 2.5, 15), 0.65, "steel", "void"),
    ball("air", (7.5, -3, -15), 0.6, "ti", "void"),
)

# A moulded knob with a knurled brass insert, a steel grub screw and two slanting dowels.
KNOB = (
    Piece("cylinder", "nylon", (0, 0, 2), (19, 16, 9)),
    rod("nylon", "z", (2, 0), (-17, -7), 9),
    rod("brass", "z", (2, 0), (-17, -3), 4, "nylon"),
    rod("air", "z", (2, 0), (-17, -6), 2.2, "brass"),
    rod("steel", "x", (0, 5), (-15, -6), 1.6, "nylon"),
    strut("steel", (8, -9, -4), (12, -4, 8), 0.8, "nylon"),
    strut("ti", (-6, 10, -3), (6, 8, 8), 1.1, "nylon"),
    rod("air", "z", (2, 0), (-3, -1.9), 3.5, "nylon", "gap"),
    ball("air", (2.5, 0.5, -4.5), 0.6, "brass", "void"),
)
