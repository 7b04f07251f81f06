import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.fft import next_fast_len
from scipy.spatial.transform import Rotation

from mpf_gpu import Pose
from tests.backends import twins
from tests.backends.twins import assert_close, noise

seeds = st.integers(0, 10_000)


def random_map(rng, shape, out_shape):
    """A turn and a zoom about the middles, and a shift that takes some of the volume outside."""
    matrix = Rotation.random(random_state=rng).as_matrix() * 2 ** rng.uniform(-1, 1)
    offset = np.array(shape) / 2 - matrix @ out_shape / 2 + rng.uniform(-3, 3, 3)
    return np.column_stack([matrix, offset])


@given(seeds)
def test_filter_rows_equals_its_twin(cpu, seed):
    rng = np.random.default_rng(seed)
    projections = noise(seed, *rng.integers(1, (9, 70, 200)))
    size = 2 * next_fast_len(int(projections.shape[-1] * rng.uniform(0.5, 2)) + 1, real=True)
    response = rng.normal(size=size // 2 + 1)
    assert_close(
        cpu.filter_rows(projections, response), twins.filter_rows(projections, response), 1e-5
    )


@given(seeds)
def test_filter_slices_equals_its_twin(cpu, seed):
    rng = np.random.default_rng(seed)
    volume = noise(seed, *rng.integers(1, (6, 100, 100)))
    plane = tuple(next_fast_len(n + int(rng.integers(9)), real=True) for n in volume.shape[1:])
    y, x = np.fft.fftfreq(plane[0])[:, None], np.fft.rfftfreq(plane[1])
    response = np.float32(np.cos(40 * np.hypot(y, 2 * x)))
    wanted = twins.filter_slices(volume, response, plane)
    assert_close(cpu.filter_slices(volume, response, plane), wanted, 1e-5)


@pytest.mark.parametrize("order", [1, 3])
@given(seeds)
def test_resampling_agrees_with_scipy(cpu, order, seed):
    rng = np.random.default_rng(seed)
    volume = noise(seed, *rng.permutation(rng.integers(1, (12, 30, 80))))
    shape = tuple(rng.integers(8, (20, 20, 70)))
    index_map = random_map(rng, volume.shape, shape)
    wanted = twins.resample(volume, index_map, shape, order)
    np.testing.assert_allclose(cpu.resample(volume, index_map, shape, order), wanted, atol=2e-5)


@pytest.mark.parametrize("scales", [(1, 0.3, 0.25), (0.6, -1.7, 2.5), (-0.5, 1, -1)])
def test_stretching_along_the_axes_agrees_with_scipy(cpu, scales):
    volume, shape = noise(0, 6, 9, 21), (9, 40, 95)
    offsets = (np.array(volume.shape) - np.multiply(scales, shape)) / 2 - 0.37
    index_map = np.column_stack([np.diag(scales), offsets])
    wanted = twins.resample(volume, index_map, shape, 1)
    np.testing.assert_allclose(cpu.resample(volume, index_map, shape, 1), wanted, atol=2e-6)


@pytest.mark.parametrize("scale", [0.3, 1, 1.9, 7, 40])
def test_cubic_resampling_deep_in_a_volume_agrees_with_scipy_at_any_scale(cpu, scale):
    volume, shape = noise(0, 70, 75, 90), (35, 33, 37)
    matrix = scale * Pose.from_euler_deg((35, 45, -40)).rotation
    index_map = np.column_stack([matrix, (34.2, 37.9, 44.5) - matrix @ (17, 16, 18)])
    wanted = twins.resample(volume, index_map, shape, 3)
    np.testing.assert_allclose(cpu.resample(volume, index_map, shape, 3), wanted, atol=2e-5)


@pytest.mark.parametrize("order", [1, 3])
def test_resampling_far_outside_gives_zeros(cpu, order):
    index_map = np.column_stack([np.eye(3), [0, -1e12, 1e12]])
    assert not cpu.resample(noise(0, 5, 5, 5), index_map, (5, 5, 5), order).any()


@pytest.mark.parametrize("alpha", [0, 20, 1000])
def test_softmax_weights_equal_their_twin(cpu, alpha):
    rng, shape = np.random.default_rng(0), (13, 14, 15)
    images = [noise(k, 10 + k, 12, 17 - k) for k in range(3)]
    maps = [random_map(rng, image.shape, shape) for image in images]
    wanted = twins.softmax_weights(images, maps, shape, alpha)
    assert_close(cpu.softmax_weights(images, maps, shape, alpha), wanted, 1e-6 * (1 + alpha))


@pytest.mark.parametrize(("poses", "equal"), [(1, True), (2, False), (3, True), (5, False)])
def test_mann_update_equals_its_twin(cpu, poses, equal):
    inputs, outputs = noise(0, 2, poses + 1, 31, 33, 37)
    weights = None if equal else noise(1, poses, 31, 33, 37)
    wanted = twins.mann_update(inputs, outputs, weights, 0.7, 0.4)
    estimate, gap, size = cpu.mann_update(inputs, outputs, weights, 0.7, 0.4)
    assert_close(inputs, wanted[0], 1e-6)
    assert_close(estimate, wanted[1], 1e-6)
    assert (gap, size) == pytest.approx(wanted[2:], rel=1e-6)


@pytest.mark.parametrize("previous", [None, 0.0, 5000.0])
def test_cg_direction_equals_its_twin(cpu, previous):
    direction, preconditioned, gradient = noise(0, 3, 31, 33, 37)
    product = np.vdot(preconditioned.astype(float), gradient)
    wanted = preconditioned + (product / previous * direction if previous else 0)
    if not previous:
        direction[...] = np.nan
    assert cpu.cg_direction(direction, preconditioned, gradient, previous) == pytest.approx(product)
    assert_close(direction, wanted, 1e-6)


def test_cg_step_equals_its_twin(cpu):
    (x, direction, target), (residual, projected, weights) = (
        noise(0, 3, 31, 33, 37),
        noise(1, 3, 41, 43, 45),
    )
    arguments = (x, direction, target, 2.5, residual, projected, weights)
    wanted = twins.cg_step(*arguments)
    cpu.cg_step(*arguments)
    for found, expected in zip((x, residual, projected), wanted, strict=True):
        assert_close(found, expected, 1e-6)


def test_cg_step_stays_where_the_cost_is_flat(cpu):
    (x, target, residual, weights), (direction, projected) = (
        noise(0, 4, 3, 4, 5),
        np.zeros((2, 3, 4, 5), np.float32),
    )
    before = x.copy()
    cpu.cg_step(x, direction, target, 2.5, residual, projected, weights)
    np.testing.assert_array_equal(x, before)
    np.testing.assert_array_equal(projected, weights * residual)


def test_an_array_that_is_written_to_is_never_swapped_for_a_copy(cpu):
    values = noise(0, 4, 4, 4)
    with pytest.raises(TypeError):
        cpu.cg_direction(values.T, values, values, None)
