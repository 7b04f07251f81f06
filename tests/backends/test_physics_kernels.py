from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage, optimize

from mpf_gpu.physics.scanner import misses
from tests.physics.cases import SHAPES, modelled, noisy_volume, random_views


@pytest.mark.parametrize("shape", SHAPES)
def test_the_misses_agree_with_scipy(cpu, shape):
    views, low, high = random_views(shape)
    model = modelled(low, high, views.spectrum, views.taps)
    miss = views.root_weights * np.log(model / views.target)
    damping = (1 + (miss / 3) ** 2) ** -0.25
    parts = [w * np.exp(-f * low - g * high) for w, f, g in views.spectrum.T]
    residual, gain = misses(
        cpu, replace(views, open_rows=0 * views.open_rows), low, high, outlier=3
    )
    np.testing.assert_allclose(residual, miss * damping, atol=2e-4)
    np.testing.assert_allclose(gain, views.root_weights * damping / model, rtol=1e-4)
    np.testing.assert_allclose([low, high], np.tensordot(views.spectrum[1:], parts, 1), rtol=1e-5)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_gradients_agree_with_scipy(cpu, shape):
    views, low, high = random_views(shape)
    pairs = zip(views.target * views.root_weights, views.taps, strict=True)
    pull = -np.array([ndimage.convolve(v, np.outer(*t), mode="constant") for v, t in pairs])
    expected = pull * low, pull * high
    cpu.ray_gradients(views.target, views.root_weights, views.taps, low, high)
    np.testing.assert_allclose([low, high], expected, atol=1e-4)


@pytest.mark.parametrize("shape", SHAPES)
def test_each_open_row_loses_what_least_squares_would_fit(cpu, shape):
    views, values, _ = random_views(shape)
    expected = values.copy()
    for at in zip(*np.nonzero(views.open_rows[..., 0]), strict=True):
        roots = views.root_weights[at]
        expected[at] -= roots * np.linalg.lstsq(roots[:, None], values[at])[0]
    cpu.remove_row_gains(values, views.root_weights, views.open_rows)
    np.testing.assert_allclose(values, expected, atol=1e-5)


@pytest.mark.parametrize("knee", [1e9, 3.0])
def test_shrinking_finds_the_minimum_that_scipy_does(cpu, knee):
    noisy, steps = noisy_volume((2, 3, 10))
    free = steps > 0

    def cost(values):
        x = np.where(free, values.reshape(noisy.shape), np.nan)
        rises = np.nan_to_num([np.diff(x, axis=axis, append=np.nan) for axis in range(3)])
        slope = np.sqrt((rises**2).sum(axis=0) + 1e-9)
        return (
            np.sum((x - noisy)[free] ** 2 / steps[free]) / 2
            + 0.05 * knee * np.log1p(slope / knee).sum()
        )

    found = cpu.shrink_variation(noisy, steps, np.zeros((3, 2, 3, 10), np.float32), 0.05, knee, 300)
    best = optimize.minimize(cost, noisy.clip(0).ravel(), bounds=[(0, None)] * noisy.size)
    assert cost(found) < best.fun + 1e-5
    np.testing.assert_allclose(found, best.x.reshape(noisy.shape) * free, atol=5e-3)
