"""Random views and volumes, and the model written out with SciPy."""

import numpy as np
from scipy import ndimage

from mpf_gpu.physics.beam import Materials
from mpf_gpu.physics.blur import blur_taps
from mpf_gpu.physics.noise import FLOOR
from mpf_gpu.physics.scanner import Acquisition, Scanner, Views

SCANNER = Scanner(Materials((0.2, 0.8), (0.9, 0.6)), (Acquisition(blur=0.4),))
SHAPES = [(3, 9, 21), (2, 1, 5), (1, 18, 37)]


def random_views(shape, seed=0):
    """Views, and line integrals that miss them by a few standard deviations."""
    rng = np.random.default_rng(seed)
    low, high = rng.uniform(0, 1.5, shape), rng.uniform(0, 4, shape) * (rng.random(shape) < 0.3)
    taps, spectrum = (
        blur_taps(0.4, rng.uniform(-0.3, 0.3, (shape[0], 2))),
        SCANNER.spectrum_table(0),
    )
    target = modelled(low, high, spectrum, taps) * rng.lognormal(0, 0.05, shape)
    arrays = [
        target,
        rng.uniform(0, 100, shape),
        np.indices((*shape[:2], 1)).sum(axis=0) % 3 < 2,
        taps,
        spectrum,
        low,
        high,
    ]
    arrays = [array.astype(np.float32) for array in arrays]
    return Views(*arrays[:5]), *arrays[5:]


def modelled(low, high, spectrum, taps):
    passed = sum(w * np.exp(-f * low.astype(float) - g * high) for w, f, g in spectrum.T.tolist())
    views = zip(passed, taps.astype(float), strict=True)
    return FLOOR + np.array([ndimage.correlate(v, np.outer(*t), mode="nearest") for v, t in views])


def noisy_volume(shape, seed=0):
    """Two levels under noise, and steps that vary tenfold and are 0 in a corner."""
    rng = np.random.default_rng(seed)
    noisy = (np.indices(shape)[2] > shape[2] / 2) + rng.normal(0.05, 0.2, shape)
    steps = rng.uniform(0.1, 1, shape)
    steps[:1, :2, :3] = 0
    return noisy.astype(np.float32), steps.astype(np.float32)
