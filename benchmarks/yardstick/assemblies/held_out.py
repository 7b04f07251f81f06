"""Assemblies for final figures only. Choose no default, and mend no fault, by looking at them."""

from benchmarks.yardstick.pieces import Piece, ball, box, rod, strut

# A dense ceramic body with an electrode, a brass cap and a drop of solder.
INSULATOR = (
    rod("ceramic", "z", (0, 0), (-18, 12), 12),
    rod("ceramic", "z", (0, 0), (12, 14), 17),
    rod("ceramic", "z", (0, 0), (14, 20), 7),
    box("ceramic", (-6, 0, -20), (3, 5, 2)),
    rod("air", "y", (-5, 4), (-7, 7), 1.5, "ceramic"),
    rod("steel", "z", (4, 0), (-18, 6), 1.5, "ceramic"),
    rod("steel", "z", (4, 0), (-24, -18), 1.5),
    rod("brass", "z", (0, 0), (20, 23), 6),
    ball("solder", (-6, 4, -10), 1.8, "ceramic"),
    rod("air", "z", (4, 0), (6, 7.1), 1.5, "ceramic", "gap"),
    ball("air", (2, 1, 21.5), 0.6, "brass", "void"),
)

# A flanged pulley on a steel axle, with brass rivets and a titanium pin through its hub.
PULLEY = (
    rod("epoxy", "y", (0, 0), (-7, 7), 16),
    rod("epoxy", "y", (0, 0), (7, 9), 19),
    rod("epoxy", "y", (0, 0), (-15, -7), 8),
    rod("steel", "y", (0, 0), (-15, 9), 2.2, "epoxy"),
    rod("steel", "y", (0, 0), (9, 17), 2.2),
    *(rod("brass", "y", centre, (-7, 2), 1.2, "epoxy") for centre in ((11, 2), (-7, 9), (-4, -11))),
    strut("ti", (-5, -12, 4), (4, -10, 4.5), 0.9, "epoxy"),
    rod("air", "y", (11, 2), (2, 3.1), 2, "epoxy", "gap"),
    ball("air", (0.3, 13, 0.4), 0.6, "steel", "void"),
)

# A finned casting in which nothing is square to anything, with four metals.
MANIFOLD = (
    Piece("cylinder", "al", (0, 0, 0), (13, 16, 15), (0, 90, 0)),
    *(box("al", (19, y, 0), (4, 0.35, 8)) for y in (-8, -4, 0, 4, 8)),
    strut("air", (-12, -9, -4), (12, -3, 6), 1.8, "al"),
    strut("ti", (-13, 8, -5), (3, 9, 3), 2.2, "al"),
    strut("steel", (6, 4, -9), (12, 10, 2), 0.5, "al"),
    ball("solder", (-7, -1, 8), 2.2, "al"),
    rod("brass", "x", (0, -3), (-20, -15), 5),
    rod("air", "x", (0, -3), (-15, -13.9), 3, "al", "gap"),
    ball("air", (-17.5, 1, -2), 0.7, "brass", "void"),
    ball("air", (-5, 8.5, -1), 0.6, "ti", "void"),
)
