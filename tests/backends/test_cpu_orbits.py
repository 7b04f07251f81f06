"""The projector pairs on orbits that are no plain circle."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from benchmarks.peers import rtk
from mpf_gpu import Grid, Projector, VectorBeam
from mpf_gpu.core.geometry import as_vectors, select_views
from mpf_gpu.core.grid import axes_mm, crop_grid
from tests.backends import twins
from tests.backends.test_cpu_projector import assert_transposes, scanner
from tests.backends.twins import assert_close, noise
from tests.orbits import orbit, pixels_mm, shaken

HELIX = shaken(orbit(7, (24, 70), 1.5, turns=2, rise=40), 2)
LEANING = orbit(7, (60, 70), 1.5, lean=35)


@st.composite
def orbits(draw, upright):
    """Each view has its own distances, shifts and pixels, which may run either way."""
    rng = np.random.default_rng(draw(st.integers(0, 10_000)))
    shape = rng.permutation(rng.integers(1, (70, 20, 40)))
    voxel, detector = 10 ** rng.uniform(-3, 1), rng.integers(1, 30, 2)
    size = (shape.max() + 2) * voxel
    rows = []
    for _ in range(5):
        distance = size * 10 ** rng.uniform(0.3 if upright else -0.6, 1.2)
        width, height = size / detector[::-1] * rng.uniform(0.3, 1.5, 2) * rng.choice([-1, 1], 2)
        view = np.array([[0, -distance, 0], [0, distance, 0], [width, 0, 0], [0, 0, height]])
        view[:2] += rng.uniform(-0.2, 0.2, (2, 3)) * size
        view[2:] = Rotation.from_rotvec(
            rng.uniform(-0.4, 0.4, 3) * (not upright, not upright, 1)
        ).apply(view[2:])
        turn = (
            Rotation.from_euler("z", rng.uniform(0, 7)) if upright else Rotation.random(None, rng)
        )
        rows.append(turn.apply(view).ravel())
    return VectorBeam(rows, detector), Grid(shape, voxel)


@given(orbits(upright=True))
def test_upright_views_equal_their_twin(cpu, setup):
    pair, volume = cpu.projector(*setup), noise(0, *setup[1].shape)
    assert pair.upright
    assert_close(pair.forward(volume), twins.forward(volume, *setup), 1e-4)
    assert_transposes(pair, *setup)


@given(orbits(upright=False))
def test_any_views_equal_scipys_interpolation_along_each_ray(cpu, setup):
    pair, volume = cpu.projector(*setup), noise(0, *setup[1].shape)
    assert not pair.upright
    assert_close(pair.forward(volume), twins.joseph(volume, *setup), 1e-4)
    assert_transposes(pair, *setup)


def test_a_ray_at_45_degrees_to_two_axes_is_counted_once(cpu):
    geometry, grid = orbit(4, (21, 21), 4, lean=np.degrees(np.arctan(0.5**0.5))), Grid((40,) * 3, 1)
    volume = noise(0, *grid.shape)
    found = cpu.projector(geometry, grid).forward(volume)
    assert_close(found, twins.joseph(volume, geometry, grid), 1e-4)


@pytest.mark.parametrize(
    ("geometry", "upright"),
    [
        (HELIX, True),
        (orbit(7, (70, 70), 1.5, lean=8), False),
        (orbit(7, (70, 70), 1.5, lean=45), False),
    ],
)
def test_a_ball_projects_to_its_chords(cpu, geometry, upright):
    centre, radius, voxel = np.array([2.0, -1.5, 3.0]), 20.0, 0.5
    grid = Grid((85, 86, 88), voxel, centre + 0.2)
    z, y, x = np.ix_(*(axis - c for axis, c in zip(axes_mm(grid), centre[::-1], strict=True)))
    ball = np.float32(np.clip((radius - np.sqrt(x**2 + y**2 + z**2)) / voxel + 0.5, 0, 1))
    source, pixels = pixels_mm(geometry)
    rays = pixels - source
    miss = (np.cross(rays, centre - source) ** 2).sum(axis=-1) / (rays**2).sum(axis=-1)
    pair = cpu.projector(geometry, grid)
    error = pair.forward(ball) - 2 * np.sqrt(np.maximum(radius**2 - miss, 0))
    assert pair.upright == upright
    assert np.sqrt(np.mean(error**2)) < 0.01 * 2 * radius
    # At the rim a chord rises faster than any voxels can follow.
    assert abs(error[abs(np.sqrt(miss) - radius) > 2 * voxel]).max() < 0.01 * 2 * radius


def test_a_circle_as_rounded_vectors_keeps_the_fast_kernel(cpu):
    circle, grid = scanner(4, centre_px=(30.2, 33.7)), Grid((30, 31, 32), 1.2)
    vectors = as_vectors(circle).vectors + 1e-6 * (noise(0, 9, 12) - 0.5)
    pair = cpu.projector(VectorBeam(vectors, circle.detector_shape), grid)
    volume = np.ones(grid.shape, np.float32)
    assert pair.upright
    assert_close(pair.forward(volume), cpu.projector(circle, grid).forward(volume), 2e-3)


def test_steep_rays_on_an_upright_detector_go_to_josephs_method(cpu):
    steep = VectorBeam([[0, -50, -80, 0, 50, 80, 1, 0, 0, 0, 0, 1]], (20, 20))
    assert not cpu.projector(steep, Grid((8, 8, 8), 1)).upright


@pytest.mark.parametrize("geometry", [HELIX, LEANING])
def test_a_support_and_a_crop_change_no_value(cpu, geometry):
    grid, box = Grid((70, 45, 50), 0.7), np.s_[7:60, 11:42, 4:39]
    support = np.zeros(grid.shape, bool)
    support[box] = noise(0, *support[box].shape) < 0.01
    x, y = noise(1, *grid.shape), noise(2, *geometry.projections_shape)
    whole, masked = cpu.projector(geometry, grid), cpu.projector(geometry, grid, support)
    assert_close(masked.forward(x), whole.forward(x * support + 1e-20), 1e-4)
    assert_close(masked.back(y), whole.back(y) * support, 1e-4)
    assert not masked.back(y)[~support].any()
    assert_close(cpu.projector(geometry, crop_grid(grid, box)).back(y), whole.back(y)[box], 1e-4)


@pytest.mark.parametrize("geometry", [HELIX, LEANING])
def test_some_views_give_their_part_of_the_whole(cpu, geometry):
    grid, views = Grid((20, 21, 22), 2), [5, 0, 3]
    pair, x = cpu.projector(geometry, grid), noise(0, *grid.shape)
    some = pair.forward(x, views)
    np.testing.assert_array_equal(some, pair.forward(x)[views])
    alone = cpu.projector(select_views(geometry, views), grid)
    np.testing.assert_array_equal(pair.back(some, views=views), alone.back(some))
    assert pair.forward(x, views, onto=some) is some
    assert_close(some, 2 * alone.forward(x), 1e-6)


# ITK's bindings warn as they load, and crash if that is made an error.
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("lean", [8, 45])
def test_a_leaning_orbit_agrees_with_rtk(lean):
    pytest.importorskip("itk")
    geometry, grid = orbit(7, (40, 44), 2.5, lean=lean), Grid((40, 42, 44), 1.0, (1, -2, 3))
    # RTK cuts a ray at the outer voxels' middles, so those are left empty.
    volume = np.pad(noise(0, 36, 38, 40), 2)
    ours = Projector(geometry, grid, device="cpu").forward(volume)
    # A ray that runs along two axes alike may be sampled along either.
    sizes = np.sort(abs(np.subtract(*pixels_mm(geometry))))
    clear = sizes[..., 2] > 1.001 * sizes[..., 1]
    assert_close(ours[clear], rtk.forward(volume, geometry, grid)()[clear], 1e-3)
