from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter

from mpf_gpu import ConeBeam, Grid
from mpf_gpu.core.cone_beam import view_vectors
from mpf_gpu.core.grid import axes_mm, crop_grid
from tests.backends import twins
from tests.backends.twins import assert_close, noise

ANGLES = [0, 45, 90, 133, 180, 212.5, 270, -45, 700]


@st.composite
def setups(draw, rolled=False):
    """A geometry and a grid, from fine pixels to coarse and from a narrow cone to a wide one."""
    rng = np.random.default_rng(draw(st.integers(0, 10_000)))
    shape = rng.integers(1, (80, 24, 60)[:: rng.choice([1, -1])])
    shape[1:] = rng.permutation(shape[1:])
    voxel = 10 ** rng.uniform(-3, 1)
    grid = Grid(shape, voxel, rng.uniform(-0.2, 0.2, 3) * shape[::-1] * voxel)
    source = (shape.max() + 2) * voxel * 10 ** rng.uniform(0.1, 1.2)
    zoom, ratio = rng.uniform(1, 8), 2 ** rng.uniform(-2.2, 2)
    panel = np.ceil(np.array([shape[0], shape[1:].max()]) * rng.uniform(0.5, 1.5, 2) / ratio)
    angles = [*rng.choice(ANGLES, 2), *rng.uniform(0, 360, 2)]
    centre = (panel - 1) * rng.uniform(0.3, 0.7, 2)
    roll = rng.choice([rng.uniform(-3, 3), rng.uniform(-180, 180), 90]) if rolled else None
    return ConeBeam(source, source * zoom, voxel * zoom * ratio, panel, angles, centre, roll), grid


def scanner(pixel_mm=2.0, views=ANGLES, **more):
    side = round(260 / pixel_mm)
    return ConeBeam(150, 570, pixel_mm, (side - 3, side), views, **more)


def assert_transposes(pair, geometry, grid):
    x, y = noise(1, *grid.shape), noise(2, *geometry.projections_shape)
    left, right = np.vdot(pair.forward(x), y.astype(float)), np.vdot(pair.back(y), x.astype(float))
    assert left == pytest.approx(right, rel=1e-5)
    # Signs that cancel leave a wrong entry nothing to hide behind.
    x, y = x - 0.5, y - 0.5
    terms = pair.forward(x) * y.astype(float)
    assert abs(terms.sum() - np.vdot(pair.back(y), x.astype(float))) <= 1e-4 * np.linalg.norm(terms)


@given(setups())
def test_forward_equals_its_twin(cpu, setup):
    geometry, grid = setup
    volume = noise(0, *grid.shape)
    assert_close(cpu.projector(*setup).forward(volume), twins.forward(volume, geometry, grid), 1e-4)


@given(setups() | setups(rolled=True))
def test_back_is_the_transpose_of_forward(cpu, setup):
    assert_transposes(cpu.projector(*setup), *setup)


def test_many_views_of_a_small_volume_are_transposes_too(cpu):
    geometry, grid = scanner(16, np.arange(131) * 2.7), Grid((11, 12, 13), 4)
    assert_transposes(cpu.projector(geometry, grid), geometry, grid)


def test_a_grid_that_nearly_touches_the_source_is_still_matched(cpu):
    geometry, grid = scanner(8, [0, 1, 90, 180]), Grid((9, 12, 5), 5, (0, -119.5, 0))
    assert_transposes(cpu.projector(geometry, grid), geometry, grid)


def test_voxels_behind_the_source_are_not_seen(cpu):
    geometry, grid = scanner(8, [0, 1]), Grid((9, 50, 5), 5, (0, -200, 0))
    pair = cpu.projector(geometry, grid)
    assert_transposes(pair, geometry, grid)
    seen = pair.back(np.ones(geometry.projections_shape, np.float32)).any(axis=(0, 2))
    np.testing.assert_array_equal(seen, axes_mm(grid)[1] > -150)


def test_sheets_change_a_projection_little(cpu):
    geometry, grid = scanner(4), Grid((60, 40, 40), 1.0)
    volume = np.float32(gaussian_filter(noise(0, *grid.shape), 2) > 0.5)
    exact = twins.forward(volume, geometry, grid, sheets=False)
    error = cpu.projector(geometry, grid).forward(volume) - exact
    assert np.sqrt(np.mean(error**2)) < 0.003 * exact.max()


@pytest.mark.parametrize(
    ("voxel_mm", "detector"),
    [
        (0.5, {}),
        (0.9, {}),
        (0.3, {"centre_px": (55.3, 71.8)}),
        (0.6, {"centre_px": (66, 60.5), "roll_deg": 2.0}),
        (0.6, {"roll_deg": -115.0}),
    ],
)
def test_a_ball_projects_to_its_chords(cpu, voxel_mm, detector):
    centre, radius = np.array([4.0, -3.0, 6.0]), 20.0
    side = round(42 / voxel_mm)
    geometry, grid = (
        scanner(**detector),
        Grid((side + 1, side + 2, side + 4), voxel_mm, centre + 0.2),
    )
    z, y, x = np.ix_(*(axis - c for axis, c in zip(axes_mm(grid), centre[::-1], strict=True)))
    ball = np.float32(np.clip((radius - np.sqrt(x**2 + y**2 + z**2)) / voxel_mm + 0.5, 0, 1))
    source, first, col_step, row_step = (v[:, None, None] for v in view_vectors(geometry))
    row, col = np.indices(geometry.detector_shape)[..., None]
    rays = first + col * col_step + row * row_step - source
    miss = (np.cross(rays, centre - source) ** 2).sum(axis=-1) / (rays**2).sum(axis=-1)
    chords = 2 * np.sqrt(np.maximum(radius**2 - miss, 0))
    found = cpu.projector(geometry, grid).forward(ball)
    assert np.sqrt(np.mean((found - chords) ** 2)) < 0.01 * 2 * radius
    assert found.min() >= 0
    assert not found[miss > (radius + 3) ** 2].any()


def test_a_vanishing_roll_is_no_roll(cpu):
    geometry, grid = scanner(6, centre_px=(20.3, 22.1)), Grid((21, 22, 23), 2)
    volume = noise(0, *grid.shape)
    rolled = cpu.projector(replace(geometry, roll_deg=1e-6), grid).forward(volume)
    assert_close(rolled, cpu.projector(geometry, grid).forward(volume), 1e-4)


@pytest.mark.parametrize("share", [0.0, 0.001, 0.5])
def test_a_support_masks_the_volume_both_ways(cpu, share):
    geometry, grid = scanner(4), Grid((70, 51, 57), 0.7)
    support = noise(0, *grid.shape) < share
    support[:5], support[:, 30:, 20:] = False, False
    x, y = noise(1, *grid.shape), noise(2, *geometry.projections_shape)
    whole, masked = cpu.projector(geometry, grid), cpu.projector(geometry, grid, support)
    assert_close(masked.forward(x), twins.forward(x * support, geometry, grid), 1e-4)
    assert_close(masked.back(y), whole.back(y) * support, 1e-4)
    assert not masked.back(y)[~support].any()


def test_a_crop_of_the_grid_gets_the_same_values(cpu):
    geometry, grid, box = scanner(4), Grid((40, 50, 45), 1.0), np.s_[7:30, 11:42, 4:33]
    y = noise(0, *geometry.projections_shape)
    whole = cpu.projector(geometry, grid).back(y)
    assert_close(cpu.projector(geometry, crop_grid(grid, box)).back(y), whole[box], 1e-4)


def test_distortion_equals_its_twin(cpu):
    geometry, grid = scanner(8), Grid((50, 20, 21), 2.0)
    solid, metal = np.zeros((2, *grid.shape), np.float32)
    solid[20:30, 4:16, 4:16], metal[22:25, 6:9, 6:9] = 1, 1
    wanted = twins.distortion(cpu.projector(geometry, grid), metal, solid, 1e-3)
    assert wanted[0, 10, 10] == 1
    assert wanted[14, 10, 10] == 0
    assert_close(cpu.distortion(geometry, grid, metal, solid, 1e-3), wanted, 1e-5)


def test_packing_copies(cpu):
    pair, projections = cpu.projector(scanner(16), Grid((4, 4, 4), 1)), noise(0, 9, 13, 16)
    sinogram = pair.pack(projections)
    assert not np.shares_memory(sinogram, projections)
    np.testing.assert_array_equal(pair.unpack(sinogram), projections)


@pytest.mark.parametrize("roll_deg", [0, 5])
def test_back_adds_to_a_volume_that_it_is_given(cpu, roll_deg):
    geometry, grid = scanner(16, np.arange(70) * 5, roll_deg=roll_deg), Grid((9, 10, 11), 4)
    pair, y = cpu.projector(geometry, grid), noise(0, *geometry.projections_shape)
    volume = pair.back(y)
    assert pair.back(y, volume) is volume
    assert_close(volume, 2 * pair.back(y), 1e-6)
