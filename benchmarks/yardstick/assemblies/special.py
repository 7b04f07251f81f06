"""Assemblies that each break one assumption: flat regions, or one pose that fits."""

import itertools

import numpy as np

from benchmarks.yardstick.pieces import Assembly, Piece, ball, box, rod

_PINS = [(-7, 3, 1.8), (8, -4, 1.2)]


def _grains() -> Assembly:
    """Fill the granular block, around its pins, with grains that touch and overlap."""
    rng = np.random.default_rng(0)
    lattice = np.array(list(itertools.product(*(np.arange(-n, n + 1) for n in (9, 7, 9)))))
    centres = 1.55 * lattice + rng.uniform(-0.3, 0.3, lattice.shape)
    radii = rng.uniform(0.65, 1.05, len(centres))
    densities = 1 + rng.choice((-1, 1), len(centres)) * rng.uniform(0.1, 0.3, len(centres))
    clear = np.all([np.hypot(*(centres[:, :2] - at).T) > r + radii for *at, r in _PINS], axis=0)
    grains = zip(*(a[clear].tolist() for a in (centres, radii, densities)), strict=True)
    return tuple(
        Piece("ball", "epoxy", tuple(centre), (r, r, r), within="epoxy", density=density)
        for centre, r, density in grains
    )


# Each grain is 10 to 30% denser or lighter than the mean, so there is no flat region.
GRANULAR = (
    box("epoxy", (0, 0, 0), (15.3, 12.2, 15.3)),
    rod("steel", "z", _PINS[0][:2], (-15.3, 15.3), _PINS[0][2], "epoxy"),
    rod("steel", "z", _PINS[0][:2], (15.3, 19), 3),
    rod("brass", "z", _PINS[1][:2], (-15.3, 15.3), _PINS[1][2], "epoxy"),
    *_grains(),
)

# It fits itself in eight poses, which only three small pores tell apart.
SYMMETRIC = (
    box("pmma", (0, 0, 0), (14, 14, 18)),
    *(rod("steel", "z", at, (-11, 11), 1.6, "pmma") for at in itertools.product((-8, 8), repeat=2)),
    ball("air", (4, -9, 12), 0.7, "pmma", "pore"),
    ball("air", (-10, 2, -5), 0.6, "pmma", "pore"),
    ball("air", (5, 6, -1), 0.5, "pmma", "pore"),
)

# A pulley on a shaft, with a brass ring. Without seeded defects, any turn about z fits.
REVOLUTION = (
    rod("nylon", "z", (0, 0), (-14, 2), 18),
    rod("nylon", "z", (0, 0), (2, 16), 11),
    rod("brass", "z", (0, 0), (-12, -9), 14, "nylon"),
    rod("nylon", "z", (0, 0), (-12, -9), 12.5, "brass"),
    rod("steel", "z", (0, 0), (-4, 16), 2.2, "nylon"),
    rod("steel", "z", (0, 0), (16, 22), 2.2),
    rod("air", "z", (0, 0), (-5.1, -4), 2.2, "nylon", "gap"),
)
