"""A block with a defect of each kind, its analytic scans, and volumes made from its truth."""

import functools

import numpy as np
from scipy import ndimage

from mpf_gpu import Grid, Pose
from mpf_gpu import simulate as sim
from mpf_gpu.backends.cpu import CpuBackend
from mpf_gpu.core.grid import axes_mm
from mpf_gpu.inspection.defects import Thresholds, list_defects
from mpf_gpu.inspection.survey import survey_volume
from mpf_gpu.simulate.materials import mean_attenuation

GRID = Grid((56, 64, 72), 0.5, (0.2, -0.1, 0.3))
MATRIX = mean_attenuation("pmma")
DESIGN = (
    sim.box("pmma", (0, 0, 0), (15, 13, 11)),
    sim.cylinder("fe", (-9, -6, -1), (2.5, 2.5, 6)),
    sim.ball("fe", (9, -7, 4), 1.8),
    sim.box("air", (8, 6, -4), (3.5, 3.5, 3.5)),
)
DEFECTS = {
    "pore": sim.pore((-1, -7, -5), 1.0),
    "crack": sim.Solid("ball", "air", (-7, 7, 4), (3, 3, 0.25), (30, 20, 0)),
    "inclusion": sim.ball("ti", (1, 0, 6), 0.5),
    "gap": sim.cylinder("air", (-9, -6, 5.76), (2, 2, 0.75)),
    "void": sim.pore((-9, -6, -2), 0.9),
}
SOUND, FLAWED = sim.Part(DESIGN), sim.Part((*DESIGN, *DEFECTS.values()))
POSES = [Pose(), Pose.from_euler_deg((80, 15, 30), (0.5, -0.5, 0.5))]
# A place in the sound matrix.
CLEAR_MM = (-3, 4, -5)


@functools.cache
def scans_of(part, air_counts=40_000, views=48):
    geometry = sim.fitting_geometry(SOUND, 100, views=views)
    return [
        sim.simulate_scan(part, geometry, pose, seed=k, air_counts=air_counts, fine=1)
        for k, pose in enumerate(POSES)
    ]


@functools.cache
def _sharp(part):
    fine = Grid(2 * np.array(GRID.shape), GRID.voxel_mm / 2, GRID.centre_mm)
    z, y, x = GRID.shape
    return sim.truth(part, fine).attenuation.reshape(z, 2, y, 2, x, 2).mean(axis=(1, 3, 5))


def volume_of(part, noise=0.01, times=1.0):
    """The truth, times a number or a volume, with a scanner's blur and some noise."""
    speckle = np.random.default_rng(0).normal(0, noise * MATRIX, GRID.shape)
    return (ndimage.gaussian_filter(_sharp(part) * times, 0.55) + speckle).astype(np.float32)


def inside(solid):
    z, y, x = np.meshgrid(*axes_mm(GRID), indexing="ij")
    return solid.contains(np.stack([x, y, z], axis=-1))


def survey_of(volume, scans=(), grid=GRID):
    return survey_volume(CpuBackend(), volume, None, grid, scans, POSES[: len(scans)])


def defects_in(volume, scans=(), **thresholds):
    return list_defects(survey_of(volume, scans), Thresholds(**thresholds))


def rows_at(table, centre_mm, within_mm=1.0):
    offsets = np.column_stack([table.x_mm, table.y_mm, table.z_mm]) - centre_mm
    return table[np.linalg.norm(offsets, axis=1) < within_mm]
