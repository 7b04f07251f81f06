"""Three sections of a rod that is twice as long as the detector is high."""

import functools

import numpy as np
import pytest
from scipy import ndimage

import mpf_gpu as mpf
from mpf_gpu import simulate as sim
from mpf_gpu.core.grid import axes_mm
from mpf_gpu.core.options import Options
from mpf_gpu.pipeline.planning import plan_scans
from tests.io.scanners import geometry, skyscan_stack
from tests.io.scans import no_warnings

PORES = [((1 + 8 * np.cos(2.4 * k), 6 * np.sin(2.4 * k), 13 - 6.5 * k), 2) for k in range(15)]
ROD = sim.Part([sim.cylinder("pmma", (1, 0, -32), (16, 13, 50)), *(sim.pore(*p) for p in PORES)])
SECTION = geometry(72)
# The stage is said to rise by 32 mm at a time, and is a little off.
POSES = [mpf.Pose(None, shift) for shift in [(0, 0, 0), (0.3, -0.2, 32.7), (-0.2, 0.4, 63.4)]]


@functools.cache
def sections():
    ideal = {"air_counts": 20_000, "polychromatic": False, "scatter": 0}
    return [sim.simulate_scan(ROD, SECTION, pose, seed=k, **ideal) for k, pose in enumerate(POSES)]


def fuse_folder(folder, method):
    """The sections as SkyScan stores them, with no more than the stage's readings."""
    skyscan_stack(folder, SECTION, [], [0, 32, 64], [scan.projections for scan in sections()])
    return mpf.reconstruct(mpf.load_job(folder).scans, method=method)


def errors(result):
    """For each slice away from the rod's ends, how far its solid voxels are from the median."""
    truth = sim.truth(ROD, result.grid).attenuation
    solid = ndimage.binary_erosion(truth > 0.999 * truth.max(), iterations=2)
    inner = np.flatnonzero(abs(axes_mm(result.grid)[0] + 32) < 40)
    assert len(inner) >= 79 / result.grid.voxel_mm - 1
    level = np.median(result.volume[solid])
    return [result.volume[k][solid[k]] / level - 1 for k in inner]


@pytest.mark.parametrize("method", ["fdk", "mpf", "auto"])
def test_no_slice_stands_out_of_the_noise(tmp_path, method):
    with no_warnings():
        result = fuse_folder(tmp_path, method)
    for found, true, height in zip(result.poses, POSES, (0, -32, -64), strict=True):
        assert found.apply((0, 0, height)) == pytest.approx(true.apply((0, 0, height)), abs=0.3)
    slices = errors(result)
    noise = np.median([errors.std() for errors in slices])
    levels = np.array([errors.mean() for errors in slices])
    assert np.abs(levels).max() < max(noise, 0.002)
    # Nothing at a section's end may pass for a pore.
    assert min(errors.min() for errors in slices) > -max(5 * noise, 0.05)


def test_the_plan_counts_the_whole_length():
    one, all_three = (plan_scans(sections()[:n], None, Options(), None).sizes for n in (1, 3))
    assert all_three.result > 111 / 50 * one.result
