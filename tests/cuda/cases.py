"""Small, awkward inputs that the tests here share."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import center_of_mass

from mpf_gpu import ConeBeam, Grid, Pose, simulate
from mpf_gpu.backends import select_backend
from mpf_gpu.core.grid import axes_mm
from tests.parts import PARTS

GRID = Grid((11, 13, 35), 0.5, (0.7, -0.4, 0.3))
PART = PARTS["two-plastics"]
POSES = [Pose(), Pose.from_euler_deg((84, 12, 25), (1.0, -0.7, 0.9))]
# Our projector and ASTRA's model a voxel differently, which shows most in the smallest volumes.
TOLERANCE = 0.08


def beam(ratio=1.0, views=12, field_mm=(11.0, 27.0), roll_deg=2.0):
    """A wide cone on a shifted, rolled detector. A pixel at the axis is `ratio` voxels of GRID."""
    shape = [int(mm / (0.5 * ratio)) | 1 for mm in field_mm]
    angles = 7 + np.arange(views) * 360 / views
    centre = (shape[0] / 2 - 1.2, shape[1] / 2 + 0.8)
    return ConeBeam(40, 100, 0.5 * ratio * 2.5, shape, angles, centre, roll_deg)


def blob(grid, centre_mm, width_mm):
    """A Gaussian, on which every sound projector agrees."""
    z, y, x = np.meshgrid(*axes_mm(grid), indexing="ij")
    squared = (x - centre_mm[0]) ** 2 + (y - centre_mm[1]) ** 2 + (z - centre_mm[2]) ** 2
    return np.exp(-squared / (2 * width_mm**2)).astype(np.float32)


def noise(seed, *shape):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def distance(found, wanted):
    """The norm of the difference, over the norm of `wanted`."""
    assert found.shape == wanted.shape
    return np.linalg.norm(found - wanted) / np.linalg.norm(wanted)


def assert_same_picture(found, wanted):
    """Two projectors must agree on how much there is and where, but not on the finest detail.

    The CPU's voxel is a box and the GPU's a tent. On a blob of two voxels, either is up to 7% from
    the formula.
    """
    assert found.sum() == pytest.approx(wanted.sum(), rel=0.005)
    assert center_of_mass(found) == pytest.approx(center_of_mass(wanted), abs=0.03)
    assert distance(found, wanted) < 0.08


@functools.cache
def scans_of(n, part=PART):
    geometry = simulate.fitting_geometry(part, n)
    geometry = replace(geometry, centre_px=(n / 2 - 0.5, n / 2 + 0.3), roll_deg=0.6)
    return [simulate.simulate_scan(part, geometry, pose, seed=k) for k, pose in enumerate(POSES)]


def on_gpu(scans):
    backend = select_backend("cuda:1")
    return [replace(scan, projections=backend.asarray(scan.projections)) for scan in scans]
