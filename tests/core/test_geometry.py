"""Both kinds of geometry answer alike, and as ASTRA does."""

import pickle

import numpy as np
import pytest

from mpf_gpu.core import ConeBeam, Grid, InputError, VectorBeam
from mpf_gpu.core import geometry as rays
from mpf_gpu.core.grid import corners_mm
from tests.orbits import orbit, pixels_mm, shaken

CIRCLE = ConeBeam(90, 250, 0.7, (21, 32), np.arange(40) * 9 + 3, (8.3, 19.1), 4)
GEOMETRIES = {
    "circle": CIRCLE,
    "helix": orbit(40, (21, 32), turns=2.5, rise=30),
    "leaning and shaken": shaken(orbit(40, (21, 32), lean=45), 2),
}
each = pytest.mark.parametrize("geometry", GEOMETRIES.values(), ids=GEOMETRIES)


def pixels(geometry):
    return pixels_mm(rays.as_vectors(geometry))[1]


def test_a_circles_vectors_are_astras():
    astra = pytest.importorskip("astra")
    angles = np.arange(7) * 47.0 - 20
    theirs = astra.create_proj_geom("cone", 0.7, 0.7, 21, 32, np.radians(angles), 90, 160)
    ours = rays.as_vectors(ConeBeam(90, 250, 0.7, (21, 32), angles))
    np.testing.assert_allclose(ours.vectors, astra.geom_2vec(theirs)["Vectors"], atol=1e-12)


@each
def test_a_crop_and_a_choice_of_views_keep_each_pixel_in_its_place(geometry):
    some = rays.crop_detector(rays.select_views(geometry, [7, 2]), slice(3, 9), slice(10, 31))
    assert type(some) is type(geometry)
    np.testing.assert_allclose(pixels(some), pixels(geometry)[[7, 2], 3:9, 10:31], atol=1e-10)


@each
def test_a_binned_pixel_lies_amid_those_that_it_replaces(geometry):
    means = pixels(geometry)[:, :21, :30].reshape(40, 7, 3, 10, 3, 3).mean(axis=(2, 4))
    np.testing.assert_allclose(pixels(rays.bin_geometry(geometry, 3)), means, atol=1e-10)


@each
def test_a_point_on_a_ray_projects_to_that_rays_pixel(geometry):
    source, ends = pixels_mm(rays.as_vectors(geometry))
    point = 0.6 * source[5, 0] + 0.4 * ends[5, 4, 17]
    found = [values[5, 0] for values in rays.project_points(geometry, point)]
    assert found == pytest.approx([4, 17, 0.4])


@each
def test_the_shaded_pixels_hold_a_boxs_shadow_and_little_more(geometry):
    box = Grid((2, 3, 4), 0.5, (0.5, 0, 0))
    inside = np.random.default_rng(0).dirichlet(np.full(8, 0.05), 500) @ corners_mm(box)
    spans = rays.shaded_pixels(geometry, corners_mm(box))
    for span, at, size in zip(spans, rays.project_points(geometry, inside), (21, 32), strict=False):
        low, high = np.clip([at.min(), at.max()], 0, size - 1)
        assert low - 3.5 < span.start <= low
        assert high < span.stop < high + 4.5


def test_the_voxel_that_matches_a_pixel_is_the_same_wherever_the_orbit_lies():
    vectors = rays.as_vectors(CIRCLE).vectors + np.r_[[40, -70, 300] * 2, [0] * 6]
    for views in (slice(None), slice(0, 22)):
        moved = VectorBeam(vectors[views], CIRCLE.detector_shape)
        assert rays.pixel_at_axis_mm(moved) == pytest.approx(0.7 * 90 / 250, rel=0.01)
    one = rays.select_views(GEOMETRIES["helix"], [3])
    assert rays.pixel_at_axis_mm(one) == pytest.approx(0.5)


@each
def test_a_grid_that_reaches_the_source_is_refused(geometry):
    rays.check_source_is_outside(geometry, Grid((10, 10, 10), 5))
    with pytest.raises(InputError, match="past the source"):
        rays.check_source_is_outside(geometry, Grid((10, 10, 10), 40))


def test_a_vector_beam_is_a_value():
    given = orbit(5, (4, 6)).vectors.copy()
    geometry = VectorBeam(given, (4, 6))
    twin = pickle.loads(pickle.dumps(VectorBeam(given.tolist(), [4, 6])))
    given[0, 0] += 1
    assert len({geometry, twin, VectorBeam(given, (4, 6)), VectorBeam(twin.vectors, (6, 4))}) == 3


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ([0, -9, 0, 0, 9, 0, 1, 0, 0], r"\(views, 12\)"),
        ([0, -9, 0, 0, 9, 0, 1, 0, 0, 0, 0, np.nan], "finite"),
        ([0, -9, 0, 0, 9, 0, 1, 0, 0, 2, 0, 0], "view 1 .* parallel"),
        ([0, -9, 0, 0, 9, 0, 1, 0, 0, 0, 0, 0], "view 1 .* zero"),
        ([0, -9, 0, 0, 9, 0, 0, 1, 0, 0, 0, 1], "view 1 .* plane"),
    ],
)
def test_impossible_vectors_are_refused(row, words):
    with pytest.raises(InputError, match=words):
        VectorBeam([row], (4, 4))
