"""What the rays cross beside the part neither shows in the volume nor spoils it."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import ndimage

import mpf_gpu as mpf
from mpf_gpu import simulate as sim
from mpf_gpu.core.grid import axes_mm
from mpf_gpu.simulate import Part, ball, box, pore
from tests.scenes import POSES

# A field of 48 mm.
BEAM = mpf.ConeBeam(150, 450, 3.0, (36, 48), np.arange(60) * 6.0, (17.5, 23.5), 0.0)
PORES = (pore((-3, 2, 3), 2.5), pore((5, -5, -2), 1.5))
WIDE = {
    "twice as wide": (ball("pmma", (2, -1.5, 1), 45), *PORES),
    "a plate": (box("pmma", (4, 0, 0), (70, 13, 30), (0, 0, 20)), *PORES),
    "with steel": (ball("pmma", (2, -1.5, 1), 40), *PORES, ball("fe", (8, 7, 1), 2.5)),
    "too long": (box("pmma", (0, 0, 0), (15, 13, 60)), *PORES),
}


@cache
def wide_scan(name):
    return sim.simulate_scan(Part(WIDE[name]), BEAM, polychromatic=False, scatter=0, fine=1)


@cache
def wide_error(name, method):
    """The RMS error of the plastic that every view saw, as a share of its attenuation."""
    with pytest.warns(mpf.DataWarning, match="truncated"):
        result = mpf.reconstruct(wide_scan(name), method=method)
    truth = sim.truth(Part(WIDE[name]), result.grid).attenuation
    level = np.median(truth[truth > 0])
    z, y, x = np.ix_(*axes_mm(result.grid))
    plastic = ndimage.binary_erosion(np.isclose(truth, level), iterations=2)
    plastic &= (x**2 + y**2 < 22**2) & (np.abs(z) < 14)
    return float(np.sqrt(np.mean((result.volume[plastic] / level - 1) ** 2)))


@pytest.mark.filterwarnings("ignore:.*poorly covered")
@pytest.mark.parametrize(
    ("name", "method"),
    [("twice as wide", method) for method in ("pnp", "pixel-average", "pixel-mpf")]
    + [(name, "ray-mpf") for name in WIDE]
    + [(name, "poly-mpf") for name in ("twice as wide", "a plate", "with steel")],
)
def test_no_method_is_worse_than_fdk_on_a_part_that_overflows_the_field(name, method):
    assert wide_error(name, method) <= wide_error(name, "fdk")


# Pixels of 0.5 mm at the axis, so that the exterior's voxels are twice as wide.
FINE = replace(BEAM, pixel_mm=1.5, detector_shape=(80, 80), centre_px=(39.5, 39.5))
BLOCK = Part((box("pmma", (0, 0, 0), (9, 8, 7)), ball("fe", (-4, 2, 1), 1.8), PORES[1]))
TOUCHING = {
    "a clamp": box("pmma", (0, -11, 0), (6, 3, 5)),
    "a clamp of aluminium": box("al", (0, -11, 0), (6, 3, 5)),
}


@cache
def held_by(fixture, method):
    grid, extra = mpf.Grid((48, 56, 48), 0.5), (TOUCHING[fixture],) if fixture else ()
    parts = BLOCK, Part((*BLOCK.solids, *extra))
    scans = [sim.simulate_scan(part, FINE, pose) for part, pose in zip(parts, POSES, strict=True)]
    return mpf.reconstruct(scans, grid, method=method).volume, sim.truth(BLOCK, grid)


@pytest.mark.parametrize("method", ["ray-mpf"])
@pytest.mark.parametrize("fixture", TOUCHING)
def test_what_touches_the_part_in_one_pose_is_kept_out_of_the_volume(fixture, method):
    (volume, truth), (free, _) = held_by(fixture, method), held_by(None, method)
    level = sim.score(truth, free)["host"]
    place = sim.truth(Part((TOUCHING[fixture],)), mpf.Grid(volume.shape, 0.5)).attenuation > 0
    # Left in the rays, it would show at half of its level.
    assert abs((volume - free)[place].mean()) < 0.02 * level
    assert sim.score(truth, volume)["error"] < sim.score(truth, free)["error"] + 0.5
