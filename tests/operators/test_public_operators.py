"""`Projector` and `resample`, as a user calls them."""

import numpy as np
import pytest

import mpf_gpu as mpf
from tests.backends.twins import assert_close, noise

GEOMETRY = mpf.ConeBeam(150, 570, 16, (13, 16), np.arange(9) * 40)
GRID = mpf.Grid((9, 10, 11), 4)


@pytest.mark.parametrize(
    "saved",
    [np.float64, np.uint8, np.asfortranarray, np.ndarray.tolist, lambda a: a.astype(">f4")],
)
def test_any_real_array_is_taken(saved):
    volume, projector = np.round(9 * noise(0, *GRID.shape)), mpf.Projector(GEOMETRY, GRID)
    volume.flags.writeable = False
    for call in (projector.forward, lambda v: mpf.resample(v, mpf.Pose(None, (1, 0, 0)), GRID)):
        result = call(saved(volume))
        assert result.dtype == np.float32
        np.testing.assert_array_equal(result, call(volume))


def test_the_projector_and_its_transpose_agree():
    projector = mpf.Projector(GEOMETRY, GRID, device="cpu")
    x, y = noise(0, *GRID.shape), noise(1, *GEOMETRY.projections_shape)
    assert np.vdot(projector.forward(x), y) == pytest.approx(np.vdot(x, projector.back(y)), 1e-5)


@pytest.mark.parametrize("order", [1, 3])
def test_a_quarter_turn_about_z_takes_x_to_y(order):
    volume, pose = noise(0, *GRID.shape), mpf.Pose.from_euler_deg((0, 0, 90))
    turned = mpf.resample(volume, pose, GRID, order, mpf.Grid((9, 11, 10), 4))
    assert_close(turned, np.rot90(volume, axes=(2, 1)), 1e-5)


def test_a_shift_moves_the_part_with_it():
    volume = noise(0, *GRID.shape)
    moved = mpf.resample(volume, mpf.Pose(None, (8, 0, 0)), GRID)
    assert_close(moved, np.pad(volume, ((0, 0), (0, 0), (2, 0)))[..., :-2], 1e-5)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: mpf.Projector(GRID, GEOMETRY), "geometry must be a ConeBeam"),
        (lambda: mpf.Projector(GEOMETRY, mpf.Grid((9, 9, 9), 50)), "past the source"),
        (lambda: mpf.Projector(GEOMETRY, GRID).forward(np.ones((11, 10, 9))), r"\(9, 10, 11\)"),
        (lambda: mpf.Projector(GEOMETRY, GRID).back(np.full((9, 13, 16), np.nan)), "NaN"),
        (lambda: mpf.resample(np.full(GRID.shape, 1e300), mpf.Pose(), GRID), "infinity"),
        (lambda: mpf.resample(np.ones(GRID.shape, complex), mpf.Pose(), GRID), "real numbers"),
        (lambda: mpf.resample(np.ones(GRID.shape), np.eye(3), GRID), "pose must be a Pose"),
        (lambda: mpf.resample(np.ones(GRID.shape), mpf.Pose(), GRID, order=2), "order must be"),
    ],
)
def test_bad_input_is_refused(call, words):
    with pytest.raises(mpf.InputError, match=words):
        call()
