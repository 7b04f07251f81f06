"""BM4D in plain NumPy and doubles, with orthonormal transforms: the kernels' oracle."""

import itertools

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import dctn, idctn

_TAPER = np.array([0.3, 1, 1, 0.3])
WINDOW = np.einsum("i,j,k", _TAPER, _TAPER, _TAPER)


def haar(size):
    if size == 1:
        return np.ones((1, 1))
    rows = np.kron(haar(size // 2), [1, 1]), np.kron(np.eye(size // 2), [1, -1])
    return np.vstack(rows) / np.sqrt(2)


def match(guide, search, floor, penalty):
    """The corners of each reference block's group."""
    blocks = sliding_window_view(guide, (4, 4, 4))
    counts = np.array(blocks.shape[:3])
    octants = blocks.reshape(*counts, 2, 2, 2, 2, 2, 2).sum(axis=(4, 6, 8)).reshape(*counts, 8)
    every = range(-search, search + 1)
    some = [shift for shift in every if abs(shift) not in (3, 5, 7)]
    shifts = np.array(list(itertools.product(some, some, every)))
    overlaps = np.array([0, 2, 1, 2])[shifts % 4].sum(axis=1)
    for corner in itertools.product(*(sorted({*range(0, n, 3), n - 1}) for n in counts)):
        inside = ((corner + shifts >= 0) & (corner + shifts < counts)).all(axis=1)
        corners = corner + shifts[inside]
        distances = ((octants[tuple(corners.T)] - octants[corner]) ** 2).sum(axis=1)
        costs = np.maximum(distances, floor) + penalty * overlaps[inside]
        costs[(corners == corner).all(axis=1)] = 0
        # Costs are compared by their first 20 bits.
        order = np.argsort(costs.astype(np.float32).view(np.int32) >> 12, kind="stable")
        yield corners[order[: min(2 ** int(np.log2(len(order))), 16)]]


def stage(noisy, pilot, groups):
    total, weights = np.zeros_like(noisy), np.zeros_like(noisy)
    for corners in groups:
        places = [tuple(slice(c, c + 4) for c in corner) for corner in corners]
        if not noisy[places[0]].any():
            continue
        across = haar(len(places))
        blocks = [
            [volume[p] for p in places] for volume in (noisy, noisy if pilot is None else pilot)
        ]
        spectrum, guess = (
            np.tensordot(across, dctn(b, axes=(1, 2, 3), norm="ortho"), 1) for b in blocks
        )
        gain = 1.0 * (abs(guess) > 3.1) if pilot is None else guess**2 / (guess**2 + 0.5)
        gain[0, 0, 0, 0] = 1
        clean = idctn(np.tensordot(across.T, gain * spectrum, 1), axes=(1, 2, 3), norm="ortho")
        weight = WINDOW / (gain**2).sum()
        for place, block in zip(places, clean, strict=True):
            total[place] += weight * block
            weights[place] += weight
    return np.divide(total, weights, out=noisy.copy(), where=weights > 0)


def twin(volume, sigma, search, groups=None):
    """The estimate, and the second stage's groups. Given `groups`, both stages use them."""
    noisy = volume.astype(np.float64) / sigma
    pilot = stage(noisy, None, groups or match(noisy, search, 125, 8))
    groups = groups or list(match(pilot, search, 4, 2))
    return sigma * stage(noisy, pilot, groups), groups
