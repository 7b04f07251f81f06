"""Orbits that are no circle, on the stand-ins for a GPU."""

import numpy as np
import pytest

from mpf_gpu import Grid
from tests.cuda.cases import assert_same_picture, blob
from tests.orbits import orbit, pixels_mm, shaken

GRID, CENTRE = Grid((21, 19, 23), 0.5), np.array([0.6, -0.4, 0.3])
WIDE = {"shape": (25, 31), "pitch": 1.25, "distances": (20, 30)}
ORBITS = [orbit(9, turns=2, rise=3, **WIDE), shaken(orbit(9, lean=45, **WIDE), 1)]


@pytest.mark.parametrize("geometry", ORBITS, ids=["helix", "leaning and shaken"])
def test_the_pair_gives_a_blobs_line_integrals_and_is_near_a_transpose(gpu, geometry):
    source, pixels = pixels_mm(geometry)
    ways = pixels - source
    miss = np.linalg.norm(np.cross(ways, CENTRE - source), axis=-1) / np.linalg.norm(ways, axis=-1)
    pair, volume = gpu.projector(geometry, GRID), blob(GRID, CENTRE, 1.0)
    rays = pair.forward(gpu.asarray(volume))
    assert_same_picture(pair.unpack(rays).get(), np.sqrt(2 * np.pi) * np.exp(-(miss**2) / 2))
    back = (pair.back(rays).get() * volume).sum()
    assert back == pytest.approx(float((rays * rays).sum()), rel=0.05)
