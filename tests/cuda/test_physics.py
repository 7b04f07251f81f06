import numpy as np
import pytest

from mpf_gpu.physics.scanner import Views, misfit_gradient, misses
from tests.physics.cases import SHAPES, noisy_volume, random_views


def on(backend, *arrays):
    return [backend.asarray(array.copy()) for array in arrays]


@pytest.mark.parametrize("shape", SHAPES)
def test_the_ray_wise_kernels_agree_with_the_cpu(gpu, cpu, shape):
    views, *lines = random_views(shape)
    results = []
    for backend in (gpu, cpu):
        there, both = Views(*on(backend, *vars(views).values())), on(backend, *lines)
        found = misses(backend, there, *both)
        misfit_gradient(backend, there, np.fft.rfftfreq(80), found, *both)
        results.append([backend.to_host(array) for array in (*found, *both)])
    for ours, theirs in zip(*results, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-4 * np.abs(theirs).max())


@pytest.mark.parametrize("shape", SHAPES)
def test_shrinking_agrees_with_the_cpu(either_order, cpu, shape):
    results = []
    for backend in (either_order, cpu):
        noisy, steps, flux = on(backend, *noisy_volume(shape), np.zeros((3, *shape)))
        volume = backend.shrink_variation(noisy, steps, flux, 0.1, 2.0, 5)
        results.append(np.stack([backend.to_host(volume), *backend.to_host(flux)]))
    np.testing.assert_allclose(*results, atol=1e-5)
