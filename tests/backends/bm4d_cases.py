"""Volumes for the tests of BM4D."""

import numpy as np

SIGMA = 0.1


def part(shape):
    """Flat regions with sharp edges: a rod that holds a ball, a slanted bar and a pore."""
    z, y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")
    volume = 0.4 * ((x**2 + y**2 < 0.75) & (abs(z) < 0.8))
    volume[(x - 0.3) ** 2 + (y + 0.2) ** 2 + (z - 0.2) ** 2 < 0.09] = 1
    volume[(abs(x + 0.35 + 0.3 * z) < 0.18) & (abs(y - 0.2) < 0.3) & (abs(z + 0.2) < 0.4)] = 0.75
    volume[(x - 0.2) ** 2 + (y - 0.45) ** 2 + (z + 0.4) ** 2 < 0.02] = 0
    return volume.astype(np.float32)


def noisy_part(shape, seed=0):
    return part(shape) + SIGMA * np.random.default_rng(seed).standard_normal(shape, np.float32)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values, dtype=np.float64))))


def assert_alike(found, wanted):
    """Equal but for rounding, which now and then tips a threshold or the choice of a block."""
    assert found.shape == wanted.shape
    error = np.abs(found - wanted) / SIGMA
    assert np.median(error) < 1e-4
    assert rms(error) < 3e-3
