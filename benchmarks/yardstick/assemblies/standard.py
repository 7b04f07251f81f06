"""The five standard assemblies: several materials, with metal that sticks out."""

from benchmarks.yardstick.pieces import Piece, ball, box, rod

# After the paper's object: steel disks in plastic, two of which have come loose.
_DISKS = [(-9, 0, 10), (9, 1, 10), (-8, -2, -9)]
PUCK = (
    Piece("cylinder", "pmma", (0, 0, 0), (19, 16, 23)),
    *(rod("steel", "z", (x, y), (z - 1.5, z + 1.5), 5, "pmma") for x, y, z in _DISKS),
    rod("steel", "z", (8, 3), (-10.5, -7.5), 4, "pmma"),
    rod("air", "z", (2, 10), (-15, 23), 2, "pmma"),
    rod("air", "z", (-9, 0), (11.5, 12.6), 3.5, "pmma", "gap"),
    rod("air", "z", (8, 3), (-11.6, -10.5), 3, "pmma", "gap"),
    ball("air", (10, 2, 10), 0.6, "steel", "void"),
)

# A glass-filled housing with brass pins that stand free at both ends, a seal and two inserts.
_PINS = [(x, y) for x in (-9, -3, 3, 9) for y in (-3.5, 3.5)]
PLUG = (
    box("nylon", (0, 0, -1), (17, 12, 16)),
    box("air", (0, 0, 10), (13, 7, 5), "nylon"),
    box("air", (14.5, -10.5, -10), (2.5, 1.5, 7), "nylon"),
    box("pp", (-4, 10, -4), (10, 2, 3), "nylon"),
    *(rod("brass", "z", at, (-17, 5), 0.9, "nylon") for at in _PINS),
    *(rod("brass", "z", at, span, 0.9) for at in _PINS for span in ((-22, -17), (5, 13))),
    rod("steel", "y", (-13.5, -12), (-12, 2), 2, "nylon"),
    rod("steel", "y", (13.5, -3), (-3, 12), 2, "nylon"),
    rod("air", "y", (-13.5, -12), (2, 3.1), 2, "nylon", "gap"),
    ball("air", (13.5, 5, -3), 0.6, "steel", "void"),
)

# An aluminium body with a ball in its bore, a rubber plug, two bolts and a brass fitting.
VALVE = (
    box("al", (0, 0, -1), (15, 12, 18)),
    rod("air", "z", (-5, 0), (-19, 17), 4, "al"),
    ball("steel", (-5, 0, 4), 3.6),
    rod("silicone", "z", (-5, 0), (-19, -9), 4),
    *(rod("steel", "z", (9, y), (-5, 17), 2, "al") for y in (-6.5, 6.5)),
    *(rod("steel", "z", (9, y), (17, 20), 3.4) for y in (-6.5, 6.5)),
    rod("brass", "x", (2, -12), (4, 15), 2.6, "al"),
    rod("air", "z", (9, 6.5), (-6.1, -5), 2, "al", "gap"),
    rod("air", "x", (2, -12), (2.9, 4), 2.6, "al", "gap"),
    ball("air", (-4.2, 0.6, 4.5), 0.7, "steel", "void"),
    ball("air", (10, 2, -12), 0.6, "brass", "void"),
)

# A potted circuit: a board with a copper plane, a chip on solder balls, and a steel core.
_BALLS = [(x, y, 0.5) for x in (-12, -8, -4, 0) for y in (-4, 0, 4)]
MODULE = (
    box("epoxy", (0, 0, 0), (19, 14, 13)),
    box("fr4", (0, 0, -2.5), (17, 11, 1.5), "epoxy"),
    box("brass", (0, 0, -4.035), (16, 10, 0.035), "epoxy"),
    *(ball("solder", at, 1.5, "epoxy") for at in _BALLS),
    box("ceramic", (-6, 0, 3.2), (8, 6, 1.2), "epoxy"),
    rod("steel", "z", (11, 4), (-1, 5), 3.2, "epoxy"),
    rod("brass", "x", (-8, 1), (12, 19), 0.6, "epoxy"),
    rod("brass", "x", (-8, 1), (19, 23), 0.6),
    rod("air", "z", (11, 4), (5, 6.1), 3, "epoxy", "gap"),
    *(ball("air", _BALLS[k], 0.55, "solder", "void") for k in (0, 4, 8)),
)

# A ring with four bolts. It fits itself in four poses, and only its defects tell them apart.
_BOLTS = [(12, 0), (0, 12), (-12, 0), (0, -12)]
COLLAR = (
    Piece("cylinder", "nylon", (0, 0, 0), (19, 19, 11)),
    rod("air", "z", (0, 0), (-11, 11), 5, "nylon"),
    *(rod("steel", "z", at, (-4, 11), 1.6, "nylon") for at in _BOLTS),
    *(rod("steel", "z", at, (11, 13), 2.8) for at in _BOLTS),
    rod("air", "z", (12, 0), (-5.1, -4), 1.6, "nylon", "gap"),
)
