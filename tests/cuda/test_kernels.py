"""The .cu files, run on the host by the product's launch code, against the CPU backend."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import affine_transform

from mpf_gpu import Grid, Pose
from mpf_gpu.core.pose import index_map
from mpf_gpu.pipeline.doctor import run_self_test
from mpf_gpu.pipeline.self_tests import SELF_TESTS
from tests.cuda.cases import GRID, assert_same_picture, beam, blob, noise

pytestmark = pytest.mark.kernels


def on(backend, *arrays):
    return [None if a is None else backend.asarray(a.copy()) for a in arrays]


@pytest.mark.parametrize(
    ("poses", "weighted", "shape"),
    [(1, False, (1, 1, 1)), (2, True, (7, 19, 37)), (3, False, (3, 5, 17)), (9, True, (3, 5, 17))],
)
def test_mann_update_agrees_with_the_cpu(either_order, cpu, poses, weighted, shape):
    weights = np.exp(noise(0, poses, *shape))
    weights = weights / weights.sum(axis=0) if weighted else None
    arrays = noise(1, poses + 1, *shape), noise(2, poses + 1, *shape), weights

    def run(backend):
        inputs, outputs, weights = on(backend, *arrays)
        estimate, gap, size = backend.mann_update(inputs, outputs, weights, 0.7, 0.4)
        assert_array_equal(backend.to_host(outputs), arrays[1])
        return backend.to_host(inputs), backend.to_host(estimate), float(gap), float(size)

    for found, wanted in zip(run(either_order), run(cpu), strict=True):
        assert_allclose(found, wanted, rtol=1e-5, atol=2e-6)


@pytest.mark.parametrize("previous", [None, 0.0, 3.5])
def test_cg_direction_agrees_with_the_cpu(either_order, cpu, previous):
    def run(backend):
        direction, *others = on(backend, *(noise(seed, 7, 19, 37) for seed in range(3)))
        product = backend.cg_direction(direction, *others, previous)
        return backend.to_host(direction), float(product)

    for found, wanted in zip(run(either_order), run(cpu), strict=True):
        assert_allclose(found, wanted, rtol=1e-5, atol=1e-4)


def test_a_fresh_direction_forgets_even_nan(gpu):
    direction, gradient = on(gpu, np.full((2, 3, 5), np.nan), noise(0, 2, 3, 5))
    gpu.cg_direction(direction, gradient, gradient, None)
    assert_array_equal(direction.get(), gradient.get())


@pytest.mark.parametrize(("voxels", "rays"), [((7, 19, 37), (3, 5, 7)), ((1, 3, 5), (9, 17, 33))])
@pytest.mark.parametrize("flat", [False, True])
def test_cg_step_agrees_with_the_cpu(either_order, cpu, voxels, rays, flat):
    volumes = [noise(seed, *voxels) for seed in range(3)]
    sinograms = [noise(3, *rays), noise(4, *rays) * (not flat), np.exp(noise(5, *rays))]
    volumes[1] *= not flat

    def run(backend):
        arrays = on(backend, *volumes, *sinograms)
        backend.cg_step(*arrays[:3], 0.3, *arrays[3:])
        return [backend.to_host(array) for array in arrays]

    for found, wanted in zip(run(either_order), run(cpu), strict=True):
        assert_allclose(found, wanted, rtol=1e-5, atol=2e-6)


def test_sums_are_in_double_and_the_same_in_any_order_of_threads(machine, gpu):
    values = np.exp(4 * noise(0, 3, 41, 67))
    values[0, 0, :2] = 1e12, -1e12
    sums = []
    for machine.reverse in (False, True):
        sums.append(float(gpu.cg_direction(*on(gpu, values, values, np.ones_like(values)), None)))
    assert sums[0] == sums[1]
    assert sums[0] == pytest.approx(values.ravel()[2:].sum(dtype=float), rel=1e-9)


def test_more_items_than_threads_are_all_reached(gpu, monkeypatch):
    monkeypatch.setattr("mpf_gpu.backends.cuda.launch._MOST_BLOCKS", 3)
    values = noise(0, 11, 41, 67)
    direction, gradient = on(gpu, np.zeros_like(values), values)
    product = gpu.cg_direction(direction, gradient, gradient, None)
    assert float(product) == pytest.approx(np.square(values, dtype=float).sum(), rel=1e-12)
    assert_array_equal(direction.get(), values)


@pytest.mark.parametrize("alpha", [0.0, 20.0, 1e30])
def test_softmax_agrees_with_the_cpu(either_order, cpu, alpha):
    grids = [GRID, Grid((9, 21, 7), 0.6), Grid((1, 2, 3), 4.0)]
    poses = [Pose(), Pose.from_euler_deg((80, 10, -25), (1, 0, -1)), Pose.from_euler_deg((0, 0, 9))]
    images = [np.random.default_rng(0).random(grid.shape, np.float32) for grid in grids]
    maps = [index_map(pose, grid, GRID) for pose, grid in zip(poses, grids, strict=True)]
    found = either_order.softmax_weights(on(either_order, *images), maps, GRID.shape, alpha).get()
    assert_allclose(found, cpu.softmax_weights(images, maps, GRID.shape, alpha), atol=2e-5)
    assert_allclose(found.sum(axis=0), 1, atol=1e-6)


def masks():
    return blob(GRID, (2, 0, 0.5), 1.0), blob(GRID, (0.5, -0.4, 0.3), 3.0)


# The second epsilon rivals the denominator, and so tests the scale of the pair.
@pytest.mark.parametrize("epsilon", [0.01, 10.0])
@pytest.mark.parametrize("ratio", [0.7, 1.5])
def test_distortion_agrees_with_the_cpu(either_order, cpu, ratio, epsilon):
    arguments = beam(ratio, views=7), GRID
    found = either_order.distortion(*arguments, *on(either_order, *masks()), epsilon).get()
    assert_same_picture(found, cpu.distortion(*arguments, *masks(), epsilon))


def test_distortion_is_one_where_no_ray_passes_in_any_batching(gpu, cpu, monkeypatch):
    arguments = beam(views=5, field_mm=(2.5, 6.0)), GRID
    whole = gpu.distortion(*arguments, *on(gpu, *masks()), 0.01).get()
    unseen = cpu.distortion(*arguments, *masks(), 0.01) == 1
    assert 0.2 < unseen.mean() < 0.9
    assert (whole[unseen] == 1).all()
    assert (whole < 1).sum() > 0.5 * (~unseen).sum()
    monkeypatch.setattr("mpf_gpu.backends.cuda.projector._BATCH_VIEWS", 2)
    assert_array_equal(gpu.distortion(*arguments, *on(gpu, *masks()), 0.01).get(), whole)


def test_distortion_of_nothing_is_zero_even_with_no_epsilon(gpu):
    empty = np.zeros(GRID.shape)
    assert not gpu.distortion(beam(views=2), GRID, *on(gpu, empty, empty), 0.0).get().any()


@pytest.mark.parametrize("ratio", [0.4, 1.0])
def test_back_projection_agrees_with_the_cpu_in_batches(either_order, cpu, monkeypatch, ratio):
    monkeypatch.setattr("mpf_gpu.backends.cuda.projector._BATCH_VIEWS", 2)
    geometry = beam(ratio, views=3)
    exact, pair = cpu.projector(geometry, GRID), either_order.projector(geometry, GRID)
    rays = exact.forward(masks()[0])
    found = pair.back(pair.pack(either_order.asarray(exact.unpack(rays)))).get()
    assert_same_picture(found, exact.back(rays))


def test_the_doctors_tests_of_operators_pass_and_launch_every_kernel(machine):
    from mpf_gpu.backends.cuda.launch import KERNELS, declarations

    tests = [test for test in SELF_TESTS if not test.name.startswith("fusion")]
    checks = [check for test in tests for check in run_self_test(test, ["cuda:1"])]
    assert [check for check in checks if not check.passed] == []
    kernels = {name for path in KERNELS.glob("*.cu") for name in declarations(path.name)}
    assert kernels <= set(machine.launches)


@pytest.mark.parametrize("order", [1, 3])
@pytest.mark.parametrize("shape", [(9, 11, 37), (1, 2, 3)])
def test_resampling_agrees_with_scipy(either_order, order, shape):
    volume, wanted_shape = noise(0, *shape), (13, 9, 35)
    matrix = np.array([[0.9, 0.3, 0.1, -3.2], [-0.3, 0.8, 0.2, 0.4], [0.1, -0.2, 1.3, -4.6]])
    found = either_order.resample(either_order.asarray(volume), matrix, wanted_shape, order)
    wanted = affine_transform(volume, matrix, 0, wanted_shape, order=order, mode="grid-constant")
    assert_allclose(found.get(), wanted, atol=1e-5)
