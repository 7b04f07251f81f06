"""The parts that the ideal scanner scans: one body each, with inserts and large pores."""

from mpf_gpu.simulate import Part, ball, box, cylinder, pore

# After the paper's object: a plastic part that holds four metal disks.
DISKS = Part(
    (
        cylinder("pmma", (0, 0, 0), (19, 16, 23)),
        cylinder("fe", (-9, 0, 10), (5, 5, 1.5)),
        cylinder("fe", (9, 1, 10), (5, 5, 1.5)),
        cylinder("fe", (-8, -2, -9), (5, 5, 1.5)),
        cylinder("fe", (8, 3, -9), (4, 4, 1.5)),
        cylinder("air", (2, 10, 2), (2, 2, 17)),
        box("air", (-3, -10, 17), (5, 1, 2), (0, 0, 15)),
        pore((0, 0, 10), 1.2),
        pore((1, -8, 10), 0.9),
        pore((0, 0.5, -9), 1.0),
        pore((-9, 0, 1), 1.2),
        pore((9, 2, -1), 0.9),
        pore((-6, 5, -17), 1.5),
    )
)

# Two rows of copper pins and a titanium screw, with a keyway and pores between the pins.
CONNECTOR = Part(
    (
        box("pmma", (0, 0, 0), (17, 11, 19)),
        *(cylinder("cu", (x, y, 4), (1.1, 1.1, 11)) for x in (-12, -4, 4, 12) for y in (-5, 5)),
        cylinder("ti", (0, 0, -13), (2.5, 2.5, 12), (0, 90, 0)),
        box("air", (-10, -7.5, -14), (4, 1.5, 3)),
        pore((-8, 5, 8), 1.0),
        pore((0, -5, 0), 1.0),
        pore((4, 0, 10), 1.2),
        pore((12, 1.5, -2), 0.9),
        pore((-5, 5.5, -13), 1.1),
    )
)

# A dense matrix: cast aluminium around a steel bolt and a tungsten ball.
CASTING = Part(
    (
        cylinder("al", (0, 0, 0), (17, 14, 20), (0, 0, 20)),
        cylinder("fe", (-2, 0, 8), (3, 3, 10), (0, 90, 25)),
        ball("w", (6, -3, -9), 2.5),
        cylinder("air", (-7, -4, -9), (2.5, 2.5, 8)),
        pore((-4, 6, 8), 1.1),
        pore((3, 2, 14), 1.0),
        pore((6, 2.5, -9), 1.0),
        pore((0, -3, -9), 1.2),
        pore((5, 5, -1), 0.9),
    )
)

PARTS = {"disks": DISKS, "connector": CONNECTOR, "casting": CASTING}
