"""Meshes against the analytic surfaces that their volumes were made from."""

import numpy as np
import pytest
import trimesh
from scipy import ndimage

import mpf_gpu as mpf
from benchmarks.yardstick.matching import surface_distances
from benchmarks.yardstick.materials import MU, TYPICAL
from benchmarks.yardstick.pieces import FIELD_MM, ball, rod, volume_fractions
from tests.report.results import made_up

# Three materials meet the air, and no one grey value is right for all.
PART = (
    ball("al", (-8, 1, 0), 15),
    ball("air", (-9, 3, 2), 5, "al"),
    ball("silicone", (18, -12, 3), 8),
    rod("steel", "z", (16, 14), (-18, 18), 5),
)
GRID = mpf.Grid((64, 64, 64), FIELD_MM / 64)


def result_of(volume, grid=GRID):
    return made_up(volume=volume.astype(np.float32), grid=grid)[0]


@pytest.mark.parametrize(("metal", "pieces"), [(False, 4), (True, 1)])
def test_the_mesh_is_closed_and_lies_on_the_true_surface(metal, pieces):
    sharp = sum(MU[name][TYPICAL] * f for name, f in volume_fractions(PART, 64).items())
    noise = np.random.default_rng(0).normal(0, 5e-4, sharp.shape)
    mesh = mpf.surface(result_of(ndimage.gaussian_filter(sharp, 0.6) + noise), metal=metal)
    assert (mesh.is_volume, mesh.body_count) == (True, pieces)
    assert surface_distances(PART, mesh, 2 * GRID.voxel_mm, metal).mean() < 0.15 * GRID.voxel_mm


@pytest.mark.parametrize("seed", range(3))
def test_any_shape_is_watertight_even_where_the_grid_cuts_it(seed):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(24, 24, 24)), 0.8)
    mesh = mpf.surface(result_of(0.02 * (field > 0), mpf.Grid(field.shape, 0.1, (30, 0, 0))))
    # A program that reads STL joins the vertices that lie in one place.
    joined = trimesh.Trimesh(mesh.vertices.astype(np.float32), mesh.faces)
    assert (joined.is_watertight, joined.is_winding_consistent) == (True, True)


def test_nothing_gives_an_empty_mesh():
    assert mpf.surface(result_of(np.zeros(GRID.shape))).is_empty
    assert mpf.surface(result_of(0.02 * volume_fractions(PART, 64)["al"]), metal=True).is_empty
