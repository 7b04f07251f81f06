"""What is worked out from an orbit's vectors agrees with what is known of a circle or a helix."""

import numpy as np
import pytest

from mpf_gpu import ConeBeam, Grid, Pose
from mpf_gpu.backends.cpu import CpuBackend
from mpf_gpu.core.geometry import as_vectors, select_views, views_per_voxel
from mpf_gpu.operators.field_of_view import seen_fraction, seen_in_full
from mpf_gpu.operators.vector_orbit import as_circle
from tests.orbits import orbit

GRID = Grid((24, 30, 30), 2)


@pytest.mark.parametrize("col", [19.5, 4.0])
def test_a_circles_vectors_see_what_the_circle_does(col):
    circle = ConeBeam(150, 300, 2, (40, 40), np.arange(180) * 2, (19.5, col))
    pose = Pose.from_euler_deg((20, 50, 0), (2, 0, 1))
    known, found = (
        seen_fraction(CpuBackend(), g, GRID, pose) for g in (circle, as_vectors(circle))
    )
    assert found[known == 1].min() == 1
    assert np.mean((found > 0.9) != (known > 0.9)) < 0.05
    assert np.abs(found - known).mean() < 0.05


@pytest.mark.parametrize("order", ["as taken", "shuffled"])
def test_a_helix_sees_its_axis_but_for_its_ends(order):
    helix = orbit(500, (12, 40), 2, turns=4, rise=48)
    if order == "shuffled":
        helix = select_views(helix, np.random.default_rng(0).permutation(500))
    axis = Grid((81, 1, 1), 1)
    seen = seen_in_full(CpuBackend(), [helix], [Pose()], axis).ravel()
    # A point is in view for one turn of 12 mm, of which it needs half.
    assert np.abs(np.flatnonzero(seen)[[0, -1]] - 40) == pytest.approx([24, 24], abs=1)
    assert views_per_voxel(helix) == pytest.approx(125, abs=2)


def test_a_circle_is_told_from_its_vectors():
    circle = ConeBeam(90, 250, 0.7, (21, 32), 400 - np.arange(25) * 9, (8.3, 29.1), -4)
    found = as_circle(as_vectors(circle))
    np.testing.assert_allclose(as_vectors(found).vectors, as_vectors(circle).vectors, atol=1e-9)
