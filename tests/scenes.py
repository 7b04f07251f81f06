"""Small simulated scans, made once."""

from dataclasses import replace
from functools import cache

import mpf_gpu as mpf
from mpf_gpu import simulate as sim

TURNED = mpf.Pose.from_euler_deg((12, 75, 30), (0.6, -0.4, 0.5))
POSES = (mpf.Pose(), TURNED)


def straight(part, size, views=None):
    """A geometry that leaves nothing to calibrate."""
    geometry = sim.fitting_geometry(part, size, views)
    return replace(geometry, roll_deg=0.0, centre_px=((size - 1) / 2,) * 2)


@cache
def scene(part, size=64, poses=POSES, air_counts=40_000):
    """The posed scans, the grid and the truth."""
    geometry, grid = straight(part, size, size * 5 // 4), sim.fitting_grid(part, size)
    scans = [
        sim.simulate_scan(part, geometry, pose, seed=k, air_counts=air_counts)
        for k, pose in enumerate(poses)
    ]
    return scans, grid, sim.truth(part, grid)
