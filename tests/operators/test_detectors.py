"""Upright and binned panels, the orbit and the field of view, against what they stand for."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mpf_gpu as mpf
from mpf_gpu.backends import select_backend
from mpf_gpu.backends.chunks import even_slices
from mpf_gpu.core.cone_beam import view_vectors
from mpf_gpu.core.grid import axes_mm
from mpf_gpu.operators.binning import bin_projections
from mpf_gpu.operators.derotation import derotate
from mpf_gpu.operators.field_of_view import seen_fraction
from mpf_gpu.operators.orbit import orbit_of, spread_views

GEOMETRY = mpf.ConeBeam(100, 250, 2.0, (31, 38), [0, 70, 200], (14.2, 20.1))


def painted(geometry):
    """A smooth function of where each pixel lies in space, which is nothing at the panel's edge."""
    source, first, col_step, row_step = (v[:, None, None] for v in view_vectors(geometry))
    row, col = np.indices(geometry.detector_shape)[..., None]
    offset = first + col * col_step + row * row_step + 1.5 * source
    return np.exp(-((offset - (3, -2, 4)) ** 2).sum(axis=-1) / 100).astype(np.float32)


@given(st.floats(-180, 180))
def test_upright_gives_what_a_level_panel_would_have_seen(roll):
    rolled = replace(GEOMETRY, roll_deg=roll)
    projections, level = derotate(select_backend("cpu"), painted(rolled), rolled)
    assert level.roll_deg == 0
    assert np.abs(projections - painted(level)).max() < 0.005


@pytest.mark.parametrize("centre", [None, (14.2, 20.1)])
@pytest.mark.parametrize("factor", [1, 2, 3])
def test_binned_pixels_lie_where_their_geometry_says(centre, factor):
    def heights(geometry):
        _, first, col_step, row_step = (v[:, None, None, 2] for v in view_vectors(geometry))
        row, col = np.indices(geometry.detector_shape)
        return (first + col * col_step + row * row_step).astype(np.float32)

    fine = replace(GEOMETRY, centre_px=centre, roll_deg=30)
    projections, coarse = bin_projections(select_backend("cpu"), heights(fine), fine, factor, 2)
    assert np.allclose(projections, heights(coarse), atol=1e-4)


@given(st.integers(0, 200), st.integers(1, 50))
def test_slices_cover_everything_once(count, most):
    pieces = [range(count)[piece] for piece in even_slices(count, most)]
    assert [k for piece in pieces for k in piece] == list(range(count))
    assert all(0 < len(piece) <= most for piece in pieces)


@given(
    st.floats(-720, 720), st.sampled_from([-2.0, 2.0]), st.integers(20, 165) | st.integers(175, 400)
)
def test_the_views_share_out_the_arc_that_they_cover(start, step, views):
    angles = np.random.default_rng(views).permutation(start + step * np.arange(views))
    orbit = orbit_of(angles)
    assert orbit.arc_deg == pytest.approx(360 if views > 171 else 2 * views)
    assert orbit.shares_deg.sum() == pytest.approx(orbit.arc_deg)
    assert len(spread_views(angles, 16)) <= 16


def test_the_seen_share_is_that_of_the_views_in_which_a_voxel_lands_on_the_panel():
    geometry = mpf.ConeBeam(100, 250, 2.0, (30, 40), np.arange(180) * 2.0, (11, 19.5))
    grid, pose = mpf.Grid((14, 15, 16), 3), mpf.Pose.from_euler_deg((20, 50, 0), (1, 2, 3))
    points = np.stack(np.meshgrid(*axes_mm(grid), indexing="ij")[::-1], axis=-1)
    x, y, z = pose.apply(points.reshape(-1, 3)).T[..., None]
    angle = np.radians(geometry.angles_deg)
    scale = 250 / 2.0 / (100 - x * np.sin(angle) + y * np.cos(angle))
    row, col = 11 + z * scale, 19.5 + (x * np.cos(angle) + y * np.sin(angle)) * scale
    landed = ((abs(row - 14.5) < 15) & (abs(col - 19.5) < 20)).mean(axis=1).reshape(grid.shape)
    share = seen_fraction(select_backend("cpu"), geometry, grid, pose)
    assert np.abs(share - landed).mean() < 0.015
    assert ((share > 0.999) == (landed == 1)).mean() > 0.995
